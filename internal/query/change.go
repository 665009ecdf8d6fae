package query

import (
	"context"
	"errors"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Action is what an [Edit] does to a field.
type Action uint8

// The actions.
const (
	Set Action = iota
	Unset
	Increment // an absent field or a null counts as 0
)

// Edit changes one field of a document.
type Edit struct {
	Action Action
	Path   value.Path
	Value  value.Value
}

// Validate refuses an edit that no document could take.
func (e Edit) Validate() error {
	switch {
	case e.Path[0] == value.IDField:
		return fault.Invalid.Errorf("a document's _id cannot change; store a copy and delete the old one")
	case e.Action == Increment && !e.Value.IsNumber():
		return fault.Invalid.Errorf("field %s can be incremented by a number, not by %s", e.Path, e.Value.Kind())
	}
	return nil
}

// Edited returns a copy of doc with the edits made, in order.
func Edited(doc value.Object, edits []Edit) (value.Object, error) {
	id := collection.ID(doc)
	var err error
	for i := 0; i < len(edits) && err == nil; i++ {
		switch e := edits[i]; e.Action {
		case Unset:
			doc = doc.Without(e.Path)
		case Increment:
			if e.Value, err = sum(doc.At(e.Path), e); err == nil {
				doc, err = doc.With(e.Path, e.Value)
			}
		default:
			doc, err = doc.With(e.Path, e.Value)
		}
	}
	if err == nil {
		err = doc.Validate()
	}
	if err != nil {
		return nil, fault.Invalid.Errorf("document %s: %w", id, err)
	}
	return doc, nil
}

func sum(old value.Value, e Edit) (value.Value, error) {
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

// Rewrite says what becomes of a document. Nil deletes it.
type Rewrite func(value.Object) (value.Object, error)

// Beyond these, a change by condition goes through a bulk transaction.
const (
	maxBufferedDocuments = 4096
	maxBufferedBytes     = 8 << 20
)

var errTooMany = errors.New("too many documents for a transaction's buffer")

// Change rewrites every document of the answer in the caller's transaction, and
// returns their number. It finds them all before it writes any.
func Change(ctx context.Context, tx *txn.Tx, q Query, rewrite Rewrite) (int64, error) {
	return change(ctx, tx, q, rewrite, false)
}

// ChangeAll is [Change] in a transaction of its own, and in bounded memory,
// except for a deletion from a collection that references point to.
func ChangeAll(ctx context.Context, db *txn.DB, q Query, rewrite Rewrite) (n int64, err error) {
	err = db.Update(ctx, func(tx *txn.Tx) error {
		n, err = change(ctx, tx, q, rewrite, true)
		return err
	})
	if errors.Is(err, errTooMany) {
		err = db.Bulk(ctx, func(tx *txn.Tx) error {
			n, err = changeInBulk(ctx, tx, q, rewrite)
			return err
		})
	}
	return n, err
}

func prepareChange(ctx context.Context, tx *txn.Tx, q Query) (*execution, error) {
	if len(q.Fields)+len(q.Include) > 0 || q.Pad > 0 {
		return nil, fault.Invalid.Errorf("a query that updates or deletes cannot pick fields, include documents or be padded")
	}
	return prepare(ctx, tx, q, wantDocuments)
}

func change(ctx context.Context, tx *txn.Tx, q Query, rewrite Rewrite, bounded bool) (int64, error) {
	x, err := prepareChange(ctx, tx, q)
	if err != nil {
		return 0, err
	}
	var changes []collection.Change
	size := 0
	err = x.run(func(r *row) error {
		doc, err := rewrite(r.doc)
		changes, size = append(changes, collection.Change{Old: r.doc, New: doc}), size+len(r.stored)
		streams := doc != nil || len(x.Referrers) == 0
		if err == nil && bounded && streams && (len(changes) > maxBufferedDocuments || size > maxBufferedBytes) {
			return errTooMany
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	return int64(len(changes)), x.Apply(ctx, changes)
}

func changeInBulk(ctx context.Context, tx *txn.Tx, q Query, rewrite Rewrite) (int64, error) {
	x, err := prepareChange(ctx, tx, q)
	if err != nil {
		return 0, err
	}
	bulk := collection.NewBulk(x.Collection)
	defer bulk.Close()
	err = x.run(func(r *row) error {
		switch doc, err := rewrite(r.doc); {
		case err != nil:
			return err
		case doc != nil:
			return bulk.Put(doc)
		case len(x.Referrers) > 0:
			return errTooMany
		}
		return bulk.Delete(r.id)
	})
	if errors.Is(err, errTooMany) { // a reference was declared just now
		return Change(ctx, tx, q, rewrite)
	}
	if err != nil {
		return 0, err
	}
	return x.delivered, bulk.Write(ctx)
}
