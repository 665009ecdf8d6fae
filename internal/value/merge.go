package value

import (
	"maps"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// Merge returns stored with the changes that lead from before to after. before
// is what a Go type made of stored. It may lack fields, add zero ones, reorder
// them or write a value in another way, and none of that is a change.
//
// What the type lacks stays where it belongs. If the changes leave open where
// that is, Merge fails rather than lose it or give it to another member of an array.
func Merge(stored, before, after Object) (Object, error) {
	merged := slices.Clone(stored)
	for _, f := range before {
		i := stored.indexFor(f.Name, before)
		if i < 0 || after.index(f.Name) >= 0 {
			continue
		}
		// A struct that omits zero values may have been emptied, and not removed.
		if name, lacks := unread(stored[i].Value, f.Value); lacks && f.Value.kind == KindObject {
			return nil, inField(f.Name, errUnread(name))
		}
		merged = merged.Without(NewPath(stored[i].Name))
	}
	for _, f := range after {
		old, known := before.Get(f.Name)
		i := stored.indexFor(f.Name, before)
		switch {
		case known && Identical(old, f.Value):
		case i < 0:
			merged = merged.set(f.Name, f.Value)
		default:
			v, err := mergeValue(stored[i].Value, old, f.Value)
			if err != nil {
				return nil, inField(f.Name, err)
			}
			merged = merged.set(stored[i].Name, v)
		}
	}
	return merged, nil
}

func errUnread(name string) error {
	return fault.Invalid.Errorf("it holds a field %q that the Go type lacks, and the change leaves open what becomes of that; add it to the type, or use a Document or edits", name)
}

// indexFor returns the place of the field that a Go type takes for name. A struct ignores case.
func (o Object) indexFor(name string, read Object) int {
	if i := o.index(name); i >= 0 {
		return i
	}
	return slices.IndexFunc(o, func(f Field) bool { return strings.EqualFold(f.Name, name) && read.index(f.Name) < 0 })
}

// unread returns the name of some field in stored, at any depth, that is not in what was read of it.
func unread(stored, read Value) (name string, found bool) {
	if stored.kind != read.kind {
		return "", false
	}
	for i, item := range stored.Items()[:min(len(stored.Items()), len(read.Items()))] {
		if name, found := unread(item, read.Items()[i]); found {
			return name, true
		}
	}
	for _, f := range stored.Object() {
		i := read.Object().indexFor(f.Name, stored.Object())
		if i < 0 && !f.Value.IsNull() {
			return f.Name, true
		}
		if i < 0 {
			continue
		}
		if name, found := unread(f.Value, read.Object()[i].Value); found {
			return name, true
		}
	}
	return "", false
}

func mergeValue(stored, before, after Value) (Value, error) {
	switch {
	case stored.kind != after.kind:
	case stored.kind == KindObject:
		merged, err := Merge(stored.Object(), before.Object(), after.Object())
		return merged.Value(), err
	case stored.kind == KindArray && len(stored.Items()) == len(before.Items()):
		merged, err := mergeItems(stored.Items(), before.Items(), after.Items())
		return Array(merged...), err
	}
	return after, nil
}

// mergeItems finds each member that did not change, wherever it moved. A member
// has no identity besides its content, so one that changed cannot be told from
// one that was removed while another was added.
func mergeItems(stored, before, after []Value) ([]Value, error) {
	if len(after) >= len(before) && slices.EqualFunc(before, after[:len(before)], Identical) {
		return slices.Concat(stored, after[len(before):]), nil
	}
	content := func(v Value) string { return string(appendStoredValue(nil, &v)) }
	unmatched := map[string][]int{} // the places in before, by what they hold
	for i, member := range before {
		twins := unmatched[content(member)]
		if len(twins) > 0 && !Identical(stored[i], stored[twins[0]]) {
			if err := requireRead(stored, before, []int{twins[0], i}); err != nil {
				return nil, err
			}
		}
		unmatched[content(member)] = append(twins, i)
	}
	merged := slices.Clone(after)
	anyNew := false
	for i, member := range after {
		places := unmatched[content(member)]
		if len(places) == 0 {
			anyNew = true
			continue
		}
		merged[i] = stored[places[0]]
		unmatched[content(member)] = places[1:]
	}
	if !anyNew {
		return merged, nil
	}
	gone := slices.Concat(slices.Collect(maps.Values(unmatched))...)
	slices.Sort(gone)
	return merged, requireRead(stored, before, gone)
}

// requireRead fails if one of these members holds more than was read of it.
func requireRead(stored, before []Value, places []int) error {
	for _, i := range places {
		if name, lacks := unread(stored[i], before[i]); lacks {
			return errUnread(name)
		}
	}
	return nil
}
