package value

import (
	"encoding"
	"encoding/json"
	"reflect"

	"github.com/zdb/zdb/internal/fault"
)

// Document returns o as the public document type. Its values are nil, bool,
// int64, float64, string, time.Time, []byte, []any and D.
func (m Mapper[D, F]) Document(o Object) D {
	doc := make(D, len(o))
	for i := range o {
		doc[i] = F(goField{o[i].Name, m.Dynamic(o[i].Value)})
	}
	return doc
}

// Dynamic returns v as it would stand in a [Mapper.Document].
func (m Mapper[D, F]) Dynamic(v Value) any { return m.toAny(v, true) }

func (m Mapper[D, F]) toAny(v Value, ordered bool) any {
	switch v.kind {
	case KindBool:
		return v.Bool()
	case KindInt:
		return v.number
	case KindFloat:
		return v.Float()
	case KindText:
		return v.text
	case KindTime:
		return v.Time()
	case KindBytes:
		return v.Bytes()
	case KindArray:
		items := make([]any, len(v.Items()))
		for i, item := range v.Items() {
			items[i] = m.toAny(item, ordered)
		}
		return items
	case KindObject:
		if ordered {
			return m.Document(v.Object())
		}
		fields := make(map[string]any, len(v.Object()))
		for _, f := range v.Object() {
			fields[f.Name] = m.toAny(f.Value, false)
		}
		return fields
	default:
		return nil
	}
}

// ToGo stores v in what target points to. It refuses a conversion that would
// lose something, and ignores the fields that a struct lacks.
func (m Mapper[D, F]) ToGo(v Value, target any) error {
	rv := reflect.ValueOf(target)
	if rv.Kind() != reflect.Pointer || rv.IsNil() {
		return fault.Invalid.Errorf("decoding needs a pointer to decode into, not %T", target)
	}
	return m.to(v, rv.Elem())
}

func (m Mapper[D, F]) to(v Value, rv reflect.Value) error {
	switch t := rv.Type(); {
	case v.kind == KindNull:
		rv.SetZero()
		return nil
	case t.Kind() == reflect.Pointer:
		rv.Set(reflect.New(t.Elem()))
		return m.to(v, rv.Elem())
	case t.Kind() == reflect.Interface && t.NumMethod() == 0:
		rv.Set(reflect.ValueOf(m.toAny(v, false)))
		return nil
	case t == reflect.TypeFor[D]() && v.kind == KindObject:
		rv.Set(reflect.ValueOf(m.Document(v.Object())))
		return nil
	case t == numberType && v.IsNumber():
		rv.SetString(v.String())
		return nil
	case t == timeType:
		if parsed, ok := ParseTime(v.text); ok && v.kind == KindText {
			v = parsed
		}
		if v.kind != KindTime {
			return mismatch(v, t)
		}
		rv.Set(reflect.ValueOf(v.Time()))
		return nil
	case hasMethods(t):
		switch x := rv.Addr().Interface().(type) {
		case json.Unmarshaler:
			return x.UnmarshalJSON(AppendPlainJSON(nil, v))
		case encoding.TextUnmarshaler:
			if v.kind == KindText {
				return x.UnmarshalText(v.Bytes())
			}
		}
	}
	return m.toKind(v, rv)
}

func (m Mapper[D, F]) toKind(v Value, rv reflect.Value) error {
	whole, isWhole := v.wholeNumber()
	switch kind := rv.Kind(); {
	case kind == reflect.Bool && v.kind == KindBool:
		rv.SetBool(v.Bool())
	case kind == reflect.String && v.kind == KindText:
		rv.SetString(v.text)
	case rv.CanInt() && isWhole && !rv.OverflowInt(whole):
		rv.SetInt(whole)
	case rv.CanUint() && isWhole && whole >= 0 && !rv.OverflowUint(uint64(whole)):
		rv.SetUint(uint64(whole))
	case rv.CanFloat() && v.IsNumber() && !rv.OverflowFloat(v.Float()) && Compare(v, Float(v.Float())) == 0:
		rv.SetFloat(v.Float())
	case kind == reflect.Slice && v.kind == KindBytes && rv.Type().Elem().Kind() == reflect.Uint8:
		rv.SetBytes(v.Bytes())
	case kind == reflect.Slice && v.kind == KindArray:
		rv.Set(reflect.MakeSlice(rv.Type(), len(v.Items()), len(v.Items())))
		return m.toList(v.Items(), rv)
	case kind == reflect.Array && v.kind == KindArray && len(v.Items()) <= rv.Len():
		return m.toList(v.Items(), rv)
	case kind == reflect.Map && v.kind == KindObject:
		return m.toMap(v.Object(), rv)
	case v.kind == KindTime && isTimeRenamed(rv.Type()):
		rv.Set(reflect.ValueOf(v.Time()).Convert(rv.Type()))
	case kind == reflect.Struct && v.kind == KindObject:
		return m.toStruct(v.Object(), rv)
	case kind == reflect.Struct && (v.kind == KindText || v.kind == KindInt) && layoutOf(rv.Type()).byName[IDField] != nil:
		// A reference that was not loaded: all that is known of the document is its id.
		return m.toStruct(Object{{IDField, v}}, rv)
	default:
		return mismatch(v, rv.Type())
	}
	return nil
}

func (v Value) wholeNumber() (int64, bool) {
	if v.kind == KindFloat {
		whole := int64(v.Float())
		return whole, Compare(Int(whole), v) == 0
	}
	return v.number, v.kind == KindInt
}

func mismatch(v Value, t reflect.Type) error {
	return fault.Invalid.Errorf("the stored %s does not fit in a Go %s", v.kind, t)
}

func (m Mapper[D, F]) toList(items []Value, rv reflect.Value) error {
	for i, item := range items {
		if err := m.to(item, rv.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func (m Mapper[D, F]) toMap(o Object, rv reflect.Value) error {
	t := rv.Type()
	rv.Set(reflect.MakeMapWithSize(t, len(o)))
	for _, f := range o {
		key, item := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
		name := Text(f.Name)
		if key.CanInt() || key.CanUint() {
			name = unquote(name)
		}
		if err := m.to(name, key); err != nil {
			return inField(f.Name, err)
		}
		if err := m.to(f.Value, item); err != nil {
			return inField(f.Name, err)
		}
		rv.SetMapIndex(key, item)
	}
	return nil
}

// unquote returns the number or boolean that a text spells, or else v.
func unquote(v Value) Value {
	if inner, err := ParseJSON(v.Bytes()); err == nil && (inner.IsNumber() || inner.kind == KindBool) {
		return inner
	}
	return v
}

func (m Mapper[D, F]) toStruct(o Object, rv reflect.Value) error {
	layout := layoutOf(rv.Type())
	for _, stored := range o {
		f := layout.lookup(stored.Name)
		if f == nil || f.name != stored.Name && o.index(f.name) >= 0 {
			continue
		}
		if f.quoted {
			stored.Value = unquote(stored.Value)
		}
		item, err := settableField(rv, f.index)
		if err == nil {
			err = m.to(stored.Value, item)
		}
		if err != nil {
			return inField(stored.Name, err)
		}
	}
	return nil
}

// settableField allocates the embedded structs on the way to a field.
func settableField(rv reflect.Value, index []int) (reflect.Value, error) {
	for _, i := range index {
		if rv.Kind() == reflect.Pointer {
			if rv.IsNil() {
				if !rv.CanSet() {
					return rv, fault.Invalid.Errorf("cannot allocate the embedded, unexported %s", rv.Type())
				}
				rv.Set(reflect.New(rv.Type().Elem()))
			}
			rv = rv.Elem()
		}
		rv = rv.Field(i)
	}
	return rv, nil
}
