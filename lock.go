package zdb

import (
	"context"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
)

// A Lock keeps others who ask for the same lock waiting. Transactions need none
// to be correct: a lock is for work that must not be done twice at once. It
// does not stop a writer that never asks for it.
//
// A Lock is a [Scope]. It is renewed until [Lock.Unlock], and lapses 15 seconds
// after its holder dies or is cut off, or when the swarm's leader changes. From
// then on, writes through it fail with [ErrDenied].
type Lock struct {
	db    *DB
	inner *txn.Lock
}

// Lock waits, for as long as ctx allows, for the lock on a name. The node sees
// only a keyed hash of it.
func (db *DB) Lock(ctx context.Context, name string) (*Lock, error) {
	// No document's key starts so.
	return db.lock(ctx, append(txn.Key{txn.ResidentPrefix}, name...))
}

// LockDocument is [DB.Lock] for the document with that id, which need not exist.
func (db *DB) LockDocument(ctx context.Context, collection string, id any) (*Lock, error) {
	parsed, err := idOf(id)
	if err != nil {
		return nil, err
	}
	return db.lock(ctx, catalog.New(collection).DocumentKey(parsed))
}

func (db *DB) lock(ctx context.Context, name txn.Key) (*Lock, error) {
	inner, err := db.log.Lock(ctx, name)
	if err != nil {
		return nil, err
	}
	return &Lock{db, inner}, nil
}

// Update is [DB.Update], but its commit is refused if the lock has lapsed.
func (l *Lock) Update(ctx context.Context, fn func(tx *Tx) error) error {
	return l.update(ctx, func(inner *txn.Tx) error { return fn(&Tx{inner}) })
}

// Unlock releases the lock.
func (l *Lock) Unlock(ctx context.Context) error { return l.inner.Unlock(ctx) }

func (l *Lock) view(ctx context.Context, op func(*txn.Tx) error) error { return l.db.view(ctx, op) }

func (l *Lock) update(ctx context.Context, op func(*txn.Tx) error) error {
	return l.inner.Update(ctx, op)
}

func (*Lock) whole() (*txn.DB, error) {
	return nil, fault.Invalid.Errorf("this operation cannot be tied to a lock; call it on the DB")
}
