package collection

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Checked counts what [Check] found in order.
type Checked struct{ Collections, Documents, Indexes, Entries int64 }

// Check reads every collection, in bounded memory. It verifies that each
// document decodes, that each index holds exactly the entries that the
// documents give, and that unique indexes and references hold.
func Check(ctx context.Context, tx *txn.Tx) (total Checked, err error) {
	all, err := List(ctx, tx)
	if err != nil {
		return total, err
	}
	for _, c := range all {
		err := c.check(ctx, &total)
		if errors.Is(err, ErrDuplicate) || errors.Is(err, ErrReference) || errors.Is(err, fault.Invalid) || errors.Is(err, fault.Corrupt) {
			err = fault.Corrupt.Errorf("collection %q: %v", c.Name, err.Error())
		}
		if err != nil {
			return total, err
		}
	}
	var keys int64
	if err := tx.Read(ctx, func(r *txn.Reader) { keys = r.Count(catalog.Contents()) }); err != nil {
		return total, err
	}
	if found := total.Documents + total.Entries; keys != found {
		return total, fault.Corrupt.Errorf("the database counts %d documents and index entries, but its collections hold %d", keys, found)
	}
	return total, nil
}

func (c *Collection) check(ctx context.Context, total *Checked) error {
	total.Collections++
	total.Indexes += int64(len(c.Indexes))
	if c.Section != 0 {
		return c.checkShared(ctx, total)
	}
	for _, ref := range c.References {
		target, err := c.other(ctx, ref.Target)
		if err != nil {
			return err
		}
		if !slices.Contains(target.Referrers, c.Name) {
			return fault.Corrupt.Errorf("%q does not know of the reference in field %s", ref.Target, ref.Path)
		}
	}
	want := newEntrySorter()
	defer want.close()
	err := c.inBatches(c.stored(ctx), func(_ []value.Value, docs []value.Object) error {
		total.Documents += int64(len(docs))
		for _, doc := range docs {
			if err := doc.Validate(); err != nil {
				return fault.Corrupt.Errorf("document %s: %w", ID(doc), err)
			}
		}
		if err := c.checkTargets(ctx, c.References, docs, nil); err != nil {
			return err
		}
		return c.entries(ctx, c.Indexes, docs, want.put)
	})
	if err != nil {
		return err
	}

	stored, err := openWhole(ctx, c.Tx, c.Entries())
	if err != nil {
		return err
	}
	err = c.distinct(want.walk)(func(e btree.Entry) error {
		total.Entries++
		got, ok, err := stored.Next(ctx)
		switch {
		case err != nil:
			return err
		case !ok || got.Key.Compare(e.Key) > 0:
			return c.wrongEntry("lacks an", e.Key)
		case got.Key.Compare(e.Key) < 0:
			return c.wrongEntry("has a stray", got.Key)
		case !bytes.Equal(got.Value, e.Value):
			return c.wrongEntry("has an outdated", e.Key)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return drain(ctx, stored, func(e btree.Entry) error { return c.wrongEntry("has a stray", e.Key) })
}

func (c *Collection) wrongEntry(how string, key btree.Key) error {
	ix := c.IndexOf(key)
	if ix == nil {
		return fault.Corrupt.Errorf("an entry belongs to no index")
	}
	document := ""
	if ix.Ordered() {
		if id, err := ix.ID(key); err == nil {
			document = " for document " + id.String()
		}
	}
	return fault.Corrupt.Errorf("the %s %s entry%s; drop the index and add it again", ix, how, document)
}
