package zdb

import (
	"context"

	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/txn"
)

// Update edits one document atomically, and returns it as it then is. It fails
// with [ErrNotFound] if there is none. Fields that T lacks are kept.
func (c *CollectionOf[T]) Update(ctx context.Context, id any, edits ...Edit) (none T, err error) {
	rewrite, err := editing(edits)
	if err != nil {
		return none, err
	}
	return c.rewriteOne(ctx, id, rewrite)
}

// UpdateFunc is [CollectionOf.Update] with a function that changes the document.
// If that fails, nothing is stored. It may run again when another commit gets in
// between, so it must have no other effects.
//
// Only what the function alters is stored, so fields that T lacks are kept. To
// change a member of an array, T must have all its fields, or the call fails.
func (c *CollectionOf[T]) UpdateFunc(ctx context.Context, id any, change func(doc *T) error) (T, error) {
	return c.rewriteOne(ctx, id, calling(change))
}

func (c *CollectionOf[T]) rewriteOne(ctx context.Context, id any, rewrite query.Rewrite) (none T, err error) {
	key, err := idOf(id)
	if err != nil {
		return none, err
	}
	return updated(ctx, c.scope, func(tx *txn.Tx) (T, error) {
		opened, old, err := c.getOne(ctx, tx, key)
		if err != nil {
			return none, err
		}
		doc, err := query.ChangeOne(ctx, opened, old, rewrite)
		if err != nil {
			return none, err
		}
		return decode[T](doc)
	})
}

// UpdateWhere edits every document that Find would yield, all or none, and
// returns their number. On a DB it needs bounded memory, however many they are.
func (c *CollectionOf[T]) UpdateWhere(ctx context.Context, q Query, edits ...Edit) (int64, error) {
	rewrite, err := editing(edits)
	return c.rewriteWhere(ctx, q.failing(err), rewrite)
}

// UpdateWhereFunc is [CollectionOf.UpdateFunc] for every document that Find would
// yield, all or none, and returns their number. It is the way to migrate a
// collection: it sees each document as it is at the commit, while others write.
func (c *CollectionOf[T]) UpdateWhereFunc(ctx context.Context, q Query, change func(doc *T) error) (int64, error) {
	return c.rewriteWhere(ctx, q, calling(change))
}

// DeleteWhere deletes every document that Find would yield, all or none, and
// returns their number.
func (c *CollectionOf[T]) DeleteWhere(ctx context.Context, q Query) (int64, error) {
	return c.rewriteWhere(ctx, q, query.Deleting)
}

func (c *CollectionOf[T]) rewriteWhere(ctx context.Context, q Query, rewrite query.Rewrite) (int64, error) {
	spec, err := q.on(c.name)
	if err != nil {
		return 0, err
	}
	if db, inTx := c.scope.whole(); inTx == nil {
		n, err := query.ChangeAll(ctx, db, spec, rewrite)
		if err != nil {
			return 0, err
		}
		return n, nil
	}
	return updated(ctx, c.scope, func(tx *txn.Tx) (int64, error) { return query.Change(ctx, tx, spec, rewrite) })
}
