package value

import (
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// Put returns a copy of o with what update returns in each place that path
// names. An absent field comes to update as null. Put makes the objects that
// are missing on the way, but no array and no member of one.
func (o Object) Put(path Path, update func(old Value) (Value, error)) (Object, error) {
	e := editor{creates: true, change: func(old Value) (Value, bool, error) {
		v, err := update(old)
		return v, true, err
	}}
	return e.edit(o, path)
}

// With is [Object.Put] with the same value in each place.
func (o Object) With(path Path, v Value) (Object, error) {
	return o.Put(path, func(Value) (Value, error) { return v, nil })
}

// Map returns a copy of o with what change returns in each place where the
// field is present. Unless keep is set, the field or the member is removed.
func (o Object) Map(path Path, change func(old Value) (v Value, keep bool)) Object {
	e := editor{change: func(old Value) (Value, bool, error) {
		v, keep := change(old)
		return v, keep, nil
	}}
	changed, _ := e.edit(o, path) // only creating can fail
	return changed
}

// Without returns a copy of o without the field at path.
func (o Object) Without(path Path) Object {
	return o.Map(path, func(Value) (Value, bool) { return Null, false })
}

// An editor makes one change in each place that a path names. It copies what
// lies on the way, and leaves the document as it was.
type editor struct {
	change        func(old Value) (v Value, keep bool, err error)
	creates       bool
	throughArrays bool
}

func (e editor) edit(o Object, path Path) (Object, error) {
	path = path.toEdit(o)
	e.throughArrays = !path.format1
	return e.object(o, path.Steps)
}

// toEdit returns what p means as the place of an edit. No edit can go into a
// lower(), and a table with a column tags[0] may lack tags[1] in some rows.
func (p Path) toEdit(o Object) Path {
	if p.column == nil {
		return p
	}
	isSibling := func(f Field) bool { return strings.HasPrefix(f.Name, p.Steps[0].Name+"[") }
	if p.Lower || (o.index(p.Steps[0].Name) < 0 && slices.ContainsFunc(o, isSibling)) {
		return *p.column
	}
	return p.in(o)
}

func (e editor) object(o Object, steps []Step) (Object, error) {
	step := steps[0]
	old, present := o.Get(step.Name)
	if !present && !e.creates {
		return o, nil
	}
	v, keep, err := e.value(step.Name, old, step.Positions, steps[1:])
	switch {
	case err != nil:
		return nil, err
	case keep:
		return slices.Clone(o).set(step.Name, v), nil
	}
	i := o.index(step.Name)
	return slices.Concat(o[:i], o[i+1:]), nil
}

func (e editor) value(name string, v Value, positions []int, steps []Step) (_ Value, keep bool, err error) {
	switch {
	case len(positions) > 0:
		v, err = e.member(name, v, positions, steps)
		return v, true, err
	case len(steps) == 0:
		return e.change(v)
	case v.kind == KindObject || (v.kind == KindNull && e.creates):
		o, err := e.object(v.Object(), steps)
		return o.Value(), true, err
	case v.kind == KindArray && e.throughArrays:
		v, err = e.members(name, v, steps)
		return v, true, err
	case e.creates:
		return v, true, fault.Invalid.Errorf("field %q holds %s, not an object", name, v.kind)
	}
	return v, true, nil
}

func (e editor) member(name string, array Value, positions []int, steps []Step) (Value, error) {
	at := positions[0]
	switch {
	case at < len(array.Items()):
	case !e.creates:
		return array, nil
	case array.kind == KindArray:
		return array, fault.Invalid.Errorf("the array in field %q has no member [%d]; set the whole array to make it longer", name, at)
	default:
		return array, fault.Invalid.Errorf("field %q holds %s, not an array; if the brackets are part of a name, put the name in double quotes", name, array.kind)
	}
	v, keep, err := e.value(name, array.Items()[at], positions[1:], steps)
	items := slices.Clone(array.Items())
	items[at] = v
	if !keep {
		items = slices.Delete(items, at, at+1)
	}
	return Array(items...), err
}

// members passes over a null member, which has no fields to edit.
func (e editor) members(name string, array Value, steps []Step) (_ Value, err error) {
	items := slices.Clone(array.Items())
	for i, member := range items {
		if member.IsNull() {
			continue
		}
		if items[i], _, err = e.value(name, member, nil, steps); err != nil {
			return array, err
		}
	}
	return Array(items...), nil
}

// Rename returns a copy of o in which a field has moved. Where both paths go
// through an array, it moves within each member. It never overwrites a value.
func (o Object) Rename(from, to Path) (Object, error) {
	from = from.toEdit(o).withoutColumn()
	to = to.toEdit(o).withoutColumn()
	if from.endsInMember() || to.endsInMember() {
		return nil, fault.Invalid.Errorf("a member of an array has no name to change; set the whole array, or put a column's name in double quotes")
	}
	shared := 0
	for shared < min(len(from.Steps), len(to.Steps))-1 && from.Steps[shared].equal(to.Steps[shared]) {
		shared++
	}
	r := renaming{from: Path{Steps: from.Steps[shared:]}, to: Path{Steps: to.Steps[shared:]}}
	if shared == 0 {
		return r.object(o)
	}
	return editor{change: r.within}.edit(o, Path{Steps: from.Steps[:shared]})
}

func (p Path) endsInMember() bool { return len(p.Steps[len(p.Steps)-1].Positions) > 0 }

// A renaming has its paths from the innermost object that holds both fields.
type renaming struct{ from, to Path }

func (r renaming) within(v Value) (_ Value, keep bool, err error) {
	switch v.kind {
	case KindObject:
		o, err := r.object(v.Object())
		return o.Value(), true, err
	case KindArray:
		items := slices.Clone(v.Items())
		for i := 0; i < len(items) && err == nil; i++ {
			items[i], _, err = r.within(items[i])
		}
		return Array(items...), true, err
	}
	return v, true, nil
}

func (r renaming) object(o Object) (Object, error) {
	v, present := o.Lookup(r.from)
	if !present {
		return o, nil
	}
	rest := o.Without(r.from)
	switch {
	case o.FansOut(r.from) || rest.FansOut(r.to):
		return nil, fault.Invalid.Errorf("field %s cannot move to %s, since only one of them lies in an array; name one member, as in items[0].sku", r.from, r.to)
	case !rest.At(r.to).IsNull():
		return nil, fault.Invalid.Errorf("field %s cannot move to %s, which holds a value already; unset that first", r.from, r.to)
	case len(r.from.Steps) > 1 || len(r.to.Steps) > 1 || !r.from.OnlyNames() || !r.to.OnlyNames():
		return rest.With(r.to, v)
	}
	if r.from.Equal(r.to) {
		return o, nil
	}
	renamed := slices.Clone(o.Without(r.to)) // it keeps its place among the fields
	renamed[renamed.index(r.from.Steps[0].Name)].Name = r.to.Steps[0].Name
	return renamed, nil
}
