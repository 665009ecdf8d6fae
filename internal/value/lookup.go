package value

import (
	"iter"
	"slices"
)

// Linked returns an id that carries the document which it refers to. A path
// leads through it into that document. To all else it is just the id.
func Linked(id Value, doc Object) Value {
	id.nested = &nested{fields: doc}
	return id
}

// A walker is a path on its way through a document.
type walker struct {
	path    Path
	taken   int // steps
	at      Value
	present bool
}

// walk follows a path to its end, or to the first array at which it fans out.
func (o Object) walk(p Path) walker {
	w := walker{path: p.in(o)}
	w.step(o)
	w.advance()
	return w
}

func (w *walker) step(o Object) {
	step := &w.path.Steps[w.taken]
	w.taken++
	w.at, w.present = o.Get(step.Name)
	for _, position := range step.Positions {
		items := w.at.Items()
		w.at, w.present = Null, false
		if position < len(items) {
			w.at, w.present = items[position], true
		}
	}
}

func (w *walker) done() bool { return w.taken == len(w.path.Steps) }

func (w *walker) advance() {
	for !w.done() && (w.at.kind != KindArray || w.path.format1) {
		w.step(w.at.Object())
	}
}

// enter returns the walker after it went on in one member of its array.
func (w walker) enter(member Value) walker {
	w.at = member
	w.advance()
	return w
}

// members returns those of the walker's array. An empty array is like an absent field.
func (w *walker) members() []Value {
	if len(w.at.Items()) == 0 {
		return []Value{Null}
	}
	return w.at.Items()
}

func (w *walker) value() Value {
	if w.path.Lower {
		return Lower(w.at)
	}
	return w.at
}

// each visits the walker at every end of its path, until visit returns false.
func (w walker) each(visit func(walker) bool) bool {
	if w.done() {
		return visit(w)
	}
	for _, member := range w.members() {
		if !w.enter(member).each(visit) {
			return false
		}
	}
	return true
}

// Lookup returns the value at a path, and whether it is present. If the path
// fans out, that is an array of the values that are present.
func (o Object) Lookup(path Path) (v Value, present bool) {
	w := o.walk(path)
	if w.done() {
		return w.value(), w.present
	}
	var found []Value
	w.each(func(end walker) bool {
		if end.present {
			found = append(found, end.value())
		}
		return true
	})
	if found == nil {
		return Null, false
	}
	return Array(found...), true
}

// At is [Object.Lookup] with null for an absent field.
func (o Object) At(path Path) Value {
	if len(path.Steps) == 1 && path.column == nil && !path.Lower && path.Steps[0].Positions == nil {
		v, _ := o.Get(path.Steps[0].Name) // the usual case, once for every row of a scan
		return v
	}
	v, _ := o.Lookup(path)
	return v
}

// Has reports whether a field is present, in any member of the arrays on the way.
func (o Object) Has(path Path) bool {
	return !o.walk(path).each(func(end walker) bool { return !end.present })
}

// FansOut reports whether any of the paths meets an array on its way.
func (o Object) FansOut(paths ...Path) bool {
	return slices.ContainsFunc(paths, func(p Path) bool {
		if !p.MayFanOut() {
			return false
		}
		w := o.walk(p)
		return !w.done()
	})
}

// Each returns the values that a path reaches. There is at least one, since a
// member that lacks the field gives null, and so does an empty array.
func (o Object) Each(path Path) iter.Seq[Value] {
	return func(yield func(Value) bool) {
		o.walk(path).each(func(end walker) bool { return yield(end.value()) })
	}
}

// SortValue returns what a document sorts by. Among several values that is the
// first in the term's direction, nulls aside.
func (o Object) SortValue(t Term) Value {
	if !t.Path.MayFanOut() {
		return o.At(t.Path)
	}
	first := Null
	for v := range o.Each(t.Path) {
		if !v.IsNull() && (first.IsNull() || (Compare(v, first) > 0) == t.Descending) {
			first = v
		}
	}
	return first
}

// Combinations returns each way to take one value for every path. Paths that
// go through the same array take theirs from the same member. The slice is
// valid only until the next.
func (o Object) Combinations(paths []Path) iter.Seq[[]Value] {
	return func(yield func([]Value) bool) {
		walkers := make([]walker, len(paths))
		for i, path := range paths {
			walkers[i] = o.walk(path)
		}
		combine(walkers, make([]Value, len(paths)), yield)
	}
}

func combine(walkers []walker, values []Value, yield func([]Value) bool) bool {
	first := slices.IndexFunc(walkers, func(w walker) bool { return !w.done() })
	if first < 0 {
		for i := range walkers {
			values[i] = walkers[i].value()
		}
		return yield(values)
	}
	leader := &walkers[first]
	array := leader.path.Steps[:leader.taken]
	next := slices.Clone(walkers)
	for _, member := range leader.members() {
		for i, w := range walkers {
			if !w.done() && slices.EqualFunc(w.path.Steps[:w.taken], array, Step.equal) {
				next[i] = w.enter(member)
			}
		}
		if !combine(next, values, yield) {
			return false
		}
	}
	return true
}
