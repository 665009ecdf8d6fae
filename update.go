package zdb

import (
	"context"
	"fmt"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// An Edit changes one field of a document. [Set], [Unset] and [Increment] make one.
type Edit struct {
	action query.Action
	field  string
	value  any
}

// Set gives a field a value, and makes the objects on the way to it.
func Set(field string, value any) Edit { return Edit{query.Set, field, value} }

// Unset removes a field, if it is there.
func Unset(field string) Edit { return Edit{query.Unset, field, nil} }

// Increment adds a number to a field, which counts as 0 if it is absent or null.
// The sum of two integers is an integer, and it is an error if it overflows.
func Increment(field string, by any) Edit { return Edit{query.Increment, field, by} }

func rewriteOf(edits []Edit) (_ query.Rewrite, err error) {
	if len(edits) == 0 {
		return nil, fault.Invalid.Errorf("an update needs something to set, unset or increment")
	}
	parsed := make([]query.Edit, len(edits))
	for i, e := range edits {
		parsed[i].Action = e.action
		if parsed[i].Path, err = value.ParsePath(e.field); err != nil {
			return nil, err
		}
		if parsed[i].Value, err = mapper.FromGo(e.value); err != nil {
			return nil, fmt.Errorf("field %s: %w", parsed[i].Path, err)
		}
		if err := parsed[i].Validate(); err != nil {
			return nil, err
		}
	}
	return func(doc value.Object) (value.Object, error) { return query.Edited(doc, parsed) }, nil
}

// Update edits one document atomically, and returns it as it then is. It fails
// with [ErrNotFound] if there is none. Fields that T lacks are kept.
func (c *CollectionOf[T]) Update(ctx context.Context, id any, edits ...Edit) (none T, err error) {
	key, err := idOf(id)
	if err != nil {
		return none, err
	}
	rewrite, err := rewriteOf(edits)
	if err != nil {
		return none, err
	}
	return updated(ctx, c.scope, func(tx *txn.Tx) (T, error) {
		opened, old, err := c.getOne(ctx, tx, key)
		if err != nil {
			return none, err
		}
		doc, err := rewrite(old)
		if err == nil {
			err = opened.Apply(ctx, []collection.Change{{Old: old, New: doc}})
		}
		if err != nil {
			return none, err
		}
		return decode[T](doc)
	})
}

// UpdateWhere edits every document that Find would yield, all or none, and
// returns their number. On a DB it needs bounded memory, however many they are.
func (c *CollectionOf[T]) UpdateWhere(ctx context.Context, q Query, edits ...Edit) (int64, error) {
	rewrite, err := rewriteOf(edits)
	return c.rewriteWhere(ctx, q.failing(err), rewrite)
}

// DeleteWhere deletes every document that Find would yield, all or none, and
// returns their number.
func (c *CollectionOf[T]) DeleteWhere(ctx context.Context, q Query) (int64, error) {
	return c.rewriteWhere(ctx, q, func(value.Object) (value.Object, error) { return nil, nil })
}

func (c *CollectionOf[T]) rewriteWhere(ctx context.Context, q Query, rewrite query.Rewrite) (int64, error) {
	spec, err := q.on(c.name)
	if err != nil {
		return 0, err
	}
	if db, inTx := c.scope.whole(); inTx == nil {
		return query.ChangeAll(ctx, db, spec, rewrite)
	}
	return updated(ctx, c.scope, func(tx *txn.Tx) (int64, error) { return query.Change(ctx, tx, spec, rewrite) })
}
