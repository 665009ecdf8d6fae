package catalog

import (
	"slices"

	"github.com/zdb/zdb/internal/value"
)

// Reference declares that a field holds the id of a document in the target
// collection, or an array of such ids. Some index starts with that field.
type Reference struct {
	Path     value.Path `cbor:"1,keyasint"`
	Target   string     `cbor:"2,keyasint"`
	OnDelete OnDelete   `cbor:"3,keyasint,omitempty"`
}

// OnDelete says what deleting a document does to those that refer to it.
type OnDelete uint8

// The choices are stored, so they keep their numbers.
const (
	Refuse OnDelete = iota
	Cascade
	Unset
)

// IDs returns what doc holds in the reference's field, without nulls.
func (ref Reference) IDs(doc value.Object) []value.Value {
	ids := []value.Value{doc.At(ref.Path)}
	if ids[0].Kind() == value.KindArray {
		ids = slices.Clone(ids[0].Items())
	}
	return slices.DeleteFunc(ids, value.Value.IsNull)
}

// Beyond returns the rest of each path that leads through the reference.
func (ref Reference) Beyond(paths []value.Path) (rests []value.Path) {
	for _, path := range paths {
		if len(path) > len(ref.Path) && path.HasPrefix(ref.Path) {
			rests = append(rests, path[len(ref.Path):])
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
