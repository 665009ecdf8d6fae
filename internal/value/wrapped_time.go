package value

import (
	"bytes"
	"reflect"
	"time"

	"github.com/zdb/zdb/internal/fault"
)

// isTimeRenamed reports whether t is declared as in "type Stamp time.Time". Such
// a type has no field to store, and none of time.Time's methods.
func isTimeRenamed(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && t.ConvertibleTo(timeType)
}

// embeddedTime returns the time that a struct embeds, if that alone gave it its
// JSON. A struct with a JSON form of its own, such as a bare date, keeps that.
func embeddedTime(rv reflect.Value, asJSON []byte) (v Value, ok bool) {
	if rv.Kind() != reflect.Struct {
		return Null, false
	}
	field, found := rv.Type().FieldByName("Time")
	if !found || !field.Anonymous {
		return Null, false
	}
	inner, behindNil := rv.FieldByIndexErr(field.Index)
	inner = reflect.Indirect(inner)
	if behindNil != nil || !inner.IsValid() || inner.Type() != timeType {
		return Null, false
	}
	t, _ := reflect.TypeAssert[time.Time](inner)
	if own, err := t.MarshalJSON(); err != nil || !bytes.Equal(own, asJSON) {
		return Null, false
	}
	return Time(t), true
}

// refuseHiddenFields fails if a struct that is stored as its embedded time holds anything else.
func refuseHiddenFields(rv reflect.Value) error {
	for _, f := range layoutOf(rv.Type()).fields {
		field, behindNil := rv.FieldByIndexErr(f.index)
		if behindNil == nil && !field.IsZero() && !rv.Type().FieldByIndex(f.index).Anonymous {
			return fault.Invalid.Errorf("a %s is stored as the time that it embeds, which would lose its field %s; give the time a name", rv.Type(), f.name)
		}
	}
	return nil
}
