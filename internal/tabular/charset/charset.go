// Package charset turns text into UTF-8. It replaces no character silently:
// where the text cannot be decoded, its output is not valid UTF-8 either.
package charset

import (
	"bytes"
	"encoding/binary"
	"io"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/transform"
)

// notUTF8 stands in for what could not be decoded, so that a parser finds it
// and names its place.
const notUTF8 = 0xFF

// Marked returns the encoding of the byte-order mark that head starts with, if any.
func Marked(head string) string {
	switch {
	case strings.HasPrefix(head, "\ufeff"):
		return "utf-8"
	case strings.HasPrefix(head, "\xff\xfe"):
		return "utf-16le"
	case strings.HasPrefix(head, "\xfe\xff"):
		return "utf-16be"
	}
	return ""
}

// UnmarkedUTF16 returns the encoding in which head starts with two Latin
// characters, if that is a form of UTF-16.
func UnmarkedUTF16(head string) string {
	switch {
	case len(head) < 4:
		return ""
	case head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return "utf-16le"
	case head[0] == 0 && head[1] != 0 && head[2] == 0:
		return "utf-16be"
	}
	return ""
}

// NewReader decodes r from an encoding of the WHATWG Encoding Standard.
func NewReader(r io.Reader, name string) (decoded io.Reader, known bool) {
	name = strings.ToLower(name)
	if alias, ok := encodingAliases[name]; ok {
		name = alias
	}
	encoding, err := htmlindex.Get(name)
	if err != nil {
		return nil, false
	}
	standardName, _ := htmlindex.Name(encoding) // it came from the same index
	switch standardName {
	case "utf-8":
		return r, true
	case "utf-16le":
		return transform.NewReader(r, utf16Decoder{order: binary.LittleEndian}), true
	case "utf-16be":
		return transform.NewReader(r, utf16Decoder{order: binary.BigEndian}), true
	}
	return transform.NewReader(r, strictDecoder{encoding.NewDecoder()}), true
}

// Windows' numbers for the code pages that the standard knows only by name.
var encodingAliases = map[string]string{
	"cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5", "latin-1": "latin1", "utf16": "utf-16",
}

// strictDecoder exposes the bytes that a code page has no character for.
type strictDecoder struct{ transform.Transformer }

func (d strictDecoder) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	nDst, nSrc, err = d.Transformer.Transform(dst, src, atEOF)
	if i := bytes.Index(dst[:nDst], []byte(string(utf8.RuneError))); i >= 0 {
		dst[i] = notUTF8
	}
	return nDst, nSrc, err
}

// utf16Decoder tells broken text from a real U+FFFD, which the decoder of
// golang.org/x/text does not.
type utf16Decoder struct {
	transform.NopResetter
	order binary.ByteOrder
}

func (d utf16Decoder) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	for nSrc < len(src) {
		rest := src[nSrc:]
		if len(dst)-nDst < utf8.UTFMax {
			return nDst, nSrc, transform.ErrShortDst
		}
		if len(rest) < 4 && !atEOF {
			return nDst, nSrc, transform.ErrShortSrc
		}
		r, size := rune(-1), 1
		if len(rest) >= 2 {
			r, size = rune(d.order.Uint16(rest)), 2
		}
		if utf16.IsSurrogate(r) && len(rest) >= 4 {
			if pair := utf16.DecodeRune(r, rune(d.order.Uint16(rest[2:]))); pair != utf8.RuneError {
				r, size = pair, 4
			}
		}
		if nSrc += size; utf8.ValidRune(r) {
			nDst += utf8.EncodeRune(dst[nDst:], r)
		} else {
			dst[nDst] = notUTF8
			nDst++
		}
	}
	return nDst, nSrc, nil
}
