package txn

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/zdb/zdb/internal/wire"
)

// LockTerm is how long a lock outlives a holder that has gone silent.
const LockTerm = 15 * time.Second

// A Lock is a lease on a name, renewed until it is released.
type Lock struct {
	db      *DB
	claim   wire.Claim
	stop    func()
	release sync.Once
}

// Lock waits for the lock on a name. The node sees only a keyed hash of it.
func (db *DB) Lock(ctx context.Context, name Key) (*Lock, error) {
	if db.grantee != nil {
		return nil, errShareReadOnly
	}
	if err := db.reach(ctx, 1); err != nil {
		return nil, err
	}
	// The first epoch's key is one that all writers have, whenever they came.
	l := &Lock{db: db, claim: wire.Claim{Name: db.latest().keys.Records[0].Derive("lock name", name)}}
	rand.Read(l.claim.Holder[:])
	for {
		reply, err := wire.Call(ctx, db.config.Conn, l.request(wire.TakeLock))
		if err != nil {
			db.tell(l.request(wire.FreeLock))
			return nil, err
		}
		if reply.Held {
			l.stop = db.keepDoing(LockTerm/3, func(context.Context) { db.tell(l.request(wire.RenewLock)) })
			return l, nil
		}
	}
}

func (l *Lock) request(step wire.LockStep) *wire.Lock {
	return &wire.Lock{Log: l.db.config.Log, Claim: l.claim, Step: step, For: LockTerm}
}

// Update is [DB.Update], but the node refuses the commit if the lock has lapsed.
func (l *Lock) Update(ctx context.Context, fn func(*Tx) error) error {
	return l.db.Update(ctx, func(tx *Tx) error {
		tx.claim = &l.claim
		return fn(tx)
	})
}

// Unlock releases the lock. If that fails, it lapses by itself.
func (l *Lock) Unlock(ctx context.Context) error {
	l.release.Do(l.stop)
	_, err := wire.Call(ctx, l.db.config.Conn, l.request(wire.FreeLock))
	return err
}
