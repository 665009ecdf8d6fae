package value

import (
	"slices"
	"strings"
)

// Merge returns stored with the changes that lead from before to after. before
// is what a Go type made of stored. It may lack fields, add zero ones, reorder
// them or write a value in another way, and none of that is a change.
func Merge(stored, before, after Object) Object {
	merged := slices.Clone(stored)
	for _, f := range before {
		if i := stored.indexFor(f.Name, before); i >= 0 && after.index(f.Name) < 0 {
			merged = merged.Without(NewPath(stored[i].Name))
		}
	}
	for _, f := range after {
		old, known := before.Get(f.Name)
		i := stored.indexFor(f.Name, before)
		switch {
		case known && Identical(old, f.Value):
		case i >= 0:
			merged = merged.set(stored[i].Name, mergeValue(stored[i].Value, old, f.Value))
		default:
			merged = merged.set(f.Name, f.Value)
		}
	}
	return merged
}

// indexFor returns the place of the field that a Go type read as name. A struct ignores case.
func (o Object) indexFor(name string, read Object) int {
	if i := o.index(name); i >= 0 || read.index(name) < 0 {
		return i
	}
	return slices.IndexFunc(o, func(f Field) bool { return strings.EqualFold(f.Name, name) && read.index(f.Name) < 0 })
}

func mergeValue(stored, before, after Value) Value {
	switch {
	case stored.kind != before.kind || stored.kind != after.kind:
		return after
	case stored.kind == KindObject:
		return Merge(stored.Object(), before.Object(), after.Object()).Value()
	case stored.kind == KindArray && len(stored.Items()) == len(before.Items()):
		return Array(mergeItems(stored.Items(), before.Items(), after.Items())...)
	}
	return after
}

// mergeItems finds each member that did not change, wherever it moved. If the
// array kept its length, a changed member is taken for the one that was in its place.
func mergeItems(stored, before, after []Value) []Value {
	unused := map[string][]int{} // the places in before, by what they hold
	for i := range before {
		key := string(appendStoredValue(nil, &before[i]))
		unused[key] = append(unused[key], i)
	}
	merged := slices.Clone(after)
	taken := make([]bool, len(before))
	var changed []int
	inPlace := func(i int) bool { return len(after) == len(before) && Identical(before[i], after[i]) }
	for i := range after {
		if inPlace(i) {
			merged[i] = stored[i]
			taken[i] = true
		}
	}
	for i := range after {
		if inPlace(i) {
			continue
		}
		key := string(appendStoredValue(nil, &after[i]))
		places := unused[key]
		for len(places) > 0 && taken[places[0]] {
			places = places[1:]
		}
		unused[key] = places
		if len(places) == 0 {
			changed = append(changed, i)
			continue
		}
		merged[i] = stored[places[0]]
		taken[places[0]] = true
	}
	for _, i := range changed {
		if len(after) == len(before) && !taken[i] {
			merged[i] = mergeValue(stored[i], before[i], after[i])
		}
	}
	return merged
}
