package txn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/link"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A foldRun is a fold behind the commit that set it off.
type foldRun struct {
	done chan struct{}
	err  error
}

// overfull reports whether commits must wait for a fold.
func (db *DB) overfull() bool { return db.latest().tailBytes >= 4*db.config.TailLimit }

func (db *DB) awaitRoom(ctx context.Context) error {
	for db.overfull() {
		run := db.startFold(true)
		if run == nil {
			return ErrClosed
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-run.done:
		}
		if run.err != nil {
			return fmt.Errorf("the log's tail is full and cannot be folded: %w", run.err)
		}
	}
	return nil
}

func (db *DB) foldIfDue() {
	if db.latest().tailBytes >= db.config.TailLimit {
		db.startFold(false)
	}
}

// startFold returns the fold under way in this process, starting one if need
// be. With wait, that waits out another writer's fold.
func (db *DB) startFold(wait bool) *foldRun {
	db.mu.Lock()
	defer db.mu.Unlock()
	// While Close waits for the committer, that may still start a fold.
	if db.folding == nil && (!db.closed || db.committing) {
		run := &foldRun{done: make(chan struct{})}
		db.folding = run
		db.busy.Go(func() {
			run.err = db.fold(db.life, db.config.TailLimit, wait)
			if run.err != nil {
				db.config.Logger.Warn("a fold failed; a later commit tries again", "error", run.err)
			}
			db.mu.Lock()
			defer db.mu.Unlock()
			if db.folding = nil; errors.Is(run.err, fault.Corrupt) {
				db.damage = run.err
			}
			close(run.done)
		})
	}
	return db.folding
}

// Fold moves the tail into the trees now, however short it is.
func (db *DB) Fold(ctx context.Context) error {
	for {
		db.mu.Lock()
		run := db.folding
		db.mu.Unlock()
		if run == nil {
			return db.fold(ctx, 1, true)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-run.done:
		}
	}
}

// fold appends a checkpoint if the tail has at least least bytes. Losing to
// another checkpoint is no failure: that one has done the work.
func (db *DB) fold(ctx context.Context, least int, wait bool) error {
	return db.asFolder(ctx, wait, func(s state) error {
		if s.tailBytes < least {
			return nil
		}
		return db.foldTail(ctx, s.snapshot)
	})
}

// foldOutOfTurn is the fold of a nested write. It does without the fold lease,
// whose holder may be waiting for the write lease that this write's caller has.
func (db *DB) foldOutOfTurn(ctx context.Context) error {
	s, _, err := db.pinLatest(ctx)
	if err != nil {
		return err
	}
	defer db.unpin(s.version)
	return db.foldTail(ctx, s.snapshot)
}

func (db *DB) foldTail(ctx context.Context, s *snapshot) error {
	started := time.Now()
	err := db.checkpoint(ctx, s, nil)
	if errors.Is(err, errRerun) {
		return nil
	}
	if err == nil {
		db.config.Logger.Debug("folded the tail", "base", s.version, "took", time.Since(started))
	}
	return err
}

// asFolder runs work on the latest state under the fold lease. Without wait, it
// does nothing while another writer holds that.
func (db *DB) asFolder(ctx context.Context, wait bool, work func(state) error) error {
	release, err := db.lease(ctx, wire.FoldLease, wait)
	if release == nil {
		return err
	}
	defer release()
	s, _, err := db.pinLatest(ctx)
	if err != nil {
		return err
	}
	defer db.unpin(s.version)
	return work(s)
}

// superseded reports whether work on s failed for want of a block that a later
// checkpoint may have freed, as when the process slept through its lease.
func (db *DB) superseded(ctx context.Context, s *snapshot, failure error) bool {
	return errors.Is(failure, blocks.ErrMissing) && db.sync(ctx) == nil && db.latest().checkpoint != s.checkpoint
}

// checkpoint folds the tail of s, and applies a rewrite if there is one.
func (db *DB) checkpoint(ctx context.Context, s *snapshot, then rewrite) error {
	// New slices must not go out under a key pair that the wrong people know. A
	// bulk commit renews those, and folds the tail too.
	if s.hasStaleShare(db.config.Now()) {
		err := db.run(ctx, db.newWriter(maxPatience, nil), true, func(tx *Tx) error { return tx.spill(ctx) })
		return cmp.Or(fault.WithoutDoubt(err), errRerun)
	}
	ctx, up := link.Background(ctx), db.newUpload()
	defer up.close()
	var diff btree.Diff
	forest := db.followLink(db.forest(s, up))
	folded, err := s.trees.absorb(ctx, forest, s.tail, db.config.TailLimit, &diff)
	if err == nil && then != nil {
		folded, err = then(ctx, forest, folded, &diff)
	}
	if db.superseded(ctx, s, err) {
		return errRerun
	} else if err != nil {
		return err
	}
	d, err := up.draft(ctx, record.KindCheckpoint, s, folded, &diff)
	if err != nil {
		return err
	}
	endTurn, err := db.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer endTurn()
	return up.commit(ctx, d, &diff, func(now state) bool {
		// After a change of keys, no more blocks may come in under the old ones.
		return now.checkpoint == s.checkpoint && len(now.keys.Gates) == len(s.keys.Gates)
	})
}
