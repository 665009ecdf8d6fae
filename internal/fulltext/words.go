package fulltext

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/clipperhouse/uax29/v2/words"

	"github.com/zdb/zdb/internal/value"
)

// A word is a place in a text. In a script without spaces it is one character.
type word struct {
	start, end int
	unspaced   bool
}

// A class is the part that a character plays in a word.
type class uint8

const (
	separator class = iota
	letter
	digit
	mark     // belongs to the character before it
	unspaced // of a script that does not show where words end
)

// repertoire holds the characters that can be part of a word. Unicode never
// changes how an assigned character is normalized or folded, so a fixed set
// gives the same terms with any toolchain.
var repertoire = value.Repertoire

// unspacedBlocks are the blocks of Thai, Lao, Myanmar, Khmer, Chinese, Japanese
// and Korean. Korean has spaces, but joins its particles to the word.
var unspacedBlocks = &unicode.RangeTable{
	R16: []unicode.Range16{
		{Lo: 0x0e00, Hi: 0x0eff, Stride: 1}, {Lo: 0x1000, Hi: 0x109f, Stride: 1}, {Lo: 0x1100, Hi: 0x115f, Stride: 1},
		{Lo: 0x1780, Hi: 0x17ff, Stride: 1}, {Lo: 0x3005, Hi: 0x9fff, Stride: 1}, {Lo: 0xac00, Hi: 0xd7af, Stride: 1},
		{Lo: 0xf900, Hi: 0xfaff, Stride: 1}, {Lo: 0xff66, Hi: 0xffdc, Stride: 1},
	},
	R32: []unicode.Range32{{Lo: 0x20000, Hi: 0x3ffff, Stride: 1}},
}

var asciiClass = func() (classes [256]class) {
	for b := range byte(utf8.RuneSelf) {
		switch lower := b | 0x20; {
		case '0' <= b && b <= '9':
			classes[b] = digit
		case 'a' <= lower && lower <= 'z':
			classes[b] = letter
		}
	}
	return classes
}()

func classify(r rune) class {
	switch {
	case r < utf8.RuneSelf:
		return asciiClass[r]
	case !unicode.Is(repertoire, r) || r == '\u200b': // a space of no width
		return separator
	case unicode.In(r, unicode.M, unicode.Cf), 0x1160 <= r && r <= 0x11ff, r == 0xff9e, r == 0xff9f:
		// The last three finish a Korean syllable and voice a narrow kana.
		return mark
	case !unicode.IsLetter(r) && !unicode.IsNumber(r):
		return separator
	case unicode.Is(unspacedBlocks, r):
		return unspaced
	case unicode.IsNumber(r):
		return digit
	}
	return letter
}

// binds reports whether punctuation between two characters stays inside their
// word. Unicode keeps more, but then "python" would not find "python.org".
func (l *language) binds(before class, r rune, after class) bool {
	switch r {
	case '.', ',':
		return before == digit && after == digit
	case '\'', '’':
		return l.apostrophes && before == letter && after == letter
	}
	return false
}

// appendWords appends the words of a text. It cuts ASCII by itself, and leaves
// each stretch between spaces that holds anything else to appendUnicodeWords.
func (l *language) appendWords(dst []word, text string) []word {
	for i := 0; i < len(text); {
		start := i
		for i < len(text) && (asciiClass[text[i]] != separator ||
			(i > start && i+1 < len(text) && l.binds(asciiClass[text[i-1]], rune(text[i]), asciiClass[text[i+1]]))) {
			i++
		}
		switch {
		case i > start:
			dst = append(dst, word{start: start, end: i})
		case text[i] < utf8.RuneSelf:
			i++
		default:
			start = strings.LastIndexAny(text[:i], " \n") + 1
			for len(dst) > 0 && dst[len(dst)-1].start >= start {
				dst = dst[:len(dst)-1]
			}
			for i < len(text) && text[i] != ' ' && text[i] != '\n' {
				i++
			}
			dst = l.appendUnicodeWords(dst, text[start:i], start)
		}
	}
	return dst
}

// appendUnicodeWords cuts a text at the word boundaries of Unicode's annex 29,
// and further at punctuation and around each character of an unspaced script.
func (l *language) appendUnicodeWords(dst []word, text string, offset int) []word {
	for segments := words.FromString(text); segments.Next(); {
		segment, at := segments.Value(), offset+segments.Start()
		last := separator // the class of the open word's last character, marks aside
		for i := 0; i < len(segment); {
			r, size := utf8.DecodeRuneInString(segment[i:])
			next, _ := utf8.DecodeRuneInString(segment[i+size:])
			c, end := classify(r), at+i+size
			switch {
			case c == mark && last != separator, c == separator && l.binds(last, r, classify(next)):
				dst[len(dst)-1].end = end
			case c == separator || c == mark:
				last = separator
			case c != unspaced && (last == letter || last == digit):
				dst[len(dst)-1].end, last = end, c
			default:
				dst, last = append(dst, word{start: at + i, end: end, unspaced: c == unspaced}), c
			}
			i += size
		}
	}
	return dst
}
