package share

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// resolve returns the spec to store for one as its owner wrote it. It fails if
// the share would not hold what the same query finds.
func (s Spec) resolve(ctx context.Context, tx *txn.Tx) (Spec, error) {
	if err := tx.MayShare(); err != nil || !s.partial() {
		return s, err
	}
	c, err := collection.Open(ctx, tx, s.Collection)
	if err != nil {
		return s, err
	}
	if s.Fields, err = resolveFields(ctx, c, s.Fields); err != nil {
		return s, err
	}
	condition, err := where.Parse(s.Where)
	if err != nil {
		return s, err
	}
	// Running it refuses what is no time, and warns of a field that no document has.
	if _, err := query.Count(ctx, tx, query.Query{From: s.Collection, Where: condition, Limit: query.NoLimit}); err != nil {
		return s, err
	}
	if tx.Format() >= record.Format2 {
		s.Format2 = !where.SameInFormat1(s.Where) || slices.ContainsFunc(s.Fields, func(p value.Path) bool { return !p.IsFormat1() })
		return s, nil
	}
	old, err := where.ToFormat1(s.Where)
	if err != nil {
		return s, collection.NeedsUpgrade(err)
	}
	s.SetWhere(old)
	_, err = resolveFields(ctx, c, where.Paths(condition))
	return s, err
}

func resolveFields(ctx context.Context, c *collection.Collection, written []value.Path) (fields []value.Path, _ error) {
	for _, path := range written {
		path, err := c.Resolve(ctx, path, nil)
		if err != nil {
			return nil, err
		}
		if path.Lower {
			return nil, fault.Invalid.Errorf("a share holds fields as they are, not %s", path)
		}
		fields = append(fields, path)
	}
	return fields, nil
}

// RangeOf returns the test for the covering indexes that live shares are ranges of.
func RangeOf(ctx context.Context, db *txn.DB) (collection.Shared, error) {
	grants, err := db.Grants(ctx)
	if err != nil {
		return nil, err
	}
	var specs []*Spec
	for _, g := range grants {
		spec, err := Decode(g.Spec)
		if err != nil {
			return nil, err
		}
		if !g.Snapshot {
			specs = append(specs, spec)
		}
	}
	return func(name string, ix *catalog.Index) bool {
		return slices.ContainsFunc(specs, func(s *Spec) bool { return s.Collection == name && s.Covering == ix.String() })
	}, nil
}
