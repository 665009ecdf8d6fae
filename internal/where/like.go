package where

import (
	"strings"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/value"
)

// Like holds if a field is a text that fits a pattern. It minds case, and is
// unknown for any other kind of value. An "ilike" is a Like with both the field
// and the pattern in lower case, so an index on lower() serves it.
type Like struct {
	Path     value.Path
	pattern  []rune
	caseless bool
}

// The wildcards of a compiled pattern.
const (
	anyRun rune = -1 // %
	anyOne rune = -2 // _
	// anySigma is σ or ς. Which one a Σ becomes depends on what a wildcard beside it stands for.
	anySigma rune = -3
)

// ignoringCase turns a "like" into an "ilike".
func (e Like) ignoringCase() Like {
	e.Path.Lower = !e.Path.IsZero()
	e.caseless = true
	for i, r := range e.pattern {
		if r >= 0 {
			e.pattern[i] = value.LowerRune(r)
		}
		if isSigma(e.pattern[i]) {
			e.pattern[i] = anySigma
		}
	}
	return e
}

func isSigma(r rune) bool { return r == 'σ' || r == 'ς' }

func fitsOne(wanted, r rune) bool {
	return wanted == r || wanted == anyOne || (wanted == anySigma && isSigma(r))
}

// compileLike reports false if the pattern ends in the escape character.
func compileLike(pattern, escape string) (compiled []rune, ok bool) {
	escaped := false
	for _, r := range pattern {
		switch {
		case escaped:
			escaped = false
		case string(r) == escape:
			escaped = true
			continue
		case r == '%':
			r = anyRun
		case r == '_':
			r = anyOne
		}
		compiled = append(compiled, r)
	}
	return compiled, !escaped
}

// Prefix returns what every matching text starts with. If whole, that is the
// only match; if sufficient, every text that starts with it matches.
func (e Like) Prefix() (prefix string, whole, sufficient bool) {
	for i, r := range e.pattern {
		if r < 0 {
			return string(e.pattern[:i]), false, r == anyRun && i == len(e.pattern)-1
		}
	}
	return string(e.pattern), true, false
}

// Eval implements [Expr].
func (e Like) Eval(doc value.Object) Truth {
	v := doc.At(e.Path)
	if v.Kind() != value.KindText {
		return Unknown
	}
	return truthOf(matchLike(e.pattern, v.Text()))
}

// matchLike goes back only to the last %, so no pattern takes exponential time.
func matchLike(pattern []rune, text string) bool {
	at, retryAt, retryText := 0, -1, ""
	for text != "" {
		r, width := utf8.DecodeRuneInString(text)
		switch {
		case at < len(pattern) && pattern[at] == anyRun:
			if at++; at == len(pattern) {
				return true
			}
			retryAt, retryText = at, text
		case at < len(pattern) && fitsOne(pattern[at], r):
			at, text = at+1, text[width:]
		case retryAt < 0:
			return false
		default:
			_, width = utf8.DecodeRuneInString(retryText)
			retryText = retryText[width:]
			at, text = retryAt, retryText
		}
	}
	for at < len(pattern) && pattern[at] == anyRun {
		at++
	}
	return at == len(pattern)
}

func (e Like) String() string { return e.spell("") }

// spell writes the test with a word, such as "not ", before its operator.
func (e Like) spell(not string) string {
	path, operator := e.Path, "like "
	if e.caseless {
		path.Lower = false
		operator = "ilike "
	}
	var pattern strings.Builder
	suffix := ""
	for _, r := range e.pattern {
		switch r {
		case anyRun:
			r = '%'
		case anyOne:
			r = '_'
		case anySigma:
			r = 'σ'
		case '%', '_', '\\':
			pattern.WriteByte('\\')
			suffix = ` escape '\'`
		}
		pattern.WriteRune(r)
	}
	return formatPath(path) + " " + not + operator + formatValue(value.Text(pattern.String())) + suffix
}
