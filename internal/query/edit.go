package query

import (
	"slices"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// Action is what an [Edit] does to a field.
type Action uint8

// The actions.
const (
	Set Action = iota
	Unset
	Increment // an absent field or a null counts as 0
	Rename
)

// Edit changes one field of a document, in every member of the arrays on its way.
type Edit struct {
	Action Action
	Path   value.Path
	Value  value.Value
	To     value.Path // for Rename
}

// Validate refuses an edit that no document could take.
func (e Edit) Validate() error {
	switch {
	case e.Path.Overlaps(value.IDPath), e.Action == Rename && e.To.Overlaps(value.IDPath):
		return errIDChanges
	case e.Action == Increment && !e.Value.IsNumber():
		return fault.Invalid.Errorf("field %s can be incremented by a number, not by %s", e.Path, e.Value.Kind())
	}
	return nil
}

// expected returns the fields without which some of the edits would do nothing.
func expected(edits []Edit) (paths []value.Path) {
	for i, e := range edits {
		made := slices.ContainsFunc(edits[:i], func(earlier Edit) bool {
			return earlier.Path.Overlaps(e.Path) || earlier.Action == Rename && earlier.To.Overlaps(e.Path)
		})
		if (e.Action == Unset || e.Action == Rename) && !made {
			paths = append(paths, e.Path)
		}
	}
	return paths
}

// warnOfRenamed names the indexes that a rename leaves behind. A reference has one too.
func warnOfRenamed(c *collection.Collection, edits []Edit) {
	for _, e := range edits {
		for _, ix := range c.Indexes {
			if e.Action == Rename && !ix.Retired && slices.ContainsFunc(ix.Fields.Paths(), e.Path.Overlaps) {
				c.Tx.Warnf("the %s of %q stays on the old name, as does any reference or share; declare them again for %s", ix, c.Name, e.To)
			}
		}
	}
}

// Editing makes the edits in each document, in order.
func Editing(edits []Edit) Rewrite {
	return Rewrite{edits: edits, Of: func(doc value.Object) (value.Object, error) { return edited(doc, edits) }}
}

// Merged is [value.Merge] for a document, whose id stays even if after lacks it.
func Merged(stored, before, after value.Object) (value.Object, error) {
	id := collection.ID(stored)
	idBefore, idAfter := before.At(value.IDPath), after.At(value.IDPath)
	if !idAfter.IsNull() && !value.Identical(idBefore, idAfter) {
		return nil, fault.Invalid.Errorf("document %s: %w", id, errIDChanges)
	}
	merged, err := value.Merge(stored, before.Without(value.IDPath), after.Without(value.IDPath))
	if err != nil {
		return nil, fault.Invalid.Errorf("document %s: %w", id, err)
	}
	return merged, nil
}

var errIDChanges = fault.Invalid.Errorf("a document's _id cannot change; store a copy and delete the old one")

func edited(doc value.Object, edits []Edit) (value.Object, error) {
	id := collection.ID(doc)
	var err error
	for i := 0; i < len(edits) && err == nil; i++ {
		doc, err = edits[i].apply(doc)
	}
	if err == nil {
		err = doc.Validate()
	}
	if err != nil {
		return nil, fault.Invalid.Errorf("document %s: %w", id, err)
	}
	return doc, nil
}

func (e Edit) apply(doc value.Object) (value.Object, error) {
	switch e.Action {
	case Unset:
		return doc.Without(e.Path), nil
	case Increment:
		return doc.Put(e.Path, e.sum)
	case Rename:
		return doc.Rename(e.Path, e.To)
	}
	return doc.With(e.Path, e.Value)
}

func (e Edit) sum(old value.Value) (value.Value, error) {
	switch {
	case old.IsNull():
		return e.Value, nil
	case !old.IsNumber():
		return old, fault.Invalid.Errorf("field %s holds %s, which cannot be incremented", e.Path, old.Kind())
	case old.Kind() == value.KindFloat || e.Value.Kind() == value.KindFloat:
		return value.Float(old.Float() + e.Value.Float()), nil
	}
	total := old.Int() + e.Value.Int()
	if (total > old.Int()) != (e.Value.Int() > 0) {
		return old, fault.Invalid.Errorf("field %s would overflow 64 bits", e.Path)
	}
	return value.Int(total), nil
}
