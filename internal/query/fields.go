package query

import (
	"context"
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/where"
)

// census starts to look for the fields that the query names.
func (p *planner) census() *collection.Census {
	if p.quiet {
		return p.NewCensus(nil)
	}
	census := p.NewCensus(slices.Concat(p.tested, p.Sort.Paths(), p.Fields))
	census.AddOwn(p.edited)
	where.EachTest(p.Where, func(test where.Expr) {
		if fields, ok := test.(where.CompareFields); ok {
			name := fields.Right.Steps[len(fields.Right.Steps)-1].Name
			census.Hint(fields.Right, fmt.Sprintf("text goes in single quotes, as in '%s'", name))
		}
	})
	return census
}

// withSQLDirections reads a sort such as "age DESC" as SQL does, unless a match
// has a column of that very name. Finding that out may read every match, so it
// says what to write instead.
func withSQLDirections(ctx context.Context, tx *txn.Tx, q Query) (Query, error) {
	for i, term := range q.Sort {
		meant, ok := term.AsSQL()
		if !ok || q.Pad > 0 {
			continue
		}
		holders := Query{From: q.From, Where: where.And{q.Where, where.NotNull(term.Path)}, Limit: 1, quiet: true}
		n, err := Count(ctx, tx, holders)
		if err == nil && n == 0 {
			err = tx.Confirm(ctx)
		}
		if err != nil {
			return q, err
		}
		if n == 0 {
			q.Sort = slices.Replace(slices.Clone(q.Sort), i, i+1, meant)
			tx.Warnf("no match in %q has a field %s, so the sort is by %s; write that, which is faster", q.From, term.Path, meant)
		}
	}
	return q, nil
}
