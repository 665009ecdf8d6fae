package value

import (
	"errors"
	"fmt"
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
