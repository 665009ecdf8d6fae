package tabular

import (
	"errors"
	"strconv"
	"strings"
	"unicode/utf8"
)

// PostgreSQL's COPY text has tabs between its cells and no quotes. A backslash
// escapes what follows it, \N is null, and the line \. ends the data.

const (
	copyNull = `\N`
	copyEnd  = `\.`
	// copyEscapes are the letters that COPY writes after a backslash, and copyBytes what they stand for.
	copyEscapes = `bfnrtv\`
	copyBytes   = "\b\f\n\r\t\v\\"
)

var (
	errLastBackslash = errors.New("the file ends with a backslash, and may be cut short")
	errEscapedBytes  = errors.New("a cell's escapes give bytes that are not UTF-8")
)

// cutCopyCells is cutCells for COPY text. Null is an empty cell, and blank text
// counts as quoted, which keeps the two apart.
func (x syntax) cutCopyCells(s string, final bool, ends *[256]bool, c *chunk) (at, lines int, err error) {
	for range maxColumns {
		start := at
		escaped := false
		for ; at < len(s) && !ends[s[at]]; at++ {
			if s[at] == '\\' {
				escaped = true
				at++
			}
		}
		switch {
		case at >= len(s) && !final:
			return 0, 0, errIncomplete
		case at > len(s):
			return 0, 0, errLastBackslash
		}
		switch text := s[start:at]; {
		case text == copyNull:
			c.cells = append(c.cells, cell{})
		case escaped:
			lines += countLines(text)
			text = unescapeCopy(text)
			if !utf8.ValidString(text) {
				return 0, 0, errEscapedBytes
			}
			c.cells = append(c.cells, cell{text: text, quoted: true})
		default:
			c.cells = append(c.cells, cell{text: text, quoted: trimSpace(text) == ""})
		}
		if at == len(s) || s[at] != x.delimiter {
			return at, lines, nil
		}
		at++
	}
	return 0, 0, errTooWide
}

// unescapeCopy decodes a cell that does not end in a lone backslash.
func unescapeCopy(text string) string {
	decoded := make([]byte, 0, len(text))
	for at := 0; at < len(text); {
		c, size := text[at], 1
		if c == '\\' {
			c, size = cutCopyEscape(text[at+1:])
			size++
		}
		decoded = append(decoded, c)
		at += size
	}
	return string(decoded)
}

// cutCopyEscape reads what follows a backslash: a letter, up to three octal
// digits, x and up to two hexadecimal ones, or any byte that stands for itself.
func cutCopyEscape(text string) (c byte, size int) {
	if i := strings.IndexByte(copyEscapes, text[0]); i >= 0 {
		return copyBytes[i], 1
	}
	if octal := leading(text, "01234567", 3); octal != "" {
		n, _ := strconv.ParseUint(octal, 8, 16) // the digits are valid
		return byte(n), len(octal)
	}
	if hex := leading(text[1:], hexDigits, 2); text[0] == 'x' && hex != "" {
		n, _ := strconv.ParseUint(hex, 16, 8) // the digits are valid
		return byte(n), 1 + len(hex)
	}
	return text[0], 1
}

const hexDigits = "0123456789abcdefABCDEF"

// leading returns the bytes of a set that text starts with, up to a number of them.
func leading(text, set string, most int) string {
	text = text[:min(len(text), most)]
	return text[:len(text)-len(strings.TrimLeft(text, set))]
}

// isBytea reports whether text is bytes as PostgreSQL spells them.
func isBytea(text string) bool {
	digits, ok := strings.CutPrefix(text, `\x`)
	return ok && len(digits)%2 == 0 && strings.TrimLeft(digits, hexDigits) == ""
}
