package value

import (
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

// Field is a named value.
type Field struct {
	Name  string
	Value Value
}

// Object is a list of fields with distinct names, in the order in which they
// were written. A document is an Object whose first field is [IDField].
type Object []Field

// Value returns o as a value, and keeps the slice.
func (o Object) Value() Value { return Value{kind: KindObject, nested: &nested{fields: o}} }

// String returns o as JSON.
func (o Object) String() string { return o.Value().String() }

func (o Object) index(name string) int {
	for i := range o {
		if o[i].Name == name {
			return i
		}
	}
	return -1
}

// Get returns the field of that name, and whether it is present.
func (o Object) Get(name string) (Value, bool) {
	if i := o.index(name); i >= 0 {
		return o[i].Value, true
	}
	return Null, false
}

// Lookup returns the value at a path, and whether it is present.
func (o Object) Lookup(path Path) (v Value, ok bool) {
	for _, name := range path {
		if v, ok = o.Get(name); !ok {
			return Null, false
		}
		o = v.Object()
	}
	return v, ok
}

// At returns the value at a path, or null.
func (o Object) At(path Path) Value {
	v, _ := o.Lookup(path)
	return v
}

// With returns a copy of o with v at path. It makes the objects that are
// missing on the way, and refuses to overwrite another kind of value with one.
func (o Object) With(path Path, v Value) (Object, error) {
	i := o.index(path[0])
	if len(path) > 1 {
		var inner Value
		if i >= 0 {
			inner = o[i].Value
		}
		if inner.kind != KindObject && inner.kind != KindNull {
			return nil, fault.Invalid.Errorf("field %q holds %s, not an object", path[0], inner.kind)
		}
		changed, err := inner.Object().With(path[1:], v)
		if err != nil {
			return nil, err
		}
		v = changed.Value()
	}
	if i < 0 {
		return append(slices.Clip(o), Field{path[0], v}), nil
	}
	o = slices.Clone(o)
	o[i].Value = v
	return o, nil
}

// Without returns o without the field at path. It leaves o as it was.
func (o Object) Without(path Path) Object {
	i := o.index(path[0])
	switch {
	case i < 0:
		return o
	case len(path) == 1:
		return slices.Concat(o[:i], o[i+1:])
	case o[i].Value.kind != KindObject:
		return o
	}
	o = slices.Clone(o)
	o[i].Value = o[i].Value.Object().Without(path[1:]).Value()
	return o
}

// Project returns those of the paths that are present, in the order given.
func (o Object) Project(paths []Path) Object {
	picked := make(Object, 0, len(paths))
	for _, path := range paths {
		v, ok := o.Lookup(path)
		switch {
		case !ok:
		case len(path) == 1 && picked.index(path[0]) < 0:
			picked = append(picked, Field{path[0], v})
		default:
			// Whatever lies on the way came from o, so it is an object.
			picked, _ = picked.With(path, v)
		}
	}
	return picked
}

// Validate is [Value.Validate] for an object.
func (o Object) Validate() error { return o.validate(0) }

func (o Object) validate(depth int) error {
	if depth >= MaxDepth {
		return errTooDeep
	}
	for i := range o {
		if !utf8.ValidString(o[i].Name) {
			return fault.Invalid.Errorf("field name %q is not valid UTF-8", o[i].Name)
		}
		if err := o[i].Value.validate(depth + 1); err != nil {
			return inField(o[i].Name, err)
		}
	}
	if name, found := o.repeatedName(); found {
		return fault.Invalid.Errorf("field %q appears twice", name)
	}
	return nil
}

func (o Object) repeatedName() (string, bool) {
	const fewFields = 32 // up to here, comparing all pairs beats a map
	if len(o) <= fewFields {
		for i := range o {
			if o[:i].index(o[i].Name) >= 0 {
				return o[i].Name, true
			}
		}
		return "", false
	}
	seen := make(map[string]bool, len(o))
	for i := range o {
		if seen[o[i].Name] {
			return o[i].Name, true
		}
		seen[o[i].Name] = true
	}
	return "", false
}

// inField says where err arose, unless that would take a hundred names.
func inField(name string, err error) error {
	if errors.Is(err, errTooDeep) {
		return err
	}
	return fmt.Errorf("field %q: %w", name, err)
}
