package tabular

import (
	"errors"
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
	if c, size := cutByte(text, 8, 3); size > 0 {
		return c, size
	}
	if c, size := cutByte(text[1:], 16, 2); text[0] == 'x' && size > 0 {
		return c, 1 + size
	}
	if i := strings.IndexByte(copyEscapes, text[0]); i >= 0 {
		return copyBytes[i], 1
	}
	return text[0], 1
}

// cutByte reads the digits that text starts with. Like PostgreSQL it drops what overflows.
func cutByte(text string, base byte, mostDigits int) (c byte, size int) {
	for ; size < min(len(text), mostDigits); size++ {
		digit := text[size] - '0'
		if !isDigit(text[size]) {
			letter := (text[size] | 0x20) - 'a'
			digit = 10 + min(letter, base)
		}
		if digit >= base {
			break
		}
		c = c*base + digit
	}
	return c, size
}

const hexDigits = "0123456789abcdefABCDEF"

// isBytea reports whether text is bytes as PostgreSQL spells them.
func isBytea(text string) bool {
	digits, ok := strings.CutPrefix(text, `\x`)
	return ok && len(digits)%2 == 0 && strings.TrimLeft(digits, hexDigits) == ""
}
