package where

import (
	"strings"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/value"
)

// Like holds if a field is a text that fits a pattern. It minds case, and is
// unknown for any other kind of value.
type Like struct {
	Path    value.Path
	pattern []rune
}

// The wildcards of a compiled pattern.
const (
	anyRun rune = -1 // %
	anyOne rune = -2 // _
)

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
func (e Like) Eval(row Row) Truth {
	v := row.At(e.Path)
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
		case at < len(pattern) && (pattern[at] == anyOne || pattern[at] == r):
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

func (e Like) String() string {
	var pattern strings.Builder
	suffix := ""
	for _, r := range e.pattern {
		switch r {
		case anyRun:
			r = '%'
		case anyOne:
			r = '_'
		case '%', '_', '\\':
			pattern.WriteByte('\\')
			suffix = ` escape '\'`
		}
		pattern.WriteRune(r)
	}
	return formatPath(e.Path) + " like " + formatValue(value.Text(pattern.String())) + suffix
}
