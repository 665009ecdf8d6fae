package collection

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Progress is told how far a stage of long work has come. A total of 0 is unknown.
type Progress func(stage string, done, total int64)

// The stages of a load.
const (
	StageReading  = "reading"
	StageStoring  = "storing"
	StageIndexing = "indexing"
)

const progressEvery = 1024

// over reports the progress of a walk of about total entries.
func (p Progress) over(stage string, total int, entries walk) walk {
	if p == nil {
		return entries
	}
	return func(visit func(btree.Entry) error) error {
		var done int64
		err := entries(func(e btree.Entry) error {
			if done++; done%progressEvery == 0 {
				p(stage, done, int64(total))
			}
			return visit(e)
		})
		if err == nil {
			p(stage, int64(total), int64(total))
		}
		return err
	}
}

// Loaded counts the documents of a load.
type Loaded struct{ Inserted, Replaced int64 }

// Load stores any number of valid documents and adds the indexes, in one commit
// and in bounded memory. A document replaces one with its id; two in docs with
// one id are an error. It reads and sorts before it takes the write lease, so
// a slow source holds up no other writer. It keeps no document that docs yields.
func Load(ctx context.Context, db *txn.DB, name string, docs iter.Seq2[value.Object, error], indexes []catalog.Index, progress Progress) (Loaded, error) {
	var early *loadTarget
	err := db.View(ctx, func(tx *txn.Tx) (err error) {
		early, err = openTarget(ctx, tx, name, indexes)
		return err
	})
	if err != nil {
		return Loaded{}, err
	}
	b := NewBulk(early.Collection)
	defer b.Close()
	b.progress, b.derived = progress, slices.DeleteFunc(early.upkept(), early.isRelated)
	for doc, err := range docs {
		if err == nil {
			err = b.Put(doc)
		}
		if n := int64(b.docs.Len()); err == nil && n%progressEvery == 0 {
			if err = ctx.Err(); progress != nil {
				progress(StageReading, n, 0)
			}
		}
		if err != nil {
			return Loaded{}, err
		}
	}

	err = exclusively(ctx, db, func(tx *txn.Tx, again bool) error {
		target, err := openTarget(ctx, tx, name, indexes)
		if err != nil {
			return err
		}
		if again || !target.Same(early.Collection.Collection) || target.empty != early.empty {
			b.entries.reset()
			b.derived, b.replaced = nil, 0
		}
		if err := b.write(ctx, target); err != nil {
			return err
		}
		return target.save()
	})
	return Loaded{Inserted: int64(b.docs.Len()) - b.replaced, Replaced: b.replaced}, err
}

// loadTarget is a collection with the indexes of a load in its definition.
type loadTarget struct {
	*Collection
	empty          bool
	added, removed []*catalog.Index
}

func openTarget(ctx context.Context, tx *txn.Tx, name string, indexes []catalog.Index) (t *loadTarget, err error) {
	t = &loadTarget{}
	t.Collection, err = OpenWith(ctx, tx, name, func(r *txn.Reader, def *catalog.Collection) {
		t.empty = r.Count(def.Documents()) == 0
	})
	if err != nil {
		return nil, err
	}
	for _, want := range indexes {
		added, removed, err := t.ensure(ctx, want)
		if err != nil {
			return nil, err
		}
		if removed != nil {
			t.added = slices.DeleteFunc(t.added, func(ix *catalog.Index) bool { return ix == removed })
			t.removed = append(t.removed, removed)
		}
		if added != nil && !t.empty {
			t.added = append(t.added, added)
		}
	}
	return t, nil
}

// upkept returns the indexes that follow from the written documents alone. The
// others are new to a collection that holds documents, and are built from all.
func (t *loadTarget) upkept() []*catalog.Index { return without(t.Indexes, t.added) }

func without(indexes, others []*catalog.Index) []*catalog.Index {
	return slices.DeleteFunc(slices.Clone(indexes), func(ix *catalog.Index) bool {
		return slices.ContainsFunc(others, func(other *catalog.Index) bool { return other.Number == ix.Number })
	})
}

// Bulk gathers any number of writes to one collection in bounded memory.
type Bulk struct {
	collection *Collection
	docs       *spill.Sorter // key, then the place in the input and the stored form, if any
	entries    *entrySorter
	derived    []*catalog.Index // those whose new entries Put makes, while it has the document at hand
	progress   Progress
	replaced   int64

	deriver deriver
	row     Row
	key     btree.Key
	record  btree.Value
}

// NewBulk starts a bulk write. The caller must close it.
func NewBulk(c *Collection) *Bulk {
	return &Bulk{collection: c, docs: spill.NewSorter(sortMemory), entries: newEntrySorter()}
}

// Close frees the memory and the temporary files.
func (b *Bulk) Close() {
	_ = b.docs.Close() // it only frees a temporary file
	b.entries.close()
}

// Put adds a valid document, and does not keep it.
func (b *Bulk) Put(doc value.Object) (err error) {
	place := b.docs.Len() + 1
	if b.row.Doc, err = withID(b.row.Doc[:0], doc); err != nil {
		return fmt.Errorf("document number %d: %w", place, err)
	}
	b.row.Doc = b.collection.withBareIDs(b.row.Doc)
	if b.record, err = appendStored(binary.AppendUvarint(b.record[:0], uint64(place)), b.row.Doc); err != nil {
		return err
	}
	for _, ix := range b.derived {
		if err := b.deriver.derive(ix, &b.row, b.entries.put); err != nil {
			return err
		}
	}
	b.key = b.collection.AppendDocumentKey(b.key[:0], ID(b.row.Doc))
	return b.docs.Add(b.key, b.record)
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
	ID            value.Value
	First, Second uint64
}

func (e *RepeatedIDError) Error() string {
	return fmt.Sprintf("%v: documents number %d and %d both have _id %s; nothing was stored", ErrDuplicate, e.First, e.Second, e.ID)
}

func (e *RepeatedIDError) Unwrap() error { return ErrDuplicate }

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
			return &RepeatedIDError{id, lastPlace, place}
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
