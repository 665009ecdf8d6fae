package query

import (
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// Candidates returns ids among which is that of every match of a condition, from
// indexes alone. It reports false if no index narrows them down to at most so many.
func Candidates(ctx context.Context, tx *txn.Tx, from string, e where.Expr, most int) (ids []value.Value, ok bool, err error) {
	p, err := newPlanner(ctx, tx, Query{From: from, Where: e, Limit: NoLimit}, wantCount)
	if err != nil {
		return nil, false, err
	}
	plans, err := p.plans()
	if err != nil {
		return nil, false, err
	}
	i := slices.IndexFunc(plans, func(pl *plan) bool {
		return pl.candidates <= 2*float64(most) && !slices.ContainsFunc(pl.scans, func(s *scan) bool { return len(s.bounding) == 0 })
	})
	if i < 0 {
		return nil, false, nil
	}
	x := newExecution(p)
	x.plan = plans[i]
	err = x.candidates()(func(r *row) error {
		if ids = append(ids, r.id); len(ids) > most {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil, false, nil
	}
	if err == nil {
		err = x.checkPassedOver(x.plan.allScans(), len(ids) > 0)
	}
	return ids, err == nil, err
}
