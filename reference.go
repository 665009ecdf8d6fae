package zdb

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// A Reference declares that a field holds the id of a document in a collection,
// or an array of such ids, or null. The field may lie in the members of an array,
// as in "items.product". A write that would break it fails with
// [ErrReference]. Queries and indexes can then reach through the field, as in
// "author.country", and [Query.Include] fetches the documents.
//
// In a struct, the field may be an id or the related struct itself. Only its _id
// is stored, and only its _id is set unless the query includes it.
type Reference struct {
	Field      string   `json:"field"`
	Collection string   `json:"collection"`
	OnDelete   OnDelete `json:"on_delete"`
}

// OnDelete says what deleting a document does to those that refer to it.
type OnDelete string

// The choices. The empty one is Refuse.
const (
	Refuse     OnDelete = "refuse"  // the deletion fails
	Cascade    OnDelete = "cascade" // they are deleted too
	UnsetField OnDelete = "unset"   // they lose the field, or that member of the array
)

var onDeletes = []OnDelete{catalog.Refuse: Refuse, catalog.Cascade: Cascade, catalog.Unset: UnsetField}

// AddReference declares a reference, or changes its OnDelete. It checks the
// documents that are there, and adds an index on the field if none starts with
// it. Its scope must be a DB.
func (c *CollectionOf[T]) AddReference(ctx context.Context, ref Reference) error {
	onDelete := slices.Index(onDeletes, cmp.Or(ref.OnDelete, Refuse))
	if onDelete < 0 {
		return fault.Invalid.Errorf("on a deletion a reference can refuse, cascade or unset, not %q", ref.OnDelete)
	}
	return c.alterReference(ref.Field, func(db *txn.DB, path value.Path) error {
		return collection.AddReference(ctx, db, c.name, catalog.Reference{Path: path, Target: ref.Collection, OnDelete: catalog.OnDelete(onDelete)})
	})
}

// DropReference makes a field an ordinary one again. Its index stays. Its scope must be a DB.
func (c *CollectionOf[T]) DropReference(ctx context.Context, field string) error {
	return c.alterReference(field, func(db *txn.DB, path value.Path) error { return collection.DropReference(ctx, db, c.name, path) })
}

func (c *CollectionOf[T]) alterReference(field string, alter func(*txn.DB, value.Path) error) error {
	path, err := value.ParsePath(field)
	if err != nil {
		return err
	}
	db, err := c.scope.whole()
	if err != nil {
		return err
	}
	return alter(db, path)
}

// References returns the references that the collection's fields hold.
func (c *CollectionOf[T]) References(ctx context.Context) ([]Reference, error) {
	return defined(ctx, c.scope, c.name, func(def *collection.Collection) []Reference {
		refs := make([]Reference, len(def.References))
		for i, ref := range def.References {
			refs[i] = Reference{ref.Path.String(), ref.Target, onDeletes[ref.OnDelete]}
		}
		return refs
	})
}

// A Referrer is a document that refers to another, and the field in which it does.
type Referrer struct {
	Collection string `json:"collection"`
	Field      string `json:"field"`
	ID         ID     `json:"_id"`
}

// Referrers lists the documents, of any collection, that refer to the one with
// this id. An error is the last thing that it yields.
func (c *CollectionOf[T]) Referrers(ctx context.Context, id any) iter.Seq2[Referrer, error] {
	return func(yield func(Referrer, error) bool) {
		ended := errors.New("the loop has ended")
		key, err := idOf(id)
		if err == nil {
			err = c.scope.view(ctx, func(tx *txn.Tx) error {
				return collection.Referrers(ctx, tx, c.name, key, func(from string, field value.Path, id value.Value) error {
					if err := tx.Confirm(ctx); err != nil || yield(Referrer{from, field.String(), ID{id}}, nil) {
						return err
					}
					return ended
				})
			})
		}
		if err != nil && !errors.Is(err, ended) {
			yield(Referrer{}, err)
		}
	}
}
