package zdb

import (
	"fmt"
	"reflect"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// A Document is a document of any shape, with its fields in their order. Use it
// where a struct or a map does not fit.
type Document []Field

// A Field is a named value. In a document that was read, the value is nil, or a
// bool, int64, float64, string, time.Time, []byte, []any or [Document].
type Field struct {
	Name  string
	Value any
}

var mapper value.Mapper[Document, Field]

// Get returns the value of a field, and whether it is present. Dots lead into
// nested documents, and a name that holds a dot goes in double quotes. A path
// through an array, such as items.sku, gives a []any of what the members hold,
// and items[0].sku gives what one does.
func (d Document) Get(field string) (v any, ok bool) {
	path, err := value.ParsePath(field)
	if err != nil {
		return nil, false
	}
	if v, ok = d.getNested(path.AsFormat1()); ok || (len(path.Steps) == 1 && path.OnlyNames()) {
		return v, ok
	}
	whole, err := mapper.FromGo(d)
	if err != nil {
		return nil, false
	}
	found, ok := whole.Object().Lookup(path)
	return mapper.Dynamic(found), ok
}

// getNested follows names through documents alone, and returns the Go value as it stands there.
func (d Document) getNested(path value.Path) (v any, ok bool) {
	for _, step := range path.Steps {
		v, ok = nil, false
		for _, f := range d {
			if f.Name == step.Name {
				v, ok = f.Value, true
			}
		}
		d, _ = v.(Document)
	}
	return v, ok
}

// ID returns the document's _id, or the zero ID if it has none.
func (d Document) ID() ID {
	v, _ := d.Get(value.IDField)
	if id, err := idOf(v); err == nil {
		return ID{id}
	}
	return ID{}
}

// Decode stores the document in the struct or map that target points to.
func (d Document) Decode(target any) error {
	v, err := mapper.FromGo(d)
	if err != nil {
		return err
	}
	return mapper.ToGo(v, target)
}

// MarshalJSON loses nothing: a float keeps its point, a time is written as
// {"$time":"2024-01-31T00:00:00Z"}, and bytes as {"$bytes":"AAE="}.
func (d Document) MarshalJSON() ([]byte, error) {
	v, err := mapper.FromGo(d)
	if err != nil {
		return nil, err
	}
	return value.AppendJSON(make([]byte, 0, 32*len(d)), v), nil
}

// UnmarshalJSON reads a JSON object, and what [Document.MarshalJSON] writes. It
// refuses a number that neither an int64 nor a float64 holds with all its digits.
func (d *Document) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil // as encoding/json expects
	}
	o, err := value.ParseJSONObject(data)
	if err == nil {
		err = value.RefuseRounded(o.Value(), data)
	}
	if err == nil {
		*d = mapper.Document(o)
	}
	return err
}

// String returns the document as JSON.
func (d Document) String() string {
	data, err := d.MarshalJSON()
	if err != nil {
		return "invalid document: " + err.Error()
	}
	return string(data)
}

// An ID identifies a document in its collection. It is text or an integer, and
// the text "7" is not the integer 7. IDs can be compared with ==. In a struct's
// _id field, the zero ID asks for a generated one.
//
// Wherever an id is passed as any, a string or an integer does as well.
type ID struct{ v value.Value }

// Value returns the id as a string or an int64, or nil for the zero ID.
func (id ID) Value() any { return mapper.Dynamic(id.v) }

// String returns the text, or the integer in decimal.
func (id ID) String() string {
	if id.v.Kind() == value.KindInt {
		return id.v.String()
	}
	return id.v.Text()
}

// MarshalJSON writes a string, a number, or null for the zero ID.
func (id ID) MarshalJSON() ([]byte, error) { return value.AppendJSON(nil, id.v), nil }

// UnmarshalJSON reads what [ID.MarshalJSON] writes.
func (id *ID) UnmarshalJSON(data []byte) error {
	v, err := value.ParseJSON(data)
	if err == nil && !v.IsNull() {
		err = value.ValidateID(v)
	}
	if err == nil {
		id.v = v
	}
	return err
}

func idOf(x any) (value.Value, error) {
	v, err := mapper.FromGo(x)
	if err != nil {
		return v, err
	}
	return v, value.ValidateID(v)
}

// idsOf takes ids and slices of ids.
func idsOf(xs []any) (ids []value.Value, err error) {
	for _, x := range xs {
		v, err := mapper.FromGo(x)
		switch {
		case err != nil:
			return nil, err
		case v.Kind() == value.KindArray:
			ids = append(ids, v.Items()...)
		case !v.IsNull() || reflect.ValueOf(x).Kind() != reflect.Slice:
			ids = append(ids, v)
		}
	}
	for _, id := range ids {
		if err := value.ValidateID(id); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

func encode[T any](doc T) (value.Object, error) {
	v, err := mapper.FromGo(doc)
	if err == nil && v.Kind() != value.KindObject {
		err = fault.Invalid.Errorf("a document must be a struct, a map or a Document, but this %T gives %s", doc, v.Kind())
	}
	return v.Object(), err
}

func decode[T any](o value.Object) (doc T, err error) {
	if dynamic, ok := any(&doc).(*Document); ok {
		*dynamic = mapper.Document(o)
	} else if err = mapper.ToGo(o.Value(), &doc); err != nil {
		id, _ := o.Get(value.IDField)
		err = fmt.Errorf("document %s: %w", id, err)
	}
	return doc, err
}
