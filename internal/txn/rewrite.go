package txn

import (
	"context"
	"errors"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/record"
)

// A rewrite changes the blocks of trees, and none of their content.
type rewrite func(ctx context.Context, forest btree.Forest, t trees, diff *btree.Diff) (trees, error)

// refold folds the tail and applies the rewrite that choose returns for the
// latest snapshot, in one checkpoint. It reports whether there was one.
func (db *DB) refold(ctx context.Context, choose func(*snapshot) rewrite) (did bool, err error) {
	attempt := func(s state) error {
		step := choose(s.snapshot)
		if did = step != nil; !did {
			return nil
		}
		return db.checkpoint(ctx, s.snapshot, step)
	}
	for err = errRerun; errors.Is(err, errRerun); {
		err = db.asFolder(ctx, true, attempt)
	}
	return did, err
}

// purge moves every deletion and replacement down to the main tree, so that no
// live block or delta holds a value that the database no longer has.
func (db *DB) purge(ctx context.Context) error {
	_, err := db.refold(ctx, func(*snapshot) rewrite {
		return func(ctx context.Context, forest btree.Forest, t trees, diff *btree.Diff) (trees, error) {
			var recent layer
			if err := forest.Descend(ctx, func(d *btree.Descent) { recent, _, _ = d.Scan(t.recent, Range{}, false, Window{}) }); err != nil {
				return trees{}, err
			}
			var edits []btree.Edit
			for _, e := range recent {
				if e.Weight != btree.Added {
					edits = append(edits, settled(e))
				}
			}
			err := t.overwrite(ctx, forest, edits, diff)
			return t, err
		}
	})
	return err
}

// resealing says how far the blocks have been rewritten under the keys of an epoch.
type resealing struct {
	epoch record.Epoch
	from  Key // the keys before it are done; empty once all are
}

// resealStep is how many sealed bytes of each tree one checkpoint rewrites.
const resealStep = 2 << 20

// Reseal rewrites every block under the current epoch's keys. It works in steps
// that are ordinary checkpoints: readers and writers go on, and another call
// continues where this one was stopped. progress may be nil.
func (db *DB) Reseal(ctx context.Context, progress func(done, total int64)) error {
	next := func(s *snapshot) rewrite {
		rest := Range{From: s.trees.resealed.from}
		epoch := s.head.Authority.Policy.Epoch
		if s.trees.resealed.epoch != epoch {
			rest.From = nil
		} else if len(rest.From) == 0 {
			return nil
		}
		return func(ctx context.Context, forest btree.Forest, t trees, diff *btree.Diff) (trees, error) {
			t, left, err := t.reseal(ctx, forest, rest, int64(min(resealStep, 16*db.config.TailLimit)), diff)
			if _, total := t.main.Size(); progress != nil && err == nil {
				progress(max(total-left, 0), total)
			}
			t.resealed.epoch = epoch
			return t, err
		}
	}
	for {
		if did, err := db.refold(ctx, next); !did || err != nil {
			return err
		}
	}
}

// reseal writes the first entries of rest again as they are, which replaces
// their leaves, their large values and all branches above.
func (t trees) reseal(ctx context.Context, forest btree.Forest, rest Range, step int64, diff *btree.Diff) (_ trees, left int64, err error) {
	both := [2]*btree.Tree{&t.main, &t.recent}
	var entries [2]layer
	var done Range
	if err := forest.Descend(ctx, func(d *btree.Descent) {
		done, left = rest, 0
		for i, tree := range both {
			read, unread, more := d.Scan(*tree, rest, false, Window{Bytes: step})
			if entries[i] = read; more {
				done = done.Intersect(Range{To: unread.From})
			}
		}
		if done.To != nil && d.Misses() == 0 {
			left = d.Estimate(t.main, Range{From: done.To}).Bytes
		}
	}); err != nil {
		return trees{}, 0, err
	}
	for i, tree := range both {
		var edits []btree.Edit
		for _, e := range entries[i].within(done) {
			// Laid over itself as a replacement, an entry keeps its weight.
			e.Weight = min(e.Weight, btree.Replaced)
			edits = append(edits, btree.Edit{Entry: e, Op: btree.Stack})
		}
		if *tree, err = forest.Update(ctx, *tree, edits, diff); err != nil {
			return trees{}, 0, err
		}
	}
	t.resealed.from = done.To
	return t, left, nil
}
