package txn

import (
	"context"
	"errors"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

// MaxSnapshotAge bounds what a transaction that writes can miss. Once [Tx.Confirm]
// has succeeded, it sees every commit that was acknowledged so long before the
// call of [DB.Update]. A process that has heard from the node within that time
// pays no round trip for it.
const MaxSnapshotAge = time.Second

// isStale reports whether the current snapshot may be older than [MaxSnapshotAge].
func (db *DB) isStale() bool {
	now := time.Now()
	db.mu.Lock()
	defer db.mu.Unlock()
	// The monotonic clock stands still while a machine sleeps, so the wall clock counts too.
	age := max(now.Sub(db.freshAt), now.Round(0).Sub(db.freshAt))
	return age > MaxSnapshotAge
}

// confirmWriter is [Tx.Confirm] for a writer on a stale snapshot. If the log has
// moved on, it starts afresh at the head. That loses only the work of the first
// operation, which has shown nothing to anybody.
func (tx *Tx) confirmWriter(ctx context.Context) error {
	if !tx.fresh {
		if err := tx.syncAlone(ctx); err != nil {
			return err
		}
	}
	tx.stale = false
	if s := tx.db.latest(); tx.err == nil && s.snapshot != tx.snapshot {
		tx.snapshot = s.snapshot
		tx.reads = readSet{checked: s.mark}
		tx.writes = buffer{}
		tx.unread = nil
		tx.err = errMoved
	}
	return tx.err
}

// excuse returns errRerun in place of a writer's failure to find a block that a
// later checkpoint may have freed. An honest node does that to an old snapshot.
func (tx *Tx) excuse(ctx context.Context, failure error) error {
	if !tx.Writable() || !errors.Is(failure, blocks.ErrMissing) {
		return failure
	}
	if err := tx.db.sync(ctx); err != nil {
		return err
	}
	if tx.db.latest().checkpoint != tx.snapshot.checkpoint {
		return errRerun
	}
	return failure
}

// call runs a writer's function. A panic goes on, with its stack, only if the
// function would have read the same on the latest snapshot.
func (tx *Tx) call(ctx context.Context, fn func(*Tx) error) (err error) {
	returned := false
	defer func() {
		if returned {
			return
		}
		err = tx.validate(ctx, nil)
		if err != nil {
			_ = recover()
		}
	}()
	err = tx.outcome(fn(tx))
	returned = true
	if err == nil {
		return tx.err
	}
	return err
}

// mustRerun reports whether an operation failed only because the snapshot is out
// of date. Then nothing counts that the function made of that failure.
func (tx *Tx) mustRerun() bool {
	return errors.Is(tx.err, errRerun) || errors.Is(tx.err, errMoved) || errors.Is(tx.failedRead, errRerun)
}

var errOtherLost = fault.TryAgainf("the function used another transaction that must run again, so nothing was stored")

// disown keeps a transaction from running again for the loss of an enclosing one,
// whose error its function has returned. That one would fail in every run.
func (tx *Tx) disown(err error) error {
	if errors.Is(err, errRerun) && !tx.mustRerun() {
		return errOtherLost
	}
	return err
}

// validate returns the outcome of a transaction that stores nothing, if it
// would have been the same on the latest snapshot.
func (tx *Tx) validate(ctx context.Context, outcome error) error {
	if tx.mustRerun() {
		return errRerun
	}
	outcome = tx.excuse(ctx, outcome)
	if tx.bulk != nil || errors.Is(outcome, errRerun) || isCutOff(ctx, outcome) {
		return outcome
	}
	if !tx.fresh {
		if err := tx.db.sync(ctx); err != nil {
			return err
		}
	}
	if !tx.reads.validUntil(tx.db.latest().mark) {
		return errRerun
	}
	return outcome
}

// isCutOff reports whether a failure comes from the network or the context, and so from no snapshot.
func isCutOff(ctx context.Context, failure error) bool {
	return errors.Is(failure, fault.Unreachable) || (ctx.Err() != nil && errors.Is(failure, ctx.Err()))
}
