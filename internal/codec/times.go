package codec

import (
	"errors"
	"reflect"
	"sync"
	"time"
)

var errYear = errors.New("a time lies outside the years 0 to 9999")

// checkTimes fails if a value has a time that the encoder would refuse. A time is
// read with any offset and written in UTC, where its year may be out of range. One
// that came as a number can be anything.
func checkTimes(v reflect.Value) error {
	if !hasTimes(v.Type()) {
		return nil
	}
	switch v.Kind() {
	case reflect.Pointer:
		if !v.IsNil() {
			return checkTimes(v.Elem())
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			if err := checkTimes(v.Index(i)); err != nil {
				return err
			}
		}
	case reflect.Map:
		for _, value := range v.Seq2() {
			if err := checkTimes(value); err != nil {
				return err
			}
		}
	case reflect.Struct:
		return checkFields(v)
	}
	return nil
}

func checkFields(v reflect.Value) error {
	if v.Type() == timeType {
		t, _ := reflect.TypeAssert[time.Time](v)
		if year := t.UTC().Year(); year < 0 || year > 9999 {
			return errYear
		}
		return nil
	}
	for field, value := range v.Fields() {
		if !isEncoded(field) {
			continue
		}
		if err := checkTimes(value); err != nil {
			return err
		}
	}
	return nil
}

func isEncoded(field reflect.StructField) bool {
	return (field.IsExported() || field.Anonymous) && field.Tag.Get("cbor") != "-"
}

var (
	timeType = reflect.TypeFor[time.Time]()
	timed    sync.Map // for each reflect.Type, whether it has times
)

func hasTimes(t reflect.Type) bool {
	known, found := timed.Load(t)
	if !found {
		known, _ = timed.LoadOrStore(t, reachesTime(t, map[reflect.Type]bool{}))
	}
	return known.(bool)
}

func reachesTime(t reflect.Type, seen map[reflect.Type]bool) bool {
	if t == timeType || seen[t] {
		return t == timeType
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return reachesTime(t.Elem(), seen)
	case reflect.Struct:
		for field := range t.Fields() {
			if isEncoded(field) && reachesTime(field.Type, seen) {
				return true
			}
		}
	}
	return false
}
