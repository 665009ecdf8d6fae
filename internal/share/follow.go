package share

import (
	"bytes"
	"context"
	"iter"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/txn"
)

const sortMemory = 16 << 20

// Follow is [txn.DB.FollowCommits] for a collection in a share. Wherever the share
// keeps its documents, the events have the keys that they have in a database.
func Follow(ctx context.Context, db *txn.DB, feed txn.Feed, name string) iter.Seq2[txn.Event, error] {
	return func(yield func(txn.Event, error) bool) {
		var c *collection.Collection
		err := db.Outlast(ctx, feed.Outage, func() error {
			return db.ViewAt(ctx, max(feed.After, 1), func(tx *txn.Tx) (err error) {
				c, err = collection.Open(ctx, tx, name)
				return err
			})
		})
		switch {
		case err != nil:
			yield(txn.Event{}, err)
		case c.Section == 0:
			db.FollowCommits(ctx, feed)(yield)
		default:
			feed.Keys = txn.Range{From: c.Key(), To: c.Documents().To}
			f := follower{def: c.Collection, plain: catalog.New(name), yield: yield}
			if err := f.run(db.FollowCommits(ctx, feed)); err != nil {
				yield(txn.Event{}, err)
			}
		}
	}
}

// A follower sorts each commit's changes by id. In a covering index a document
// whose fields change moves, which is two changes to keys and one to it.
type follower struct {
	def, plain *catalog.Collection
	yield      func(txn.Event, error) bool
	changes    *spill.Sorter // by document key: what happened, then the stored form
}

// What happened to a key, as bits.
const (
	existed byte = 1 << iota
	exists
)

func (f *follower) run(events iter.Seq2[txn.Event, error]) error {
	f.changes = spill.NewSorter(sortMemory)
	defer func() { _ = f.changes.Close() }() // It only frees a temporary file.
	for e, err := range events {
		more := true
		switch {
		case err != nil:
		case e.IsEnd():
			more, err = f.flush(e)
		case bytes.Equal(e.Key, f.def.Key()):
			if def, bad := catalog.Decode(e.Value); bad != nil || def.Section != f.def.Section {
				err = fault.Failed.Errorf("the owner rebuilt the index under this share at version %d; read it again, and watch from there", e.Version)
			}
		case f.def.Documents().Contains(e.Key):
			err = f.add(e)
		}
		if err != nil || !more {
			return err
		}
	}
	return nil
}

func (f *follower) add(e txn.Event) error {
	id, err := f.def.DocumentID(e.Key)
	if err != nil {
		return err
	}
	var what byte
	if e.Existed {
		what |= existed
	}
	if !e.Delete {
		what |= exists
	}
	return f.changes.Add(f.plain.DocumentKey(id), append([]byte{what}, e.Value...))
}

// flush yields a commit's changes, and then its end.
func (f *follower) flush(end txn.Event) (more bool, _ error) {
	sorted := f.changes.Sorted()
	for next := sorted.Next(); next; {
		e := txn.Event{Position: end.Position, Change: txn.Change{Key: bytes.Clone(sorted.Key()), Delete: true}}
		for ; next && bytes.Equal(sorted.Key(), e.Key); next = sorted.Next() {
			what := sorted.Value()[0]
			if e.Existed = e.Existed || what&existed != 0; what&exists != 0 {
				e.Value, e.Delete = bytes.Clone(sorted.Value()[1:]), false
			}
		}
		if err := sorted.Err(); err != nil || !f.yield(e, nil) {
			return false, err
		}
	}
	if err := sorted.Err(); err != nil {
		return false, err
	}
	err := f.changes.Close()
	f.changes = spill.NewSorter(sortMemory)
	return err == nil && f.yield(end, nil), err
}
