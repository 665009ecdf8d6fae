package fulltext

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Longer words and terms are cut, in documents and queries alike.
const (
	maxSpellingBytes = 512
	maxTermBytes     = 128
)

var caseFolder = cases.Fold() // keeps no state

// accents are the marks that people leave out when they type: those of Latin,
// Greek and Cyrillic, the points of Hebrew and Arabic, and variation selectors.
// The vowel signs of other scripts are part of the spelling, and stay.
var accents = &unicode.RangeTable{
	R16: []unicode.Range16{
		{Lo: 0x0300, Hi: 0x036f, Stride: 1}, {Lo: 0x0591, Hi: 0x05c7, Stride: 1}, {Lo: 0x0610, Hi: 0x061a, Stride: 1},
		{Lo: 0x0640, Hi: 0x0640, Stride: 1}, {Lo: 0x064b, Hi: 0x065f, Stride: 1}, {Lo: 0x0670, Hi: 0x0670, Stride: 1},
		{Lo: 0x1ab0, Hi: 0x1aff, Stride: 1}, {Lo: 0x1dc0, Hi: 0x1dff, Stride: 1}, {Lo: 0x20d0, Hi: 0x20ff, Stride: 1},
		{Lo: 0xfe00, Hi: 0xfe0f, Stride: 1}, {Lo: 0xfe20, Hi: 0xfe2f, Stride: 1},
	},
	R32: []unicode.Range32{{Lo: 0xe0100, Hi: 0xe01ef, Stride: 1}},
}

// plainLetters respells the letters that Unicode does not take apart.
var plainLetters = strings.NewReplacer("æ", "ae", "œ", "oe", "ø", "o", "ł", "l", "đ", "d", "ð", "d", "ħ", "h", "ı", "i", "þ", "th", "’", "'", "ʼ", "'")

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// foldCase also evens out ligatures, widths and the ways to write one accent.
func foldCase(s string) string {
	if isASCII(s) {
		return strings.ToLower(s)
	}
	return norm.NFKC.String(caseFolder.String(norm.NFKC.String(s)))
}

// foldAccents takes the result of foldCase.
func foldAccents(s string) string {
	if isASCII(s) {
		return s
	}
	var previous rune
	bare := strings.Map(func(r rune) rune {
		shortI := previous == 'и' && r == '\u0306' // й is a letter of its own, and ends many Russian suffixes
		if previous = r; !shortI && unicode.In(r, accents, unicode.Cf) {
			return -1
		}
		return r
	}, norm.NFD.String(s))
	return plainLetters.Replace(norm.NFC.String(bare))
}

// fold returns a word without case and accents. It may be empty.
func fold(s string) string { return foldAccents(foldCase(s)) }

// foldUmlauts takes ae, oe and ue for ä, ö and ü, which fold to a, o and u. It
// leaves the ue of "Quelle", "Bauer" and "neue", but not of "Reiseuebersicht".
func foldUmlauts(s string) string {
	folded := make([]byte, 0, len(s))
	for i := range len(s) {
		umlaut := i > 0 && s[i] == 'e' && strings.IndexByte("aou", s[i-1]) >= 0
		if umlaut && s[i-1] == 'u' && i > 1 {
			umlaut = strings.IndexByte("aeq", s[i-2]) < 0 || strings.HasPrefix(s[i:], "eb")
		}
		if !umlaut {
			folded = append(folded, s[i])
		}
	}
	return string(folded)
}

// foldDoubleA takes aa for å, which folds to a.
func foldDoubleA(s string) string { return strings.ReplaceAll(s, "aa", "a") }

// toHiragana maps each katakana that has a twin among the hiragana.
func toHiragana(r rune) rune {
	if ('ァ' <= r && r <= 'ヶ') || r == 'ヽ' || r == 'ヾ' {
		return r - ('ァ' - 'ぁ')
	}
	return r
}

// cut returns at most limit bytes of whole characters from the start of s.
func cut(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	for limit > 0 && !utf8.RuneStart(s[limit]) {
		limit--
	}
	return s[:limit]
}
