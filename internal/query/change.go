package query

import (
	"context"
	"errors"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// A Rewrite says what becomes of each document of a change.
type Rewrite struct {
	// Of returns the new document, or nil to delete it.
	Of func(value.Object) (value.Object, error)
	// Foreign says that Of calls the user's code.
	Foreign bool
	// edits are what Of does, if it is made of edits.
	edits []Edit
}

// apply shows the user's code no document from an old snapshot. It also refuses
// that code's writes, since a change takes the documents that it read to be still there.
func (r Rewrite) apply(ctx context.Context, tx *txn.Tx, old value.Object) (value.Object, error) {
	if !r.Foreign {
		return r.Of(old)
	}
	if err := tx.Confirm(ctx); err != nil {
		return nil, err
	}
	written := tx.Written()
	doc, err := r.Of(old)
	if err == nil && tx.Written() != written {
		return nil, fault.Invalid.Errorf("the function of an update may change only the document that it is given; make other writes before or after the call")
	}
	return doc, err
}

// Deleting deletes each document.
var Deleting = Rewrite{Of: func(value.Object) (value.Object, error) { return nil, nil }}

// ChangeOne rewrites a document that the transaction has read, and returns what it became.
func ChangeOne(ctx context.Context, c *collection.Collection, old value.Object, rewrite Rewrite) (value.Object, error) {
	doc, err := rewrite.apply(ctx, c.Tx, old)
	if err != nil {
		return nil, err
	}
	census := c.NewCensus(nil)
	census.AddOwn(expected(rewrite.edits))
	census.SeeWhole(old, nil)
	if err := census.Warn(ctx); err != nil {
		return nil, err
	}
	warnOfRenamed(c, rewrite.edits)
	return doc, c.Apply(ctx, []collection.Change{{Old: old, New: doc}})
}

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

func prepareChange(ctx context.Context, tx *txn.Tx, q Query, rewrite Rewrite) (*execution, error) {
	if len(q.Fields)+len(q.Include) > 0 || q.Pad > 0 {
		return nil, fault.Invalid.Errorf("a query that updates or deletes cannot pick fields, include documents or be padded")
	}
	q.edited = expected(rewrite.edits)
	x, err := prepare(ctx, tx, q, wantDocuments)
	if err == nil {
		warnOfRenamed(x.Collection, rewrite.edits)
	}
	return x, err
}

func change(ctx context.Context, tx *txn.Tx, q Query, rewrite Rewrite, bounded bool) (int64, error) {
	x, err := prepareChange(ctx, tx, q, rewrite)
	if err != nil {
		return 0, err
	}
	var changes []collection.Change
	size := 0
	err = x.run(func(r *row) error {
		doc, err := rewrite.apply(ctx, tx, r.doc)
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
	x, err := prepareChange(ctx, tx, q, rewrite)
	if err != nil {
		return 0, err
	}
	bulk := collection.NewBulk(x.Collection)
	defer bulk.Close()
	err = x.run(func(r *row) error {
		switch doc, err := rewrite.apply(ctx, tx, r.doc); {
		case err != nil:
			return err
		case doc != nil:
			return bulk.Put(ctx, doc)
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
