package value

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// The key form defines the order of values. No key is a prefix of another, so
// keys can be joined, and inverted for a descending order.
//
//	number   tag, whole part × 2 + (1 if there is a fraction), [fraction's bits]
//	         The tag holds the sign and the width. A negative number's bytes are
//	         inverted. From 2^63 on, only the float's bits follow the tag.
//	text     tag, bytes with 00 as 01 01 and 01 as 01 02, 00
//	time     tag, 5 bytes of seconds, 4 of nanoseconds
//	array    tag, keys, 00
//	object   tag, { name's key, value's key } in the order of the names, 00
const (
	keyEnd    = 0x00
	keyEscape = 0x01
	keyNull   = 0x02
	keyFalse  = 0x03
	keyTrue   = 0x04
	keyZero   = 0x10 // plus or minus the width of a number
	keyText   = 0x20
	keyTime   = 0x21
	keyBytes  = 0x22
	keyArray  = 0x23
	keyObject = 0x24

	hugeWidth  = 9 // the width that stands for a magnitude of 2^63 or more
	timeWidth  = 9
	timeOffset = 1 << 38 // makes every time's seconds positive
)

// An index keeps the first CutAt bytes of a longer key, and a digest of all of
// it. Equal values then still have equal keys and others do not, but values
// that share those first bytes are in no useful order.
const (
	CutAt      = 128
	digestSize = 16
)

// AppendKey appends the key of a valid value. Keys compare as their values do.
func AppendKey(dst []byte, v Value) []byte {
	switch v.kind {
	case KindBool:
		return append(dst, keyFalse+byte(v.number))
	case KindInt:
		if v.number == math.MinInt64 {
			return appendFloatKey(dst, v.Float())
		}
		return appendNumberKey(dst, v.number < 0, uint64(max(v.number, -v.number)), 0)
	case KindFloat:
		return appendFloatKey(dst, v.Float())
	case KindText:
		return append(appendEscaped(append(dst, keyText), v.text), keyEnd)
	case KindBytes:
		return append(appendEscaped(append(dst, keyBytes), v.text), keyEnd)
	case KindTime:
		dst = appendBigEndian(append(dst, keyTime), uint64(v.number+timeOffset), timeWidth-4)
		return binary.BigEndian.AppendUint32(dst, uint32(v.nanos))
	case KindArray:
		dst = append(dst, keyArray)
		for _, item := range v.Items() {
			dst = AppendKey(dst, item)
		}
		return append(dst, keyEnd)
	case KindObject:
		dst = append(dst, keyObject)
		byName := func(a, b Field) int { return strings.Compare(a.Name, b.Name) }
		for _, f := range slices.SortedFunc(slices.Values(v.Object()), byName) {
			dst = AppendKey(AppendKey(dst, Text(f.Name)), f.Value)
		}
		return append(dst, keyEnd)
	default:
		return append(dst, keyNull)
	}
}

func appendFloatKey(dst []byte, f float64) []byte {
	if whole, fraction := math.Modf(math.Abs(f)); whole < 1<<63 {
		return appendNumberKey(dst, f < 0, uint64(whole), fraction)
	}
	if f < 0 {
		return binary.BigEndian.AppendUint64(append(dst, keyZero-hugeWidth), ^math.Float64bits(-f))
	}
	return binary.BigEndian.AppendUint64(append(dst, keyZero+hugeWidth), math.Float64bits(f))
}

func appendNumberKey(dst []byte, negative bool, whole uint64, fraction float64) []byte {
	doubled := whole << 1
	if fraction != 0 {
		doubled++
	}
	start, width := len(dst), (bits.Len64(doubled)+7)/8
	dst = appendBigEndian(append(dst, keyZero+byte(width)), doubled, width)
	if fraction != 0 {
		dst = binary.BigEndian.AppendUint64(dst, math.Float64bits(fraction))
	}
	if negative {
		dst[start] = keyZero - byte(width)
		Invert(dst[start+1:])
	}
	return dst
}

func appendBigEndian(dst []byte, n uint64, width int) []byte {
	for shift := 8 * (width - 1); shift >= 0; shift -= 8 {
		dst = append(dst, byte(n>>shift))
	}
	return dst
}

func appendEscaped(dst []byte, s string) []byte {
	start := 0
	for i := range len(s) {
		if s[i] <= keyEscape {
			dst = append(append(dst, s[start:i]...), keyEscape, s[i]+1)
			start = i + 1
		}
	}
	return append(dst, s[start:]...)
}

// Invert turns keys into keys of the opposite order, in place.
func Invert(key []byte) {
	for i := range key {
		key[i] = ^key[i]
	}
}

// AppendOrdered is [AppendKey] in either direction.
func AppendOrdered(dst []byte, v Value, descending bool) []byte {
	start := len(dst)
	if dst = AppendKey(dst, v); descending {
		Invert(dst[start:])
	}
	return dst
}

// AppendIndexKey is [AppendOrdered] with a long key cut short: see [CutAt].
func AppendIndexKey(dst []byte, v Value, descending bool) []byte {
	start := len(dst)
	if dst = AppendKey(dst, v); len(dst)-start > CutAt {
		dst = append(dst[:start], CutKey(dst[start:])...)
	}
	if descending {
		Invert(dst[start:])
	}
	return dst
}

// CutKey cuts short, in place, an ascending key that is longer than [CutAt].
func CutKey(key []byte) []byte {
	digest := sha256.Sum256(slices.Concat([]byte("zdb cut key v1\x00"), key))
	return append(key[:CutAt], digest[:digestSize]...)
}

// TextPrefixKey returns what the keys of all texts with this prefix start with.
func TextPrefixKey(prefix string) []byte { return appendEscaped([]byte{keyText}, prefix) }

// KindKeys returns the least and the greatest first byte of the keys of a kind.
// Integers and floats share theirs.
func KindKeys(k Kind) (first, last byte) {
	switch k {
	case KindNull:
		return keyNull, keyNull
	case KindBool:
		return keyFalse, keyTrue
	case KindInt, KindFloat:
		return keyZero - hugeWidth, keyZero + hugeWidth
	default:
		tag := keyText + byte(k-KindText)
		return tag, tag
	}
}

// Comparable reports whether a and b are of one kind, or both numbers.
func Comparable(a, b Value) bool {
	return a.kind == b.kind || a.IsNumber() && b.IsNumber()
}

// IsNumber reports whether v is an integer or a float.
func (v Value) IsNumber() bool { return v.kind == KindInt || v.kind == KindFloat }

// Compare orders any two values, by their keys.
func Compare(a, b Value) int {
	if a.kind == KindText && b.kind == KindText {
		return strings.Compare(a.text, b.text) // the same order, with no copy of a long text
	}
	return bytes.Compare(AppendKey(make([]byte, 0, 24), a), AppendKey(make([]byte, 0, 24), b))
}

// Identical reports whether a and b would be stored alike, which tells 1 from 1.0.
func Identical(a, b Value) bool {
	return bytes.Equal(appendStoredValue(nil, &a), appendStoredValue(nil, &b))
}

var errMalformedKey = fault.Corrupt.Errorf("a stored key is malformed")

// IndexKeyLen returns the length of the result of [AppendIndexKey] that key
// starts with. A length above [CutAt] means that it was cut short.
func IndexKeyLen(key []byte, descending bool) (int, error) {
	head, mask := key[:min(len(key), CutAt)], directionMask(descending)
	for at, open := 0, 0; at < len(head); {
		tag := head[at] ^ mask
		at++
		switch {
		case tag == keyArray || tag == keyObject:
			open++
		case tag == keyEnd && open > 0:
			open--
		case tag == keyText || tag == keyBytes:
			for at < len(head) && head[at]^mask != keyEnd {
				at++
			}
			at++
		case tag == keyTime:
			at += timeWidth
		case tag >= keyZero-hugeWidth && tag <= keyZero+hugeWidth:
			at += numberKeyLen(tag, head[at:], mask)
		case tag < keyNull || tag > keyTrue:
			return 0, errMalformedKey
		}
		if open == 0 && at <= len(head) {
			return at, nil
		}
	}
	if len(key) < CutAt+digestSize {
		return 0, errMalformedKey
	}
	return CutAt + digestSize, nil
}

func directionMask(descending bool) byte {
	if descending {
		return 0xFF
	}
	return 0
}

// numberKeyLen returns how many bytes follow a number's tag.
func numberKeyLen(tag byte, rest []byte, mask byte) int {
	width := int(tag) - keyZero
	if width < 0 {
		width, mask = -width, ^mask
	}
	switch {
	case width == hugeWidth:
		return 8
	case width > 0 && width <= len(rest) && (rest[width-1]^mask)&1 == 1:
		return width + 8
	}
	return width
}

// DecodeID returns the id whose ascending key is exactly key.
func DecodeID(key []byte) (Value, error) {
	var id Value
	switch {
	case len(key) == 0:
	case key[0] == keyText && len(key) > 2:
		id = Text(unescape(key[1 : len(key)-1]))
	case key[0] == keyZero-hugeWidth:
		id = Int(math.MinInt64)
	default:
		var doubled uint64
		negative := key[0] < keyZero
		for _, b := range key[1:] {
			doubled = doubled<<8 | uint64(b^directionMask(negative))
		}
		if id = Int(int64(doubled >> 1)); negative {
			id.number = -id.number
		}
	}
	// Encoding it again refuses whatever the loose reading above let through.
	if id.IsNull() || !bytes.Equal(AppendKey(make([]byte, 0, 32), id), key) {
		return Null, errMalformedKey
	}
	return id, nil
}

func unescape(b []byte) string {
	if bytes.IndexByte(b, keyEscape) < 0 {
		return string(b)
	}
	return unescaper.Replace(string(b))
}

var unescaper = strings.NewReplacer("\x01\x01", "\x00", "\x01\x02", "\x01")
