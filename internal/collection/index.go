package collection

import (
	"context"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// AddIndex builds an index, unless the collection has one that does as much. It
// scans and sorts while others write, and then holds the write lease only to
// catch up with them and to store the entries.
func AddIndex(ctx context.Context, db *txn.DB, name string, written catalog.Index) error {
	return addIndex(ctx, db, name, func(c *Collection) (catalog.Index, error) { return c.resolveIndex(ctx, written, nil) })
}

func addIndex(ctx context.Context, db *txn.DB, name string, wanted func(*Collection) (catalog.Index, error)) error {
	return db.View(ctx, func(tx *txn.Tx) error {
		c, err := Open(ctx, tx, name)
		if err != nil {
			return err
		}
		want, err := wanted(c)
		if err != nil {
			return err
		}
		b, err := c.startBuild(ctx, want)
		if b == nil {
			return err
		}
		defer b.entries.close()
		return b.finish(ctx, db)
	})
}

// build is an index whose entries were derived from an earlier snapshot.
type build struct {
	want    catalog.Index
	early   *Collection
	entries *entrySorter
}

// startBuild returns nil if there is nothing to build.
func (c *Collection) startBuild(ctx context.Context, want catalog.Index) (*build, error) {
	planned, _, err := c.ensure(ctx, want)
	if err != nil || planned == nil {
		return nil, err
	}
	if err := c.Tx.Confirm(ctx); err != nil {
		return nil, err
	}
	entries := newEntrySorter()
	census := c.NewCensus(planned.Fields.Paths())
	err = c.allEntries(ctx, []*catalog.Index{planned}, census.over(c.stored(ctx)), entries.put)
	if err == nil {
		err = census.Warn(ctx)
	}
	if err != nil {
		entries.close()
		return nil, err
	}
	return &build{want, c, entries}, nil
}

func (b *build) finish(ctx context.Context, db *txn.DB) error {
	return exclusively(ctx, db, func(tx *txn.Tx, again bool) error {
		c, err := Open(ctx, tx, b.early.Name)
		if err != nil {
			return err
		}
		added, removed, err := c.ensure(ctx, b.want)
		if err != nil || added == nil {
			return err
		}
		if err := c.catchUp(ctx, b.early, added, b.entries, again); err != nil {
			return err
		}
		if removed != nil {
			if err := c.renew(ctx, []*catalog.Index{removed}, nil, b.entries); err != nil {
				return err
			}
		}
		if err := c.store(ctx, b.entries); err != nil {
			return err
		}
		return c.save()
	})
}

// catchUp brings the entries that were derived from an earlier snapshot up to
// date. If the definition or a related document changed, it derives them all again.
func (c *Collection) catchUp(ctx context.Context, early *Collection, ix *catalog.Index, entries *entrySorter, afresh bool) error {
	indexes := []*catalog.Index{ix}
	for _, ref := range c.Followed(ix.Fields.Paths()) {
		for _, err := range c.Tx.ChangedSince(ctx, early.Tx, catalog.New(ref.Target).Documents()) {
			if err != nil {
				return err
			}
			afresh = true
			break
		}
	}
	if afresh || !c.Same(early.Collection) {
		entries.reset()
		return c.allEntries(ctx, indexes, c.stored(ctx), entries.put)
	}
	changed := func(visit func(btree.Entry) error) error {
		for d, err := range c.Tx.ChangedSince(ctx, early.Tx, c.Documents()) {
			e := btree.Entry{Key: d.Key, Value: d.Value}
			if d.Delete {
				e.Weight = btree.Deleted
			}
			if err == nil {
				err = visit(e)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	return c.inBatches(changed, func(ids []value.Value, docs []value.Object) error {
		old, err := early.Fetch(ctx, ids)
		if err != nil {
			return err
		}
		if err := early.entries(ctx, indexes, old, entries.retract); err != nil {
			return err
		}
		return c.entries(ctx, indexes, docs, entries.put)
	})
}

// ensure is [catalog.Collection.Ensure] for an index that can be kept right.
func (c *Collection) ensure(ctx context.Context, want catalog.Index) (added, removed *catalog.Index, err error) {
	if err := c.checkOneHop(ctx, &want, c); err != nil {
		return nil, nil, err
	}
	return c.Ensure(want)
}

// checkOneHop refuses an index on a field that lies two references away, since
// a write follows references back by one step only. The definition of altered
// counts as it is in memory.
func (c *Collection) checkOneHop(ctx context.Context, ix *catalog.Index, altered *Collection) error {
	for _, ref := range c.Followed(ix.Fields.Paths()) {
		target, err := altered.other(ctx, ref.Target)
		if err != nil {
			return err
		}
		if target.Followed(ref.Beyond(ix.Fields.Paths())) != nil {
			return fault.Invalid.Errorf("the %s of %q would lead through two references, and an index may follow only one", ix, c.Name)
		}
	}
	return nil
}

// other opens a collection in the same transaction. It may be c itself.
func (c *Collection) other(ctx context.Context, name string) (*Collection, error) {
	if name == c.Name {
		return c, nil
	}
	return Open(ctx, c.Tx, name)
}

// renew marks all that the old indexes hold as stale, and derives the fresh
// ones from every document. An index may be among both.
func (c *Collection) renew(ctx context.Context, old, fresh []*catalog.Index, entries *entrySorter) error {
	for _, ix := range old {
		if err := eachEntry(ctx, c.Tx, ix.Range(), func(e btree.Entry) error { return entries.stale(e.Key, nil) }); err != nil {
			return err
		}
	}
	return c.allEntries(ctx, fresh, c.stored(ctx), entries.put)
}

// rebuild makes the indexes hold exactly what the documents give.
func (c *Collection) rebuild(ctx context.Context, indexes ...*catalog.Index) error {
	entries := newEntrySorter()
	defer entries.close()
	if err := c.renew(ctx, indexes, indexes, entries); err != nil {
		return err
	}
	return c.store(ctx, entries)
}

// store streams the entries of whole indexes. With none, the commit stays a small one.
func (c *Collection) store(ctx context.Context, entries *entrySorter) error {
	if entries.sorter.Len() == 0 {
		return nil
	}
	return stream(ctx, c.Tx, c.distinct(entries.walk))
}

// DropIndex drops the index of the same kind and on the same fields as like.
func DropIndex(ctx context.Context, db *txn.DB, name string, like catalog.Index) error {
	return alter(ctx, db, name, func(c *Collection) error {
		ix := c.FindSpelt(&like)
		if ix == nil {
			return fault.NotFound.Errorf("collection %q has no %s", name, &like)
		}
		c.Remove(ix)
		for _, ref := range c.References {
			if c.IndexOn(ref.Path) == nil {
				return fault.Invalid.Errorf("the reference in field %s needs the %s; drop the reference first", ref.Path, ix)
			}
		}
		if err := clearRange(ctx, c.Tx, ix.Range()); err != nil {
			return err
		}
		return c.save()
	})
}

// alter runs change on a collection under the write lease.
func alter(ctx context.Context, db *txn.DB, name string, change func(*Collection) error) error {
	return exclusively(ctx, db, func(tx *txn.Tx, _ bool) error {
		c, err := Open(ctx, tx, name)
		if err != nil {
			return err
		}
		return change(c)
	})
}
