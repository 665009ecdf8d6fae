// Package query plans and runs queries on a collection.
//
// A condition becomes sets of keys for single fields (keyset.go), and those
// become scans of the indexes (scan.go, and reach.go for paths through arrays).
// Scans combine into plans (plan.go),
// which are priced in round trips and bytes from the tree's counts (cost.go).
// The cheapest runs as a pipeline in bounded memory (run.go).
//
// A scan may give more documents than match but never fewer, and the condition
// is tested on every document that is read, so no answer depends on the plan.
package query

import (
	"context"
	"errors"
	"math"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// NoLimit is the limit of a query that wants every match.
const NoLimit = math.MaxInt64

// Query says which documents of a collection are wanted, and how.
type Query struct {
	From  string // the collection
	Where where.Expr
	// Sort leaves the order open if it is empty. Otherwise ties are in the
	// order of the id, in the direction of the last term.
	Sort        value.Terms
	Skip, Limit int64
	// After continues behind a document of an earlier answer to the same query.
	After Position
	// Fields keeps only the id and these, if there are any.
	Fields []value.Path
	// Include replaces the ids in these references by their documents.
	Include []value.Path
	// Pad reads this many entries and documents, or a multiple, however many match.
	Pad int64
	// Fleeting says that the caller of [Find] keeps no document, only values from it.
	Fleeting bool

	// edited are fields that a change expects to find. Like those above, one that no document has draws a warning.
	edited []value.Path
	// quiet marks a query that serves another. It warns of nothing, and refuses no misfit.
	quiet bool
}

func (q Query) validate() error {
	switch {
	case q.Skip < 0 || q.Limit < 0:
		return fault.Invalid.Errorf("a limit or a skip cannot be negative")
	case q.Pad < 0 || q.Pad > MaxPad:
		return fault.Invalid.Errorf("padding must be between 0 and %d entries", MaxPad)
	}
	return nil
}

// wanted returns how many matches must be found, the skipped ones included.
func (q Query) wanted() int64 { return q.Skip + min(q.Limit, NoLimit-q.Skip) }

var errStopped = errors.New("the caller has seen enough")

// Find yields each document of the answer until yield returns false. It
// confirms the snapshot before the first, so none is ever taken back.
func Find(ctx context.Context, tx *txn.Tx, q Query, yield func(value.Object) bool) error {
	x, err := prepare(ctx, tx, q, wantDocuments)
	if err != nil {
		return err
	}
	err = x.run(func(r *row) error {
		if err := tx.Confirm(ctx); err != nil || yield(r.doc) {
			return err
		}
		return errStopped
	})
	if errors.Is(err, errStopped) {
		return nil
	}
	return err
}

// Page returns the answer, and the position of its last document if the limit
// was reached. With no sort, the order is that of the id.
func Page(ctx context.Context, tx *txn.Tx, q Query) (docs []value.Object, next Position, err error) {
	x, err := prepare(ctx, tx, q, wantPositions)
	if err != nil {
		return nil, "", err
	}
	err = x.run(func(r *row) error {
		if docs = append(docs, r.doc); int64(len(docs)) == q.Limit {
			next = newPosition(x.order, r.key)
		}
		return nil
	})
	return docs, next, err
}

// Count returns the number of documents in the answer.
func Count(ctx context.Context, tx *txn.Tx, q Query) (int64, error) {
	x, err := prepare(ctx, tx, q, wantCount)
	if err != nil {
		return 0, err
	}
	return x.count()
}

// Extreme returns the least or the greatest value of a field among the
// documents that match. It passes over nulls, and is null if nothing is left.
func Extreme(ctx context.Context, tx *txn.Tx, q Query, field value.Term) (v value.Value, err error) {
	if q.Skip != 0 || q.Limit != NoLimit || q.After != "" {
		return v, fault.Invalid.Errorf("the least or greatest value takes a condition, but no limit, skip or cursor")
	}
	q.Where = where.And{q.Where, where.NotNull(field.Path)}
	q.Sort = value.Terms{field}
	q.Limit = 1
	q.Include = nil
	q.Fields = nil // A projection would turn lower(email) into a column.
	if field.Path.OnlyNames() {
		q.Fields = []value.Path{field.Path}
	}
	err = Find(ctx, tx, q, func(doc value.Object) bool {
		v = doc.SortValue(field)
		return true
	})
	return v, err
}
