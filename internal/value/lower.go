package value

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/rangetable"
)

// Repertoire holds the characters that indexes know the case and the class of.
// Go's tables grow with each release, and an index entry is found again by
// deriving it again, so later characters must stay as they are.
var Repertoire = rangetable.Assigned("15.0.0")

// LowerRune returns r in lower case.
func LowerRune(r rune) rune {
	lower := unicode.ToLower(r)
	if lower == r || r < utf8.RuneSelf || (unicode.Is(Repertoire, r) && unicode.Is(Repertoire, lower)) {
		return lower
	}
	return r
}

// Lower returns a text, or the texts in an array, in lower case. Any other value stays as it is.
func Lower(v Value) Value {
	switch v.kind {
	case KindText:
		return Text(lowerText(v.text))
	case KindArray:
		items := make([]Value, len(v.Items()))
		for i, item := range v.Items() {
			items[i] = Lower(item)
		}
		return Array(items...)
	}
	return v
}

func lowerText(s string) string {
	if !strings.ContainsRune(s, 'Σ') {
		return strings.Map(LowerRune, s)
	}
	// Greek writes its sigma in another way at the end of a word.
	runes := []rune(s)
	isLetter := func(i int) bool {
		return i >= 0 && i < len(runes) && unicode.In(runes[i], unicode.L, unicode.M) && unicode.Is(Repertoire, runes[i])
	}
	for i, r := range runes {
		runes[i] = LowerRune(r)
		if r == 'Σ' && isLetter(i-1) && !isLetter(i+1) {
			runes[i] = 'ς'
		}
	}
	return string(runes)
}
