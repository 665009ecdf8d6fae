package zdb

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
)

// A Scope is where a collection's operations run: a [*DB], where each is a
// transaction of its own, a [*Tx], or what [DB.Stale] returns.
type Scope interface {
	// view may run op again until op has called Confirm.
	view(ctx context.Context, op func(*txn.Tx) error) error
	// update stores all of op's writes or none.
	update(ctx context.Context, op func(*txn.Tx) error) error
	// whole returns the log, for work that manages its own transactions.
	whole() (*txn.DB, error)
}

// A Tx is a transaction over any number of documents and collections. It reads
// one snapshot, and its own writes. It is not safe for concurrent use, and ends
// when the function that received it returns.
//
// A loop over Find or Referrers yields the documents as they were when it began,
// whatever its body writes.
type Tx struct{ inner *txn.Tx }

// Update runs fn in a serializable transaction, and returns once its writes are
// durable. If fn fails, nothing is stored. Neither is it if a read could not be
// made, even if fn goes on.
//
// fn sees every commit of this DB so far, and those of others up to a second
// before the call. When a later one has changed what it read, fn runs again, so it
// must have no effects outside tx. An error or a panic from such a run does not
// reach the caller.
//
// A write that fn makes on db is such an effect: it commits by itself, in each run.
// If it keeps the transaction from committing, one of the two fails with [ErrInvalid].
func (db *DB) Update(ctx context.Context, fn func(tx *Tx) error) error {
	return db.log.Update(ctx, func(inner *txn.Tx) error { return fn(&Tx{inner}) })
}

// View runs fn once in a read-only transaction, which sees every commit that
// was acknowledged before the call.
func (db *DB) View(ctx context.Context, fn func(tx *Tx) error) error {
	return db.log.ViewOnce(ctx, func(inner *txn.Tx) error { return fn(&Tx{inner}) })
}

// Version returns the version that the transaction reads.
func (tx *Tx) Version(ctx context.Context) (Version, error) {
	err := tx.inner.Attempt(ctx, func() error { return nil })
	return Version(tx.inner.GiveOutVersion()), err
}

// Stale returns a scope whose reads may miss the commits that other clients
// made in the last bound of time. In return, a query whose blocks are cached
// needs no network. Writes are as on db.
func (db *DB) Stale(bound time.Duration) Scope { return staleScope{db, bound} }

type staleScope struct {
	*DB
	bound time.Duration
}

func (s staleScope) view(ctx context.Context, op func(*txn.Tx) error) error {
	return s.log.ViewStale(ctx, s.bound, op)
}

func (db *DB) view(ctx context.Context, op func(*txn.Tx) error) error { return db.log.View(ctx, op) }

func (db *DB) update(ctx context.Context, op func(*txn.Tx) error) error {
	return db.log.Update(ctx, op)
}

func (db *DB) whole() (*txn.DB, error) { return db.log, nil }

func (tx *Tx) view(ctx context.Context, op func(*txn.Tx) error) error {
	return tx.inner.Attempt(ctx, func() error { return op(tx.inner.Frozen()) })
}

func (tx *Tx) update(ctx context.Context, op func(*txn.Tx) error) error {
	if err := tx.inner.Flush(ctx); err != nil {
		return err
	}
	return tx.inner.Attempt(ctx, func() error {
		return tx.inner.Atomically(func() error { return op(tx.inner) })
	})
}

func (tx *Tx) whole() (*txn.DB, error) {
	return nil, fault.Invalid.Errorf("this operation is a transaction of its own; call it on the DB")
}
