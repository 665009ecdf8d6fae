package catalog

import (
	"slices"

	"github.com/zdb/zdb/internal/value"
)

// Reference declares that a field holds the id of a document in the target
// collection, or an array of such ids. It may lie in the members of an array
// itself. Some index starts with that field.
type Reference struct {
	Path     value.Path `cbor:"1,keyasint"`
	Target   string     `cbor:"2,keyasint"`
	OnDelete OnDelete   `cbor:"3,keyasint,omitempty"`
}

func (ref Reference) String() string { return "reference in field " + ref.Path.String() }

// OnDelete says what deleting a document does to those that refer to it.
type OnDelete uint8

// The choices are stored, so they keep their numbers.
const (
	Refuse OnDelete = iota
	Cascade
	Unset
)

// IDs returns what doc holds in the reference's field, without nulls.
func (ref Reference) IDs(doc value.Object) (ids []value.Value) {
	for held := range doc.Each(ref.Path) {
		if held.Kind() == value.KindArray {
			ids = append(ids, held.Items()...)
		} else {
			ids = append(ids, held)
		}
	}
	return slices.DeleteFunc(ids, value.Value.IsNull)
}

// MapIDs returns a copy of doc with what change makes of each thing that the
// reference's field holds. Unless keep is set, the field or the member is removed.
func (ref Reference) MapIDs(doc value.Object, change func(id value.Value) (v value.Value, keep bool)) value.Object {
	return doc.Map(ref.Path, func(held value.Value) (value.Value, bool) {
		if held.Kind() != value.KindArray {
			return change(held)
		}
		items := make([]value.Value, 0, len(held.Items()))
		for _, item := range held.Items() {
			if v, keep := change(item); keep {
				items = append(items, v)
			}
		}
		return value.Array(items...), true
	})
}

// Beyond returns the rest of each path that leads through the reference.
func (ref Reference) Beyond(paths []value.Path) (rests []value.Path) {
	for _, path := range paths {
		if rest, ok := path.Beyond(ref.Path); ok {
			rests = append(rests, rest)
		}
		column, _ := path.Column()
		if rest, ok := column.Beyond(ref.Path); ok {
			rests = append(rests, rest)
		}
	}
	return rests
}

// Followed returns the references that any of the paths lead through.
func (c *Collection) Followed(paths []value.Path) (refs []Reference) {
	for _, ref := range c.References {
		if ref.Beyond(paths) != nil {
			refs = append(refs, ref)
		}
	}
	return refs
}

// ReferencesTo returns the references whose target is the named collection.
func (c *Collection) ReferencesTo(target string) []Reference {
	return slices.DeleteFunc(slices.Clone(c.References), func(ref Reference) bool { return ref.Target != target })
}

// IndexedPaths returns the fields of the indexes.
func IndexedPaths(indexes []*Index) (paths []value.Path) {
	for _, ix := range indexes {
		paths = append(paths, ix.Fields.Paths()...)
	}
	return paths
}
