package txn

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/wire"
)

const (
	// leaseTerm is how long a holder that has gone silent delays the others.
	leaseTerm = 10 * time.Second
	// holdTerm is the lease of a writer that only has to append again.
	holdTerm = 2 * time.Second
)

// lease takes a lease on the log, catches up with it, and renews the lease
// until release is called. Without wait, release is nil if another holds it.
func (db *DB) lease(ctx context.Context, name wire.LeaseName, wait bool) (release func(), err error) {
	ask := func(ctx context.Context, wait bool) (granted bool, err error) {
		q := db.inquire()
		reply, err := wire.Call(ctx, db.config.Conn, &wire.Lease{Position: q.Position, Name: name, For: leaseTerm, Wait: wait})
		if err != nil || reply.Missed == nil {
			return false, err
		}
		return true, db.catchUp(ctx, q, reply.Missed)
	}
	for granted := false; !granted; {
		if granted, err = ask(ctx, wait); err != nil {
			db.giveBack(name)
			return nil, err
		} else if !granted && !wait {
			return nil, nil
		}
	}
	stop := db.keepDoing(leaseTerm/4, func(ctx context.Context) {
		// A lost lease shows when the record is appended.
		_, _ = ask(ctx, false)
	})
	return func() {
		stop()
		db.giveBack(name)
	}, nil
}

func (db *DB) giveBack(name wire.LeaseName) {
	db.tell(&wire.Release{Log: db.config.Log, Name: name})
}

// tell sends a request that only tidies up: what it would end also lapses by
// itself, so nobody waits for the answer.
func (db *DB) tell(req wire.Request) {
	ctx, cancel := context.WithTimeout(db.life, holdTerm)
	pending := db.config.Conn.Start(ctx, req)
	go func() {
		defer cancel()
		_, _ = pending()
	}()
}

func (db *DB) takeTurn(ctx context.Context) error {
	select {
	case db.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-db.life.Done():
		return ErrClosed
	}
}

func (db *DB) endTurn() { <-db.turn }

// exclude keeps all other writers out, in this process and in others, and
// catches up with the log.
func (db *DB) exclude(ctx context.Context) (release func(), err error) {
	if err := db.takeTurn(ctx); err != nil {
		return nil, err
	}
	giveBack, err := db.lease(ctx, wire.WriteLease, true)
	if err != nil {
		db.endTurn()
		return nil, err
	}
	return func() {
		giveBack()
		db.endTurn()
	}, nil
}
