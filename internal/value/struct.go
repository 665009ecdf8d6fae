package value

import (
	"reflect"
	"slices"
	"strings"
	"sync"
)

// structField is a field of a Go struct, as encoding/json would see it.
type structField struct {
	name                        string
	index                       []int
	tagged                      bool
	omitEmpty, omitZero, quoted bool
}

type structLayout struct {
	fields []structField
	byName map[string]*structField
}

// lookup prefers the exact name, and like encoding/json accepts another case.
func (l *structLayout) lookup(name string) *structField {
	if f, ok := l.byName[name]; ok {
		return f
	}
	for i := range l.fields {
		if strings.EqualFold(l.fields[i].name, name) {
			return &l.fields[i]
		}
	}
	return nil
}

var layouts sync.Map // reflect.Type to *structLayout

func layoutOf(t reflect.Type) *structLayout {
	if l, ok := layouts.Load(t); ok {
		return l.(*structLayout)
	}
	all := structFields(t, nil, nil)
	l := &structLayout{byName: map[string]*structField{}}
	for i, f := range all {
		if dominates(all, i) {
			l.fields = append(l.fields, f)
		}
	}
	for i := range l.fields {
		l.byName[l.fields[i].name] = &l.fields[i]
	}
	layouts.Store(t, l)
	return l
}

// dominates applies Go's rule for embedded fields of one name: the shallowest
// wins, then one with a tag, and a tie hides all.
func dominates(all []structField, i int) bool {
	f := all[i]
	for j, rival := range all {
		if j == i || rival.name != f.name || len(rival.index) > len(f.index) {
			continue
		}
		if len(rival.index) < len(f.index) || rival.tagged || !f.tagged {
			return false
		}
	}
	return true
}

func structFields(t reflect.Type, index []int, embedding []reflect.Type) (fields []structField) {
	if slices.Contains(embedding, t) {
		return nil
	}
	for i := range t.NumField() {
		sf := t.Field(i)
		tag := sf.Tag.Get("json")
		options := strings.Split(tag, ",")
		name, options := options[0], options[1:]
		inner := sf.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		at := append(slices.Clip(index), i)
		switch {
		case tag == "-":
		case sf.Anonymous && name == "" && inner.Kind() == reflect.Struct && inner != timeType:
			fields = append(fields, structFields(inner, at, append(embedding, t))...)
		case sf.IsExported():
			f := structField{name: name, index: at, tagged: name != ""}
			if !f.tagged {
				f.name = sf.Name
			}
			f.omitEmpty, f.omitZero = slices.Contains(options, "omitempty"), slices.Contains(options, "omitzero")
			f.quoted = slices.Contains(options, "string") && inner.Kind() <= reflect.Float64
			fields = append(fields, f)
		}
	}
	return fields
}

func (f *structField) omits(v reflect.Value) bool {
	if f.omitZero {
		if v.IsZero() {
			return true
		}
		if z, ok := reflect.TypeAssert[interface{ IsZero() bool }](v); ok && z.IsZero() {
			return true
		}
	}
	switch v.Kind() {
	case reflect.Array, reflect.Map, reflect.Slice, reflect.String:
		return f.omitEmpty && v.Len() == 0
	case reflect.Struct:
		return false
	default:
		return f.omitEmpty && v.IsZero()
	}
}
