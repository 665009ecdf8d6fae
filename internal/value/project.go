package value

import "slices"

// Project returns those of the paths that are present, in the order given. An
// array on the way keeps its members in their places, so each path reads in the
// result what it reads in o. A lower() becomes a field of that name.
//
// A share holds its rows so, and every writer must derive them alike. Project
// never looks into a [Linked] document, which only some writers would have at hand.
func (o Object) Project(paths []Path) Object {
	picked := make(Object, 0, len(paths))
	for _, path := range paths {
		path = path.in(o)
		if !path.Lower {
			picked, _ = projection{throughArrays: !path.format1}.object(picked, o, path.Steps)
		} else if v, present := o.Lookup(path); present {
			picked = picked.set(path.lowerName(), v)
		}
	}
	return picked
}

func (p Path) lowerName() string {
	if p.column != nil {
		return p.column.Steps[0].Name
	}
	return p.Heading()
}

// set gives a field a value in place, or appends it.
func (o Object) set(name string, v Value) Object {
	if i := o.index(name); i >= 0 {
		o[i].Value = v
		return o
	}
	return append(o, Field{name, v})
}

// A projection copies what one path names into what earlier paths have kept.
type projection struct{ throughArrays bool }

// object may change kept in place.
func (p projection) object(kept, from Object, steps []Step) (_ Object, found bool) {
	step := steps[0]
	source, present := from.Get(step.Name)
	if !present {
		return kept, false
	}
	earlier, _ := kept.Get(step.Name)
	v, found := p.value(earlier, source, step.Positions, steps[1:])
	if !found {
		return kept, false
	}
	return kept.set(step.Name, v), true
}

func (p projection) value(kept, from Value, positions []int, steps []Step) (_ Value, found bool) {
	switch {
	case len(positions) > 0:
		return p.member(kept, from, positions, steps)
	case len(steps) == 0:
		return from, true
	case from.kind == KindObject:
		fields, found := p.object(slices.Clone(kept.Object()), from.Object(), steps)
		return fields.Value(), found
	case from.kind == KindArray && p.throughArrays:
		return p.members(kept, from, steps), true
	}
	return Null, false
}

func (p projection) member(kept, from Value, positions []int, steps []Step) (_ Value, found bool) {
	at := positions[0]
	if at >= len(from.Items()) {
		return Null, false
	}
	items := padded(kept.Items(), at+1)
	items[at], found = p.value(items[at], from.Items()[at], positions[1:], steps)
	return Array(items...), found
}

// members leaves an empty object for one that lacks the field, and null for what is no object.
func (p projection) members(kept, from Value, steps []Step) Value {
	items := padded(kept.Items(), len(from.Items()))
	for i, member := range from.Items() {
		if v, found := p.value(items[i], member, nil, steps); found || member.kind == KindObject {
			items[i] = v
		}
	}
	return Array(items...)
}

// padded returns a copy of items with nulls added up to a length.
func padded(items []Value, length int) []Value {
	longer := make([]Value, max(length, len(items)))
	copy(longer, items)
	return longer
}
