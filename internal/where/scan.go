package where

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

type tokenKind uint8

const (
	tokenEnd  tokenKind = iota
	tokenWord           // a keyword, or a name without quotes
	tokenName           // a name in double quotes
	tokenText
	tokenNumber
	tokenSymbol
)

type token struct {
	kind tokenKind
	text string // without quotes
	at   int    // the offset in the source
}

// is reports whether t is this keyword or symbol.
func (t token) is(s string) bool {
	return (t.kind == tokenWord || t.kind == tokenSymbol) && strings.EqualFold(t.text, s)
}

func (t token) String() string {
	switch t.kind {
	case tokenEnd:
		return "the end"
	case tokenText:
		return "a text"
	}
	return fmt.Sprintf("%.40q", t.text)
}

func isReserved(word string) bool {
	return slices.Contains([]string{"and", "or", "not", "is", "in", "between", "like", "contains", "null", "true", "false"}, strings.ToLower(word))
}

var (
	numberPattern = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?`)
	symbols       = []string{"<=", ">=", "<>", "!=", "==", "=", "<", ">", "(", ")", ",", ".", "?", "[", "]"}
)

// scan splits source into tokens, of which the last is the end.
func scan(source string) ([]token, error) {
	tokens := make([]token, 0, 8)
	for rest := source; ; {
		rest = strings.TrimLeftFunc(rest, unicode.IsSpace)
		t := token{at: len(source) - len(rest)}
		if rest == "" {
			return append(tokens, t), nil
		}
		var problem string
		if t.kind, t.text, rest, problem = cutToken(rest); problem != "" {
			return nil, errorAt(source, t.at, problem)
		}
		tokens = append(tokens, t)
	}
}

func cutToken(s string) (kind tokenKind, text, rest, problem string) {
	if s[0] == '\'' || s[0] == '"' {
		text, rest, closed := value.CutQuoted(s)
		switch {
		case !closed:
			return 0, "", "", "this quote is never closed; inside quotes, write a quote twice"
		case s[0] == '"':
			return tokenName, text, rest, ""
		}
		return tokenText, text, rest, ""
	}
	if number := numberPattern.FindString(s); number != "" {
		rest = s[len(number):]
		if next, _ := utf8.DecodeRuneInString(rest); value.IsWordRune(next) || next == '-' || next == '.' {
			return 0, "", "", "this is not a number; put text and dates in single quotes, and a field's name in double quotes"
		}
		return tokenNumber, number, rest, ""
	}
	if rest = strings.TrimLeftFunc(s, value.IsWordRune); len(rest) < len(s) {
		return tokenWord, s[:len(s)-len(rest)], rest, ""
	}
	for _, symbol := range symbols {
		if rest, ok := strings.CutPrefix(s, symbol); ok {
			return tokenSymbol, symbol, rest, ""
		}
	}
	r, _ := utf8.DecodeRuneInString(s)
	hint := "put text in single quotes, and such a field's name in double quotes"
	if strings.ContainsRune("&|!", r) {
		hint = `write "and", "or" and "not"`
	}
	return 0, "", "", fmt.Sprintf("unexpected %q; %s", r, hint)
}

// errorAt shows the source around an offset, with a caret under it.
func errorAt(source string, at int, problem string) error {
	const context = 40
	printable := func(s string) []rune {
		return []rune(strings.Map(func(r rune) rune {
			if !unicode.IsPrint(r) {
				return ' '
			}
			return r
		}, s))
	}
	before, after := printable(source[:at]), printable(source[at:])
	column := len(before) + 1
	if len(before) > context {
		before = append([]rune("..."), before[len(before)-context:]...)
	}
	if len(after) > context {
		after = append(after[:context], []rune("...")...)
	}
	return fault.Invalid.Errorf("condition, at character %d: %s\n  %s%s\n  %*s", column, problem, string(before), string(after), len(before)+1, "^")
}
