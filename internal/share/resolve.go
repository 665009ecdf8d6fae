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
	"github.com/zdb/zdb/internal/wire"
)

// resolve returns the spec to store for one as its owner wrote it. It fails if
// the share would not hold what the same query finds.
func (s Spec) resolve(ctx context.Context, db *txn.DB, g txn.Grant) (resolved Spec, err error) {
	if !s.partial() {
		return s, nil
	}
	var earlier *liveGrant
	if s.differsInFormat1() && !g.Snapshot {
		if earlier, err = s.earlierGrant(ctx, db, g.Terms.Reader); err != nil {
			return s, err
		}
	}
	err = db.View(ctx, func(tx *txn.Tx) (err error) {
		if earlier != nil && tx.Format() < record.Format2 {
			resolved = *earlier.spec // so its expiry can change, whatever the documents have become
			return nil
		}
		resolved, err = s.resolveIn(ctx, tx)
		if err == nil && earlier != nil && resolved.Format2 {
			tx.Warnf("the share %s was granted to this user with the same words in format 1, and stays as it is; revoke it if the new one replaces it", earlier.terms.ID())
		}
		return err
	})
	return resolved, err
}

func (s Spec) differsInFormat1() bool {
	return !where.SameInFormat1(s.Where) || slices.ContainsFunc(s.Fields, func(p value.Path) bool { return !p.IsFormat1() })
}

func (s Spec) resolveIn(ctx context.Context, tx *txn.Tx) (Spec, error) {
	if err := tx.MayShare(); err != nil {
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
		s.Format2 = s.differsInFormat1()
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

// A liveGrant is a grant that is no snapshot, with its spec.
type liveGrant struct {
	terms wire.Terms
	spec  *Spec
}

func liveGrants(ctx context.Context, db *txn.DB) (live []liveGrant, _ error) {
	grants, err := db.Grants(ctx)
	if err != nil {
		return nil, err
	}
	for _, g := range grants {
		spec, err := Decode(g.Spec)
		if err != nil {
			return nil, err
		}
		if !g.Snapshot {
			live = append(live, liveGrant{g.Terms, spec})
		}
	}
	return live, nil
}

// Holding returns the test for the indexes of format 1 that live shares must keep.
func Holding(ctx context.Context, db *txn.DB) (collection.Shared, error) {
	live, err := liveGrants(ctx, db)
	if err != nil {
		return nil, err
	}
	return func(name string, ix *catalog.Index) bool {
		return slices.ContainsFunc(live, func(g liveGrant) bool { return g.spec.Collection == name && g.spec.keeps(ix) })
	}, nil
}

// keeps reports whether the share holds an index of format 1 whose successor
// would have entries for what the share leaves out.
func (s *Spec) keeps(ix *catalog.Index) bool {
	if s.Covering != "" {
		return s.Covering == ix.String() && !ix.MayFanOut()
	}
	successor := catalog.Index{Fields: slices.Clone(ix.Fields), Covering: ix.Covering}
	for i, f := range ix.Fields {
		successor.Fields[i].Path = f.Path.Renewed()
	}
	return ix.Copy == nil && s.Where == "" && s.hasFieldsOf(ix) && !s.hasFieldsOf(&successor)
}

// earlierGrant returns the reader's live grant of format 1 that was written as s is, if there is one.
func (s Spec) earlierGrant(ctx context.Context, db *txn.DB, reader string) (*liveGrant, error) {
	old := Spec{Where: s.Where}
	if condition, err := where.ParseFormat1(s.Where); err == nil {
		old.SetWhere(condition) // as format 1 spells it
	}
	live, err := liveGrants(ctx, db)
	for _, g := range live {
		alike := g.spec.Collection == s.Collection && g.spec.Where == old.Where && slices.EqualFunc(g.spec.Fields, s.Fields, value.Path.WrittenAs)
		if alike && !g.spec.Format2 && g.terms.Reader == reader {
			return &g, nil
		}
	}
	return nil, err
}
