package value

import (
	"encoding"
	"encoding/json"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/fault"
)

// goField is the shape of a field of the public document type.
type goField = struct {
	Name  string
	Value any
}

// Mapper converts between values and users' Go values, by the rules of
// encoding/json, except that integers, times and bytes keep their kinds.
// D is the public document type, which keeps the order of its fields.
type Mapper[D ~[]F, F ~goField] struct{}

var (
	timeType   = reflect.TypeFor[time.Time]()
	numberType = reflect.TypeFor[json.Number]()
)

// FromGo returns x as a valid value.
func (m Mapper[D, F]) FromGo(x any) (Value, error) {
	v, err := m.fromAny(x, 0)
	if err != nil {
		return Null, err
	}
	return v, v.Validate()
}

func (m Mapper[D, F]) fromAny(x any, depth int) (Value, error) {
	if depth > 2*MaxDepth { // pointers count too, so that a cycle ends
		return Null, errTooDeep
	}
	switch x := x.(type) {
	case nil:
		return Null, nil
	case string:
		return Text(x), nil
	case int64:
		return Int(x), nil
	case float64:
		return Float(x), nil
	case time.Time:
		return Time(x), nil
	case D:
		o := make(Object, len(x))
		for i, f := range x {
			v, err := m.fromAny(goField(f).Value, depth+1)
			if o[i] = (Field{goField(f).Name, v}); err != nil {
				return Null, inField(o[i].Name, err)
			}
		}
		return o.Value(), nil
	}
	return m.from(reflect.ValueOf(x), depth)
}

func (m Mapper[D, F]) from(rv reflect.Value, depth int) (Value, error) {
	kind := rv.Kind()
	switch t := rv.Type(); {
	case depth > 2*MaxDepth:
		return Null, errTooDeep
	case (kind == reflect.Pointer || kind == reflect.Map || kind == reflect.Slice) && rv.IsNil():
		return Null, nil
	case kind == reflect.Pointer:
		return m.from(rv.Elem(), depth+1)
	case kind == reflect.Interface || t == timeType || t == reflect.TypeFor[D]():
		return m.fromAny(rv.Interface(), depth)
	case t == numberType:
		if rv.Len() == 0 {
			return Int(0), nil
		}
		return parseExactJSON([]byte(rv.String()))
	case hasMethods(t):
		if v, done, err := marshal(rv); done {
			return v, err
		}
	}
	switch {
	case kind == reflect.Bool:
		return Bool(rv.Bool()), nil
	case rv.CanInt():
		return Int(rv.Int()), nil
	case rv.CanUint():
		if rv.Uint() > math.MaxInt64 {
			return Null, fault.Invalid.Errorf("%d does not fit in a signed 64-bit integer", rv.Uint())
		}
		return Int(int64(rv.Uint())), nil
	case kind == reflect.Float32:
		// By its shortest decimal, so that float32(0.1) equals 0.1 in a query.
		f, err := strconv.ParseFloat(strconv.FormatFloat(rv.Float(), 'g', -1, 32), 64)
		return Float(f), err
	case kind == reflect.Float64:
		return Float(rv.Float()), nil
	case kind == reflect.String:
		return Text(rv.String()), nil
	case kind == reflect.Slice && rv.Type().Elem().Kind() == reflect.Uint8:
		return Bytes(rv.Bytes()), nil
	case kind == reflect.Slice || kind == reflect.Array:
		return m.fromList(rv, depth)
	case kind == reflect.Map:
		return m.fromMap(rv, depth)
	case isTimeRenamed(rv.Type()):
		return m.fromAny(rv.Convert(timeType).Interface(), depth)
	case kind == reflect.Struct:
		return m.fromStruct(rv, depth)
	}
	return Null, fault.Invalid.Errorf("a Go %s cannot be stored", rv.Type())
}

// hasMethods is false for the predeclared types, which is quick to see.
func hasMethods(t reflect.Type) bool {
	return (t.PkgPath() != "" || t.Kind() == reflect.Struct) && reflect.PointerTo(t).NumMethod() > 0
}

// marshal uses a type's own JSON or text form, if it has one.
func marshal(rv reflect.Value) (v Value, done bool, err error) {
	if !rv.CanAddr() {
		addressable := reflect.New(rv.Type()).Elem()
		addressable.Set(rv)
		rv = addressable
	}
	switch x := rv.Addr().Interface().(type) {
	case json.Marshaler:
		data, err := x.MarshalJSON()
		if err != nil {
			return Null, true, err
		}
		if t, ok := embeddedTime(rv, data); ok {
			return t, true, refuseHiddenFields(rv)
		}
		v, err = parseExactJSON(data)
		return v, true, err
	case encoding.TextMarshaler:
		text, err := x.MarshalText()
		return Text(string(text)), true, err
	}
	return Null, false, nil
}

func (m Mapper[D, F]) fromList(rv reflect.Value, depth int) (_ Value, err error) {
	items := make([]Value, rv.Len())
	for i := range items {
		if items[i], err = m.from(rv.Index(i), depth+1); err != nil {
			return Null, err
		}
	}
	return Array(items...), nil
}

func (m Mapper[D, F]) fromMap(rv reflect.Value, depth int) (Value, error) {
	o := make(Object, 0, rv.Len())
	for key, item := range rv.Seq2() {
		name, err := m.from(key, depth+1)
		switch {
		case err != nil:
			return Null, err
		case name.kind == KindInt || name.kind == KindTime:
			name = Text(strings.Trim(string(AppendPlainJSON(nil, name)), `"`))
		case name.kind != KindText:
			return Null, fault.Invalid.Errorf("a Go %s cannot be stored: its keys must be text or integers", rv.Type())
		}
		v, err := m.from(item, depth+1)
		if err != nil {
			return Null, inField(name.text, err)
		}
		o = append(o, Field{name.text, v})
	}
	slices.SortFunc(o, func(a, b Field) int { return strings.Compare(a.Name, b.Name) })
	return o.Value(), nil
}

func (m Mapper[D, F]) fromStruct(rv reflect.Value, depth int) (Value, error) {
	fields := layoutOf(rv.Type()).fields
	o := make(Object, 0, len(fields))
	for i := range fields {
		f := &fields[i]
		item, behindNil := rv.FieldByIndexErr(f.index)
		if behindNil != nil || f.omits(item) {
			continue
		}
		v, err := m.from(item, depth+1)
		if err != nil {
			return Null, inField(f.name, err)
		}
		if f.quoted && (v.IsNumber() || v.kind == KindBool) {
			v = Text(v.String())
		}
		if f.name != IDField || v != Text("") { // a struct has no other way to leave its id out
			o = append(o, Field{f.name, v})
		}
	}
	return o.Value(), nil
}
