package collection

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/value"
)

// Bulk gathers any number of writes to one collection in bounded memory.
type Bulk struct {
	collection *Collection
	docs       *spill.Sorter // key, then the place in the input and the stored form, if any
	entries    *entrySorter
	derived    []*catalog.Index // those whose new entries Put makes, while it has the document at hand
	progress   Progress
	replaced   int64
	outdated   []outdatedUse // that no warning was given of yet

	deriver deriver
	doc     value.Object
	key     btree.Key
	record  btree.Value
}

// NewBulk starts a bulk write. The caller must close it.
func NewBulk(c *Collection) *Bulk {
	return &Bulk{collection: c, docs: spill.NewSorter(sortMemory), entries: newEntrySorter(), outdated: c.outdated()}
}

// Close frees the memory and the temporary files.
func (b *Bulk) Close() {
	_ = b.docs.Close() // it only frees a temporary file
	b.entries.close()
}

// Put adds a valid document, and does not keep it.
func (b *Bulk) Put(ctx context.Context, doc value.Object) (err error) {
	defer b.forget()
	place := b.docs.Len() + 1
	if b.doc, err = withID(b.doc[:0], doc); err != nil {
		return fmt.Errorf("document number %d: %w", place, err)
	}
	b.doc = b.collection.withBareIDs(b.doc)
	b.outdated = b.collection.warnOfWritten(b.outdated, b.doc)
	if b.record, err = appendStored(binary.AppendUvarint(b.record[:0], uint64(place)), b.doc); err != nil {
		return err
	}
	for _, ix := range b.derived {
		if err := b.deriver.derive(ctx, ix, b.doc, b.entries.put); err != nil {
			return err
		}
	}
	b.key = b.collection.AppendDocumentKey(b.key[:0], ID(b.doc))
	return b.docs.Add(b.key, b.record)
}

// forget lets go of the last document, since it and the next may not both fit in memory.
func (b *Bulk) forget() {
	clear(b.doc)
	clear(b.deriver.values[:cap(b.deriver.values)])
}

// Delete adds a deletion. No reference may have the collection as its target.
func (b *Bulk) Delete(id value.Value) error {
	return b.docs.Add(b.collection.DocumentKey(id), binary.AppendUvarint(nil, uint64(b.docs.Len()+1)))
}

// Write streams the writes into the collection's transaction, which must be a bulk one.
func (b *Bulk) Write(ctx context.Context) error {
	return b.write(ctx, &loadTarget{Collection: b.collection})
}

// RepeatedIDError is the [ErrDuplicate] of two documents in one load, which it counts from 1.
type RepeatedIDError struct {
	*Duplicate
	ID            value.Value
	First, Second uint64
}

// walk visits the written documents in order, and refuses a repeated id.
func (b *Bulk) walk(visit func(btree.Entry) error) error {
	var lastKey btree.Key
	var lastPlace uint64
	records := b.docs.Sorted()
	for records.Next() {
		place, width := binary.Uvarint(records.Value())
		e := btree.Entry{Key: records.Key(), Value: records.Value()[width:], Weight: btree.Added}
		if bytes.Equal(e.Key, lastKey) {
			id, _ := b.collection.DocumentID(e.Key) // made here, so it is well formed
			repeated := Duplicatef(b.collection.Name, value.IDField, "documents number %d and %d both have _id %s; nothing was stored", lastPlace, place, id)
			return &RepeatedIDError{repeated, id, lastPlace, place}
		}
		if lastKey, lastPlace = append(lastKey[:0], e.Key...), place; len(e.Value) == 0 {
			e.Weight = btree.Deleted
		}
		if err := visit(e); err != nil {
			return err
		}
	}
	return records.Err()
}

// write has the same order as batch.apply: old entries, documents, new entries.
func (b *Bulk) write(ctx context.Context, t *loadTarget) error {
	dependents, err := t.dependents(ctx)
	if err != nil {
		return err
	}
	if !t.empty {
		if err := b.retireOld(ctx, t, dependents); err != nil {
			return err
		}
	}
	if err := stream(ctx, t.Tx, b.progress.over(StageStoring, b.docs.Len(), b.walk)); err != nil {
		return err
	}
	if err := t.checkAllTargets(ctx, t.References, b.walk); err != nil {
		return err
	}

	rebuilt := t.added
	for _, d := range dependents {
		switch {
		case !d.outdated:
		case d.from.Name == t.Name:
			rebuilt = append(rebuilt, d.index)
		default:
			if err := d.from.rebuild(ctx, d.index); err != nil {
				return err
			}
		}
	}
	if err := t.allEntries(ctx, without(without(t.upkept(), b.derived), rebuilt), b.walk, b.entries.put); err != nil {
		return err
	}
	if err := t.renew(ctx, slices.Concat(t.removed, rebuilt), rebuilt, b.entries); err != nil {
		return err
	}
	if err := stream(ctx, t.Tx, b.progress.over(StageIndexing, b.entries.sorter.Len(), t.distinct(b.entries.walk))); err != nil || t.empty {
		return err
	}
	return t.checkAllUnique(ctx, b.entries.walk)
}

// retireOld marks the entries of the documents that are overwritten, and the
// indexes of referring documents that this outdates.
func (b *Bulk) retireOld(ctx context.Context, t *loadTarget, dependents []*dependent) error {
	return t.inBatches(b.walk, func(ids []value.Value, docs []value.Object) error {
		old, err := t.Fetch(ctx, ids)
		if err != nil {
			return err
		}
		for i := range old {
			if old[i] != nil {
				b.replaced++
			}
			for _, d := range dependents {
				d.outdated = d.outdated || Change{old[i], docs[i]}.alters(d.paths)
			}
		}
		return t.entries(ctx, t.upkept(), old, b.entries.stale)
	})
}

// dependent is an index that holds fields of the documents that it refers to.
type dependent struct {
	from     *Collection
	index    *catalog.Index
	paths    []value.Path // in the documents referred to
	outdated bool
}

func (c *Collection) dependents(ctx context.Context) (all []*dependent, err error) {
	for _, name := range c.Referrers {
		from, err := c.other(ctx, name)
		if err != nil {
			return nil, err
		}
		for _, ix := range from.Indexes {
			d := &dependent{from: from, index: ix}
			for _, ref := range from.ReferencesTo(c.Name) {
				d.paths = append(d.paths, ref.Beyond(ix.Fields.Paths())...)
			}
			if d.paths != nil {
				all = append(all, d)
			}
		}
	}
	return all, nil
}
