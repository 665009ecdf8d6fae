// Package value defines what a document is made of, and its four forms: stored
// bytes ([AppendStored]), ordered keys ([AppendKey]), JSON ([AppendJSON]) and
// users' Go values ([Mapper]).
package value

import (
	"math"
	"time"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

// MaxDepth is how deep arrays and objects may nest, the document included.
const MaxDepth = 100

// Kind is the type of a value.
type Kind uint8

// The kinds, in the order in which they sort. Integers and floats interleave.
const (
	KindNull Kind = iota
	KindBool
	KindInt
	KindFloat
	KindText
	KindTime
	KindBytes
	KindArray
	KindObject
)

func (k Kind) String() string {
	return [...]string{"null", "boolean", "integer", "float", "text", "time", "bytes", "array", "object"}[k]
}

// Value is one immutable value. The zero Value is null.
type Value struct {
	kind   Kind
	zone   int16 // a time's offset from UTC, in minutes
	nanos  int32
	number int64 // a boolean, an integer, a float's bits, or a time's Unix seconds
	text   string
	nested *nested
}

type nested struct {
	items  []Value
	fields Object
}

// Null is the null value, which an absent field also reads as.
var Null Value

// Bool returns b as a value.
func Bool(b bool) Value {
	if b {
		return Value{kind: KindBool, number: 1}
	}
	return Value{kind: KindBool}
}

// Int returns i as a value.
func Int(i int64) Value { return Value{kind: KindInt, number: i} }

// Float returns f as a value. [Value.Validate] refuses NaN.
func Float(f float64) Value { return Value{kind: KindFloat, number: int64(math.Float64bits(f))} }

// Text returns s as a value. [Value.Validate] refuses what is not UTF-8.
func Text(s string) Value { return Value{kind: KindText, text: s} }

// Bytes returns a copy of b as a value.
func Bytes(b []byte) Value { return Value{kind: KindBytes, text: string(b)} }

// Time returns t as a value. It keeps the instant and, if RFC 3339 can write
// it, the offset from UTC.
func Time(t time.Time) Value {
	_, offset := t.Zone()
	if offset%60 != 0 || offset/60 < -maxZone || offset/60 > maxZone {
		offset = 0
	}
	return Value{kind: KindTime, number: t.Unix(), nanos: int32(t.Nanosecond()), zone: int16(offset / 60)}
}

// Array returns items as a value, and keeps the slice.
func Array(items ...Value) Value { return Value{kind: KindArray, nested: &nested{items: items}} }

// Kind returns the type of v.
func (v Value) Kind() Kind { return v.kind }

// IsNull reports whether v is null.
func (v Value) IsNull() bool { return v.kind == KindNull }

// Bool returns the content of a boolean.
func (v Value) Bool() bool { return v.number != 0 }

// Int returns the content of an integer.
func (v Value) Int() int64 { return v.number }

// Float returns the content of a float, or the float nearest to an integer.
func (v Value) Float() float64 {
	if v.kind == KindInt {
		return float64(v.number)
	}
	return math.Float64frombits(uint64(v.number))
}

// Text returns the content of text or of bytes.
func (v Value) Text() string { return v.text }

// Bytes returns a copy of the content of bytes or of text.
func (v Value) Bytes() []byte { return []byte(v.text) }

// Time returns the content of a time.
func (v Value) Time() time.Time {
	t := time.Unix(v.number, int64(v.nanos))
	if v.zone == 0 {
		return t.UTC()
	}
	return t.In(time.FixedZone("", int(v.zone)*60))
}

// Items returns the members of an array, or nil. The caller must not change them.
func (v Value) Items() []Value {
	if v.nested == nil {
		return nil
	}
	return v.nested.items
}

// Object returns the fields of an object or of a [Linked] document, or nil. The caller must not change them.
func (v Value) Object() Object {
	if v.nested == nil {
		return nil
	}
	return v.nested.fields
}

// String returns v as JSON.
func (v Value) String() string { return string(AppendJSON(nil, v)) }

// Times are limited to what RFC 3339 can write.
const (
	minSeconds = -62167219200 // 0000-01-01T00:00:00
	maxSeconds = 253402300799 // 9999-12-31T23:59:59
	maxZone    = 24*60 - 1
)

// Validate refuses what cannot be stored: NaN, text that is not UTF-8, a year
// outside 0 to 9999, a repeated field name, and nesting beyond [MaxDepth].
func (v Value) Validate() error { return v.validate(0) }

func (v Value) validate(depth int) error {
	switch v.kind {
	case KindFloat:
		if math.IsNaN(v.Float()) {
			return fault.Invalid.Errorf("NaN has no place in the order of values; use null")
		}
	case KindText:
		if !utf8.ValidString(v.text) {
			return fault.Invalid.Errorf("text is not valid UTF-8; store it as bytes")
		}
	case KindTime:
		if local := v.number + int64(v.zone)*60; local < minSeconds || local > maxSeconds {
			return fault.Invalid.Errorf("a time must lie in the years 0 to 9999")
		}
	case KindArray:
		if depth >= MaxDepth {
			return errTooDeep
		}
		for _, item := range v.nested.items {
			if err := item.validate(depth + 1); err != nil {
				return err
			}
		}
	case KindObject:
		return v.nested.fields.validate(depth)
	}
	return nil
}

var errTooDeep = fault.Invalid.Errorf("arrays and objects nest more than %d deep", MaxDepth)

// ParseTime reads a date, or a date and a time of day with or without an
// offset, as ISO 8601 writes them. Without an offset it is in UTC.
func ParseTime(s string) (Value, bool) {
	if len(s) < len(time.DateOnly) || s[4] != '-' {
		return Null, false
	}
	if len(s) > len(time.DateOnly) && s[len(time.DateOnly)] == ' ' {
		s = s[:len(time.DateOnly)] + "T" + s[len(time.DateOnly)+1:]
	}
	for _, layout := range []string{time.RFC3339Nano, time.DateOnly, "2006-01-02T15:04:05", "2006-01-02T15:04Z07:00", "2006-01-02T15:04"} {
		if t, err := time.Parse(layout, s); err == nil {
			v := Time(t)
			return v, v.Validate() == nil
		}
	}
	return Null, false
}
