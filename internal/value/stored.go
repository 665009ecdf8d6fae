package value

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/zdb/zdb/internal/fault"
)

// The stored form. The catalog records its version for each collection.
//
//	object = count { length name } { value }
//	value  = tag [ content ]
//
// Counts and lengths are unsigned varints. The names stand together, so that
// they repeat as one run from a document to the next and compress to a few bytes.
const (
	storedNull    = iota
	storedFalse   //
	storedTrue    //
	storedInt     // varint
	storedFloat   // 8 bytes
	storedText    // length, bytes
	storedDate    // varint days, for midnight in UTC
	storedTime    // varint seconds, nanoseconds, minutes east of UTC
	storedBytes   // length, bytes
	storedArray   // count, values
	storedObject  // object
	storedDecimal // varint m, for the float m / 10^(tag - storedDecimal)
)

const secondsPerDay = 24 * 60 * 60

// Most floats in real tables are short decimals, which take half the bytes as such.
var powersOfTen = [...]float64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8}

// AppendStored appends the stored form of a valid document. It leaves out the
// id, which the document's key holds.
func AppendStored(dst []byte, doc Object) []byte {
	return appendStoredFields(dst, doc, doc.index(IDField))
}

func appendStoredFields(dst []byte, o Object, skip int) []byte {
	count := len(o)
	if skip >= 0 {
		count--
	}
	dst = binary.AppendUvarint(dst, uint64(count))
	for i := range o {
		if i != skip {
			dst = appendSized(dst, o[i].Name)
		}
	}
	for i := range o {
		if i != skip {
			dst = appendStoredValue(dst, &o[i].Value)
		}
	}
	return dst
}

func appendSized(dst []byte, s string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

func appendStoredValue(dst []byte, v *Value) []byte {
	switch v.kind {
	case KindBool:
		return append(dst, storedFalse+byte(v.number))
	case KindInt:
		return binary.AppendVarint(append(dst, storedInt), v.number)
	case KindFloat:
		return appendStoredFloat(dst, v.Float())
	case KindText:
		return appendSized(append(dst, storedText), v.text)
	case KindBytes:
		return appendSized(append(dst, storedBytes), v.text)
	case KindTime:
		if v.nanos == 0 && v.zone == 0 && v.number%secondsPerDay == 0 {
			return binary.AppendVarint(append(dst, storedDate), v.number/secondsPerDay)
		}
		dst = binary.AppendVarint(append(dst, storedTime), v.number)
		return binary.AppendVarint(binary.AppendVarint(dst, int64(v.nanos)), int64(v.zone))
	case KindArray:
		items := v.Items()
		dst = binary.AppendUvarint(append(dst, storedArray), uint64(len(items)))
		for i := range items {
			dst = appendStoredValue(dst, &items[i])
		}
		return dst
	case KindObject:
		return appendStoredFields(append(dst, storedObject), v.Object(), -1)
	default:
		return append(dst, storedNull)
	}
}

func appendStoredFloat(dst []byte, f float64) []byte {
	for exponent, power := range powersOfTen {
		scaled := math.Round(f * power)
		if math.Abs(scaled) > 1<<48 {
			break
		}
		if m := int64(scaled); math.Float64bits(float64(m)/power) == math.Float64bits(f) {
			return binary.AppendVarint(append(dst, storedDecimal+byte(exponent)), m)
		}
	}
	return binary.BigEndian.AppendUint64(append(dst, storedFloat), math.Float64bits(f))
}

var errMalformed = fault.Corrupt.Errorf("a stored document is malformed")

// DecodeStored returns the document with this id and stored form. It keeps no
// reference to data.
func DecodeStored(id Value, data []byte) (Object, error) { return DecodeStoredOver(nil, id, data) }

// DecodeStoredOver is [DecodeStored] in the place of an old document, whose values stay valid.
func DecodeStoredOver(old Object, id Value, data []byte) (Object, error) {
	d := storedDecoder{data: data, text: string(data)}
	count := d.size()
	doc := append(slices.Grow(old[:0], 1+min(count, roomAhead)), Field{IDField, id})
	return d.finish(d.fields(doc, count, 1))
}

// PickStored is [DecodeStored] for the id and the named top-level fields only.
func PickStored(id Value, data []byte, names []string) (Object, error) {
	d := storedDecoder{data: data}
	doc := append(make(Object, 0, 1+len(names)), Field{IDField, id})
	count := d.size()
	stored := d // stays with the names, while d goes on to the values
	for d.skipNames(count); count > 0 && !d.failed; count-- {
		name := stored.take(stored.size())
		i := slices.IndexFunc(names, func(n string) bool { return n == string(name) })
		if d.skipping = i < 0; d.skipping {
			d.value(1)
		} else {
			doc = append(doc, Field{names[i], d.value(1)})
		}
	}
	return d.finish(doc)
}

// roomAhead bounds what is allocated on the word of a count.
const roomAhead = 64

// storedDecoder reads zeros once it has failed, so callers check only at the end.
type storedDecoder struct {
	data     []byte
	text     string // if set, a copy of data that strings are cut from
	at       int
	skipping bool // values are passed over, not built
	failed   bool
}

func (d *storedDecoder) finish(doc Object) (Object, error) {
	if d.failed || d.at != len(d.data) {
		return nil, errMalformed
	}
	return doc, nil
}

func (d *storedDecoder) require(ok bool) bool {
	if !ok {
		d.failed, d.at = true, len(d.data)
	}
	return ok
}

func (d *storedDecoder) take(n int) []byte {
	if !d.require(n <= len(d.data)-d.at) {
		return make([]byte, 8)
	}
	d.at += n
	return d.data[d.at-n : d.at]
}

// size reads a length or a count, which cannot exceed the bytes that are left.
func (d *storedDecoder) size() int {
	if rest := d.data[d.at:]; len(rest) > 0 && int(rest[0]) < min(len(rest), 0x80) {
		d.at++
		return int(rest[0])
	}
	n, width := binary.Uvarint(d.data[d.at:])
	if !d.require(width > 0 && n <= uint64(len(d.data)-d.at-width)) {
		return 0
	}
	d.at += width
	return int(n)
}

func (d *storedDecoder) varint(least, most int64) int64 {
	n, width := binary.Varint(d.data[d.at:])
	if !d.require(width > 0 && least <= n && n <= most) {
		return 0
	}
	d.at += width
	return n
}

func (d *storedDecoder) sized() string {
	b := d.take(d.size())
	switch {
	case d.skipping:
		return ""
	case d.text != "":
		return d.text[d.at-len(b) : d.at]
	}
	return string(b)
}

func (d *storedDecoder) fields(o Object, count, depth int) Object {
	if d.skipping {
		for d.skipNames(count); count > 0 && !d.failed; count-- {
			d.value(depth)
		}
		return o
	}
	first := len(o)
	// A field takes at least a length and a tag.
	for d.require(2*count <= len(d.data)-d.at); count > 0 && !d.failed; count-- {
		o = append(o, Field{Name: d.sized()})
	}
	for i := first; i < len(o) && !d.failed; i++ {
		o[i].Value = d.value(depth)
	}
	return o
}

func (d *storedDecoder) skipNames(count int) {
	for ; count > 0 && !d.failed; count-- {
		d.take(d.size())
	}
}

func (d *storedDecoder) value(depth int) Value {
	switch tag := d.take(1)[0]; tag {
	case storedNull:
		return Null
	case storedFalse, storedTrue:
		return Bool(tag == storedTrue)
	case storedInt:
		return Int(d.varint(math.MinInt64, math.MaxInt64))
	case storedFloat:
		f := math.Float64frombits(binary.BigEndian.Uint64(d.take(8)))
		d.require(!math.IsNaN(f))
		return Float(f)
	case storedText:
		return Text(d.sized())
	case storedBytes:
		return Value{kind: KindBytes, text: d.sized()}
	case storedDate:
		return Value{kind: KindTime, number: d.varint(minSeconds/secondsPerDay, maxSeconds/secondsPerDay) * secondsPerDay}
	case storedTime:
		seconds := d.varint(minSeconds-secondsPerDay, maxSeconds+secondsPerDay)
		return Value{kind: KindTime, number: seconds, nanos: int32(d.varint(0, 1e9-1)), zone: int16(d.varint(-maxZone, maxZone))}
	case storedArray, storedObject:
		return d.nested(tag, depth)
	default:
		exponent := int(tag - storedDecimal)
		if !d.require(exponent < len(powersOfTen)) {
			return Null
		}
		return Float(float64(d.varint(math.MinInt64, math.MaxInt64)) / powersOfTen[exponent])
	}
}

func (d *storedDecoder) nested(tag byte, depth int) Value {
	d.require(depth < MaxDepth)
	count := d.size()
	room := min(count, roomAhead)
	if d.skipping {
		room = 0
	}
	if tag == storedObject {
		return d.fields(make(Object, 0, room), count, depth+1).Value()
	}
	items := make([]Value, 0, room)
	for ; count > 0 && !d.failed; count-- {
		if item := d.value(depth + 1); !d.skipping {
			items = append(items, item)
		}
	}
	return Array(items...)
}
