package zdb

import (
	"context"
	"errors"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// The rules that a write can break, for [errors.Is]. Such a write stores
// nothing, and a transaction can go on after it.
var (
	// ErrDuplicate is an id, or a value in a unique index, that is taken. See [DuplicateError].
	ErrDuplicate = collection.ErrDuplicate
	// ErrReference is a write that would leave a [Reference] without its document.
	ErrReference = collection.ErrReference
)

// A CollectionOf reads and writes the documents of one collection as values of
// type T. It holds no state, and is as safe for concurrent use as its scope.
type CollectionOf[T any] struct {
	scope Scope
	name  string
}

// Collection returns the collection of that name in a [*DB] or a [*Tx]. It is
// made by its first write, and reads as empty until then.
//
// T is a struct, a map, a pointer to one, or [Document]. It is converted as by
// encoding/json, tags and methods included, but integers, times and bytes keep
// their types. The field named _id holds the id.
func Collection[T any](scope Scope, name string) *CollectionOf[T] {
	return &CollectionOf[T]{scope, name}
}

// Collections returns the names of the collections, in order.
func Collections(ctx context.Context, scope Scope) ([]string, error) {
	return viewed(ctx, scope, func(tx *txn.Tx) ([]string, error) {
		all, err := collection.List(ctx, tx)
		names := make([]string, len(all))
		for i, c := range all {
			names[i] = c.Name
		}
		return names, err
	})
}

// viewed returns the result of a read, and updated that of a write.
func viewed[R any](ctx context.Context, scope Scope, op func(*txn.Tx) (R, error)) (R, error) {
	return resultOf(ctx, scope.view, op)
}

func updated[R any](ctx context.Context, scope Scope, op func(*txn.Tx) (R, error)) (R, error) {
	return resultOf(ctx, scope.update, op)
}

func resultOf[R any](ctx context.Context, run func(context.Context, func(*txn.Tx) error) error, op func(*txn.Tx) (R, error)) (R, error) {
	var result, none R
	err := run(ctx, func(tx *txn.Tx) (err error) {
		result, err = op(tx)
		return err
	})
	if err != nil {
		return none, err
	}
	return result, nil
}

// defined returns something about the collection's definition.
func defined[R any](ctx context.Context, scope Scope, name string, get func(*collection.Collection) R) (R, error) {
	return viewed(ctx, scope, func(tx *txn.Tx) (result R, err error) {
		c, err := collection.Open(ctx, tx, name)
		if err == nil {
			result = get(c)
		}
		return result, err
	})
}

// Name returns the collection's name.
func (c *CollectionOf[T]) Name() string { return c.name }

// Exists reports whether the collection was ever written to, and not dropped since.
func (c *CollectionOf[T]) Exists(ctx context.Context) (bool, error) {
	return defined(ctx, c.scope, c.name, (*collection.Collection).Exists)
}

// Drop deletes the collection with its documents and indexes. It fails with
// [ErrReference] if another collection has a reference to it. Its scope must be a DB.
func (c *CollectionOf[T]) Drop(ctx context.Context) error {
	db, err := c.scope.whole()
	if err != nil {
		return err
	}
	return collection.Drop(ctx, db, c.name)
}

// Put stores a document, in place of any with the same id, and returns its id.
// If _id is absent or null, or is a struct's empty string, an id is generated:
// 16 characters that sort by time.
//
// With [ErrUnconfirmed] it returns the id too, as do Insert and PutMany.
func (c *CollectionOf[T]) Put(ctx context.Context, doc T) (ID, error) {
	return only(c.put(ctx, []T{doc}, collection.Replace))
}

// Insert is [CollectionOf.Put], but fails with [ErrDuplicate] if the id is taken.
func (c *CollectionOf[T]) Insert(ctx context.Context, doc T) (ID, error) {
	return only(c.put(ctx, []T{doc}, collection.Insert))
}

// PutMany is [CollectionOf.Put] for several documents: all or none, in as few
// round trips as one. For more than fit in memory, see [CollectionOf.Load].
func (c *CollectionOf[T]) PutMany(ctx context.Context, docs []T) ([]ID, error) {
	return c.put(ctx, docs, collection.Replace)
}

func only(ids []ID, err error) (ID, error) {
	if len(ids) == 0 {
		return ID{}, err
	}
	return ids[0], err
}

func (c *CollectionOf[T]) put(ctx context.Context, docs []T, mode collection.Mode) (_ []ID, err error) {
	objects := make([]value.Object, len(docs))
	for i, doc := range docs {
		if objects[i], err = encode(doc); err != nil {
			return nil, err
		}
	}
	var stored []value.Value
	err = c.scope.update(ctx, func(tx *txn.Tx) (err error) {
		stored, err = collection.Put(ctx, tx, c.name, objects, mode)
		return err
	})
	if err != nil && !errors.Is(err, ErrUnconfirmed) {
		return nil, err
	}
	ids := make([]ID, len(stored))
	for i, id := range stored {
		ids[i] = ID{id}
	}
	return ids, err
}

// Get returns the document with this id, or fails with [ErrNotFound].
func (c *CollectionOf[T]) Get(ctx context.Context, id any) (doc T, err error) {
	key, err := idOf(id)
	if err != nil {
		return doc, err
	}
	return viewed(ctx, c.scope, func(tx *txn.Tx) (T, error) {
		_, found, err := c.getOne(ctx, tx, key)
		if err != nil {
			return doc, err
		}
		return decode[T](found)
	})
}

func (c *CollectionOf[T]) getOne(ctx context.Context, tx *txn.Tx, id value.Value) (*collection.Collection, value.Object, error) {
	opened, found, err := collection.Get(ctx, tx, c.name, []value.Value{id})
	if err != nil {
		return nil, nil, err
	}
	if found[0] == nil {
		return nil, nil, fault.NotFound.Errorf("collection %q has no document with _id %s", c.name, id)
	}
	return opened, found[0], nil
}

// GetMany returns a document for each id, or nil where there is none, in as few
// round trips as one. An argument may also be a slice of ids.
func (c *CollectionOf[T]) GetMany(ctx context.Context, ids ...any) ([]*T, error) {
	keys, err := idsOf(ids)
	if err != nil {
		return nil, err
	}
	return viewed(ctx, c.scope, func(tx *txn.Tx) ([]*T, error) {
		_, found, err := collection.Get(ctx, tx, c.name, keys)
		docs := make([]*T, len(found))
		for i := 0; i < len(found) && err == nil; i++ {
			if found[i] != nil {
				docs[i] = new(T)
				*docs[i], err = decode[T](found[i])
			}
		}
		return docs, err
	})
}

// Delete deletes the documents with these ids, all or none, and returns how many
// there were. An argument may also be a slice of ids.
func (c *CollectionOf[T]) Delete(ctx context.Context, ids ...any) (int64, error) {
	keys, err := idsOf(ids)
	if err != nil {
		return 0, err
	}
	return updated(ctx, c.scope, func(tx *txn.Tx) (int64, error) { return collection.Delete(ctx, tx, c.name, keys) })
}
