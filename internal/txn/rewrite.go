package txn

import (
	"context"
	"errors"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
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

// stepwise calls step until it is done. A step writes before it frees, so the node may
// refuse it in an account that is nearly full. If no history is kept, the garbage is then
// collected after each step, and the steps are made smaller until they fit.
func (db *DB) stepwise(ctx context.Context, step func(halvings int) (done bool, err error)) error {
	const maxHalvings = 20
	for halvings := 0; ; {
		done, err := step(halvings)
		switch {
		case errors.Is(err, fault.Denied) && halvings < maxHalvings && db.latest().head.Authority.Policy.Retention == 0:
			halvings++
		case done || err != nil:
			return err
		}
		if halvings > 0 {
			if err := db.Collect(ctx); err != nil {
				return err
			}
		}
	}
}

// purge moves every deletion and replacement down to the main tree, so that no
// live block or delta holds a value that the database no longer has.
func (db *DB) purge(ctx context.Context) error {
	var from Key // the keys before it are done
	total := 0   // of the edits that the first attempt found
	return db.stepwise(ctx, func(halvings int) (bool, error) {
		var next Key
		_, err := db.refold(ctx, func(*snapshot) rewrite {
			return func(ctx context.Context, forest btree.Forest, t trees, diff *btree.Diff) (trees, error) {
				edits, err := t.superseding(ctx, forest, Range{From: from})
				if err != nil {
					return trees{}, err
				}
				total = max(total, len(edits))
				next = nil
				if limit := max(total>>halvings, 1); len(edits) > limit {
					next = edits[limit].Key
					edits = edits[:limit]
				}
				err = t.overwrite(ctx, forest, edits, diff)
				return t, err
			}
		})
		if err == nil {
			from = next
		}
		return next == nil, err
	})
}

// superseding returns the recent tree's deletions and replacements within a range.
func (t trees) superseding(ctx context.Context, forest btree.Forest, keys Range) (edits []btree.Edit, err error) {
	var recent layer
	err = forest.Descend(ctx, func(d *btree.Descent) { recent, _, _ = d.Scan(t.recent, keys, false, Window{}) })
	for _, e := range recent {
		if e.Weight != btree.Added {
			edits = append(edits, settled(e))
		}
	}
	return edits, err
}

// resealing says how far the blocks have been rewritten under the keys of an epoch, or of later ones.
type resealing struct {
	epoch record.Epoch
	from  Key // the keys before it are done; empty once all are
}

// resealStep is how many sealed bytes of each tree one checkpoint rewrites.
const resealStep = 2 << 20

// Reseal rewrites every block under the keys of an epoch or a later one. It works in
// steps that are ordinary checkpoints: readers and writers go on, and another call
// continues where this one was stopped. progress may be nil.
func (db *DB) Reseal(ctx context.Context, since record.Epoch, progress func(done, total int64)) error {
	next := func(s *snapshot, size int64) rewrite {
		at := s.trees.resealed
		if at.epoch < since {
			at = resealing{epoch: s.head.Authority.Policy.Epoch}
		} else if len(at.from) == 0 {
			return nil
		}
		return func(ctx context.Context, forest btree.Forest, t trees, diff *btree.Diff) (trees, error) {
			t, left, err := t.reseal(ctx, forest, Range{From: at.from}, size, diff)
			if _, total := t.main.Size(); progress != nil && err == nil {
				progress(max(total-left, 0), total)
			}
			t.resealed.epoch = at.epoch
			return t, err
		}
	}
	return db.stepwise(ctx, func(halvings int) (bool, error) {
		size := max(min(resealStep, 16*db.config.TailLimit)>>halvings, 1)
		did, err := db.refold(ctx, func(s *snapshot) rewrite { return next(s, int64(size)) })
		return !did, err
	})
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
