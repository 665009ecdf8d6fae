package collection

import (
	"context"
	"iter"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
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
	l := loading{db: db, name: name, written: indexes, progress: progress}
	defer l.close()
	if err := l.read(ctx, docs); err != nil {
		return Loaded{}, err
	}
	return l.store(ctx)
}

// loading is the state of a load.
type loading struct {
	db       *txn.DB
	name     string
	written  []catalog.Index // as the user spelt them
	progress Progress

	indexes []catalog.Index // as they will be stored
	early   *loadTarget
	bulk    *Bulk
}

// start opens the collection. The first document, if there is one, helps to tell what the indexes' fields mean.
func (l *loading) start(ctx context.Context, first value.Object) error {
	err := l.db.View(ctx, func(tx *txn.Tx) (err error) {
		l.early, err = openTarget(ctx, tx, l.name, func(c *Collection) (_ []catalog.Index, err error) {
			l.indexes = slices.Clone(l.written)
			for i := 0; i < len(l.indexes) && err == nil; i++ {
				l.indexes[i], err = c.resolveIndex(ctx, l.written[i], first)
			}
			return l.indexes, err
		})
		return err
	})
	if err != nil {
		return err
	}
	l.bulk = NewBulk(l.early.Collection)
	l.bulk.progress = l.progress
	l.bulk.derived = slices.DeleteFunc(l.early.upkept(), l.early.isRelated)
	return nil
}

func (l *loading) close() {
	if l.bulk != nil {
		l.bulk.Close()
	}
}

func (l *loading) read(ctx context.Context, docs iter.Seq2[value.Object, error]) error {
	for doc, err := range docs {
		if err == nil && l.bulk == nil {
			err = l.start(ctx, doc)
		}
		if err == nil {
			err = l.put(ctx, doc)
		}
		if err != nil {
			return err
		}
	}
	if l.bulk == nil {
		return l.start(ctx, nil)
	}
	return nil
}

func (l *loading) put(ctx context.Context, doc value.Object) error {
	if err := l.bulk.Put(ctx, doc); err != nil {
		return err
	}
	n := int64(l.bulk.docs.Len())
	if n%progressEvery != 0 {
		return nil
	}
	if l.progress != nil {
		l.progress(StageReading, n, 0)
	}
	return ctx.Err()
}

func (l *loading) store(ctx context.Context) (Loaded, error) {
	b, early := l.bulk, l.early
	err := exclusively(ctx, l.db, func(tx *txn.Tx, again bool) error {
		target, err := openTarget(ctx, tx, l.name, func(*Collection) ([]catalog.Index, error) { return l.indexes, nil })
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

func openTarget(ctx context.Context, tx *txn.Tx, name string, wanted func(*Collection) ([]catalog.Index, error)) (t *loadTarget, err error) {
	t = &loadTarget{}
	t.Collection, err = OpenWith(ctx, tx, name, func(r *txn.Reader, def *catalog.Collection) {
		t.empty = r.Count(def.Documents()) == 0
	})
	if err != nil {
		return nil, err
	}
	indexes, err := wanted(t.Collection)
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
