package zdb

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// A Query says which documents are wanted, and how. Its methods return a changed
// copy, so one query can be the base of many. A mistake in it is reported, as
// [ErrInvalid], by the call that runs it. The zero value wants every document.
//
// A list of fields is several arguments, or one with commas. Dots lead into
// nested objects, through arrays and through references. items[0].sku picks one
// member, and lower(email) is a field in lower case. A field that no document
// has draws a warning: see [OnWarning].
type Query struct {
	spec    query.Query
	limited bool
	err     error
}

// All returns the query for every document.
func All() Query { return Query{} }

// Where returns the query for the documents that meet a condition, which reads
// and behaves like SQL's:
//
//	zdb.Where("country = ? and population between ? and ?", "FR", 1000, 5000)
//	zdb.Where("tags contains 'urgent' or owner in ?", []string{"ada", "alan"})
//	zdb.Where("any(items, sku = ? and qty > 2) and name ilike ?", "A", "san%")
//
// Each ? takes the next argument. Always pass values that way; never paste them
// into the condition.
func Where(condition string, args ...any) Query { return All().Where(condition, args...) }

// Where adds a condition that the documents must meet as well.
func (q Query) Where(condition string, args ...any) Query {
	values := make([]value.Value, len(args))
	for i, arg := range args {
		var err error
		if values[i], err = mapper.FromGo(arg); err != nil {
			return q.failing(fmt.Errorf("value %d of the condition: %w", i+1, err))
		}
	}
	e, err := where.Parse(condition, values...)
	if q.spec.Where != nil {
		e = where.And{q.spec.Where, e}
	}
	q.spec.Where = e
	return q.failing(err)
}

func (q Query) failing(err error) Query {
	if q.err == nil {
		q.err = err
	}
	return q
}

// Sort orders the answer by these fields; a leading - means descending. Null
// comes first, and ties go by _id, in the direction of the last field. A path
// through an array counts with its least value, or its greatest if descending.
// Without Sort, the order is whichever is cheapest.
func (q Query) Sort(fields ...string) Query {
	terms, err := value.ParseFields(fields...)
	q.spec.Sort = terms
	return q.failing(err)
}

// Limit ends the answer after n documents.
func (q Query) Limit(n int) Query {
	q.spec.Limit, q.limited = int64(n), true
	return q
}

// Skip leaves out the first n documents.
func (q Query) Skip(n int) Query {
	q.spec.Skip = int64(n)
	return q
}

// After continues behind the page that [CollectionOf.Page] returned this cursor
// with. The empty cursor is the beginning.
func (q Query) After(cursor string) Query {
	q.spec.After = query.Position(cursor)
	return q
}

// Fields keeps only _id and these fields of each document.
func (q Query) Fields(fields ...string) Query {
	paths, err := value.ParsePaths(fields...)
	q.spec.Fields = paths
	return q.failing(err)
}

// Include puts the related documents in place of their ids in these fields, each
// of which is a [Reference]. Those of a whole page are fetched together.
func (q Query) Include(fields ...string) Query {
	paths, err := value.ParsePaths(fields...)
	q.spec.Include = slices.Concat(q.spec.Include, paths)
	return q.failing(err)
}

// Pad hides from the node how many documents match, up to n of them, by reading
// neighbouring entries and their documents as well. More matches show as a
// multiple of n. A padded query costs up to n blocks, however warm the cache.
func (q Query) Pad(n int) Query {
	q.spec.Pad = int64(n)
	return q
}

// on returns the query as it runs on a collection.
func (q Query) on(name string) (query.Query, error) {
	spec := q.spec
	if spec.From = name; spec.Where == nil {
		spec.Where = where.And{}
	}
	if !q.limited {
		spec.Limit = query.NoLimit
	}
	return spec, q.err
}

// asked returns the result of a read that answers a query.
func asked[R any](ctx context.Context, scope Scope, name string, q Query, op func(*txn.Tx, query.Query) (R, error)) (none R, err error) {
	spec, err := q.on(name)
	if err != nil {
		return none, err
	}
	return viewed(ctx, scope, func(tx *txn.Tx) (R, error) { return op(tx, spec) })
}

// Find returns the answer to a query, from one snapshot. It reads as the loop
// goes on, in bounded memory. An error is the last thing that it yields.
func (c *CollectionOf[T]) Find(ctx context.Context, q Query) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		ended := false
		none, err := asked(ctx, c.scope, c.name, q, func(tx *txn.Tx, spec query.Query) (none T, err error) {
			spec.Fleeting = true
			return none, query.Find(ctx, tx, spec, func(o value.Object) bool {
				doc, err := decode[T](o)
				ended = !yield(doc, err) || err != nil
				return !ended
			})
		})
		if err != nil && !ended {
			yield(none, err)
		}
	}
}

// Page returns the answer to a query as a slice. If the limit was reached, next
// is a cursor for [Query.After], and otherwise empty. Without a sort, the order
// is that of _id.
//
// A cursor stays right when documents come and go. It holds the last document's
// id and sort fields, readable by whoever has it.
func (c *CollectionOf[T]) Page(ctx context.Context, q Query) (docs []T, next string, err error) {
	var position query.Position
	docs, err = asked(ctx, c.scope, c.name, q, func(tx *txn.Tx, spec query.Query) (_ []T, err error) {
		var found []value.Object
		found, position, err = query.Page(ctx, tx, spec)
		docs := make([]T, len(found))
		for i := 0; i < len(found) && err == nil; i++ {
			docs[i], err = decode[T](found[i])
		}
		return docs, err
	})
	if err != nil {
		return nil, "", err
	}
	return docs, string(position), nil
}

// Count returns the number of documents that Find would yield. Where an index
// fits the condition, it reads only the ends of the range.
func (c *CollectionOf[T]) Count(ctx context.Context, q Query) (int64, error) {
	return asked(ctx, c.scope, c.name, q, func(tx *txn.Tx, spec query.Query) (int64, error) { return query.Count(ctx, tx, spec) })
}

// Min returns the least value of a field among the documents that match, as in a
// [Field]. It passes over nulls, and returns nil if nothing is left.
func (c *CollectionOf[T]) Min(ctx context.Context, field string, q Query) (any, error) {
	return c.extreme(ctx, field, q, false)
}

// Max is [CollectionOf.Min] for the greatest value.
func (c *CollectionOf[T]) Max(ctx context.Context, field string, q Query) (any, error) {
	return c.extreme(ctx, field, q, true)
}

func (c *CollectionOf[T]) extreme(ctx context.Context, field string, q Query, greatest bool) (any, error) {
	path, err := value.ParsePath(field)
	return asked(ctx, c.scope, c.name, q.failing(err), func(tx *txn.Tx, spec query.Query) (any, error) {
		v, err := query.Extreme(ctx, tx, spec, value.Term{Path: path, Descending: greatest})
		return mapper.Dynamic(v), err
	})
}
