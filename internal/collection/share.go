package collection

import (
	"context"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// deriveCopy emits a document's entry in the hidden index of a share, if it has one.
func (d *deriver) deriveCopy(ix *catalog.Index, joined value.Object, out emit) error {
	doc := ix.Copy.Of(joined)
	if doc == nil {
		return nil
	}
	d.key = value.AppendKey(append(d.key[:0], ix.Prefix()...), ID(doc))
	d.stored = value.AppendStored(d.stored[:0], doc)
	return out(d.key, d.stored)
}

// EnsureIndex is [AddIndex] for a hidden index, within a bulk transaction.
func (c *Collection) EnsureIndex(ctx context.Context, want catalog.Index) error {
	added, _, err := c.ensure(ctx, want)
	if err != nil || added == nil {
		return err
	}
	if err := c.rebuild(ctx, added); err != nil {
		return err
	}
	return c.save()
}

// DropIndexes drops the indexes that gone picks, within a bulk transaction.
func (c *Collection) DropIndexes(ctx context.Context, gone func(*catalog.Index) bool) error {
	if !slices.ContainsFunc(c.Indexes, gone) {
		return nil
	}
	for _, ix := range slices.Clone(c.Indexes) {
		if gone(ix) {
			c.Remove(ix)
			if err := clearRange(ctx, c.Tx, ix.Range()); err != nil {
				return err
			}
		}
	}
	return c.save()
}

// fetchCovered is Fetch in a share that is a range of a covering index. That
// is not in the order of ids, so all of it may have to be read.
func (c *Collection) fetchCovered(ctx context.Context, ids []value.Value) ([]value.Object, error) {
	docs, places := make([]value.Object, len(ids)), make(map[value.Value][]int, len(ids))
	for i, id := range ids {
		places[id] = append(places[id], i)
	}
	for e, err := range c.Tx.All(ctx, c.Documents()) {
		var id value.Value
		if err == nil {
			id, err = c.DocumentID(e.Key)
		}
		for _, i := range places[id] {
			if err == nil {
				docs[i], err = value.DecodeStored(id, e.Value)
			}
		}
		if delete(places, id); err != nil || len(places) == 0 {
			return docs, err
		}
	}
	return docs, nil
}

// checkShared is check for a share whose documents lie in an index. Its other
// indexes are the owner's to verify.
func (c *Collection) checkShared(ctx context.Context, total *Checked) error {
	err := c.stored(ctx)(func(e btree.Entry) error {
		total.Documents++
		_, err := c.Document(e.Key, e.Value)
		return err
	})
	if err != nil {
		return err
	}
	var entries int64
	err = c.Tx.Read(ctx, func(r *txn.Reader) { entries = r.Count(c.Range()) - r.Count(c.Documents()) })
	total.Entries += entries
	return err
}
