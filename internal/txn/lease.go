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
// release does not wait for the network.
func (db *DB) lease(ctx context.Context, name wire.LeaseName, wait bool) (release func(), err error) {
	if err := db.awaitGiveBack(ctx, name); err != nil {
		return nil, err
	}
	granted := true
	if wait {
		err = db.awaitLease(ctx, name)
	} else {
		granted, err = db.askForLease(ctx, name, false)
	}
	if err != nil {
		db.giveBack(name)
		return nil, err
	}
	if !granted {
		return nil, nil
	}
	return db.renewLease(name), nil
}

// renewLease keeps a lease until release is called. A renewal runs to its end
// before the lease is given back, or it could overtake that and take it again.
func (db *DB) renewLease(name wire.LeaseName) (release func()) {
	held, stop := context.WithCancel(db.life)
	asking := make(chan struct{}, 1) // a mutex that the release keeps for good
	go every(held, leaseTerm/4, func() {
		select {
		case asking <- struct{}{}:
			_, _ = db.askForLease(db.life, name, false) // A lost lease shows at the append.
			<-asking
		default:
		}
	})
	return func() {
		stop()
		select {
		case asking <- struct{}{}:
			db.giveBack(name)
			return
		default:
		}
		givenBack := make(chan struct{})
		db.givingBack.Store(name, (<-chan struct{})(givenBack))
		go func() {
			defer close(givenBack)
			asking <- struct{}{}
			<-db.tell(&wire.Release{Log: db.config.Log, Name: name})
		}()
	}
}

func (db *DB) awaitLease(ctx context.Context, name wire.LeaseName) error {
	for {
		if granted, err := db.askForLease(ctx, name, true); granted || err != nil {
			return err
		}
	}
}

func (db *DB) askForLease(ctx context.Context, name wire.LeaseName, wait bool) (granted bool, _ error) {
	q := db.inquire()
	reply, err := wire.Call(ctx, db.config.Conn, &wire.Lease{Position: q.Position, Name: name, For: leaseTerm, Wait: wait})
	if err != nil || reply.Missed == nil {
		return false, err
	}
	return true, db.catchUp(ctx, q, reply.Missed)
}

func (db *DB) giveBack(name wire.LeaseName) {
	db.givingBack.Store(name, db.tell(&wire.Release{Log: db.config.Log, Name: name}))
}

// awaitGiveBack comes before taking a lease again. The node serves requests in
// any order, so a release that is still on its way could end the new lease.
func (db *DB) awaitGiveBack(ctx context.Context, name wire.LeaseName) error {
	answered, found := db.givingBack.Load(name)
	if !found {
		return nil
	}
	select {
	case <-answered.(<-chan struct{}):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// tell sends a request that only tidies up: what it would end also lapses by
// itself, so nobody need wait for the answer.
func (db *DB) tell(req wire.Request) (answered <-chan struct{}) {
	ctx, cancel := context.WithTimeout(db.life, holdTerm)
	pending := db.config.Conn.Start(ctx, req)
	go func() {
		defer cancel()
		_, _ = pending()
	}()
	return ctx.Done()
}

// takeTurn waits until nobody else in this process is appending.
func (db *DB) takeTurn(ctx context.Context) (end func(), err error) {
	if end, err := db.borrowTurn(); end != nil || err != nil {
		return end, err
	}
	return db.awaitTurn(ctx)
}

func (db *DB) awaitTurn(ctx context.Context) (end func(), err error) {
	select {
	case db.turn <- struct{}{}:
		return func() { <-db.turn }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-db.life.Done():
		return nil, ErrClosed
	}
}

// exclude keeps all other writers out, in this process and in others, and
// catches up with the log.
func (db *DB) exclude(ctx context.Context) (release func(), err error) {
	endTurn, err := db.borrowTurn()
	if err != nil {
		return nil, err
	}
	if endTurn != nil {
		// The lender keeps the lease. A node that does not know KeepLease has ended it with the last nested write.
		if err := db.awaitLease(ctx, wire.WriteLease); err != nil {
			endTurn()
			return nil, err
		}
		return endTurn, nil
	}
	if endTurn, err = db.awaitTurn(ctx); err != nil {
		return nil, err
	}
	giveBack, err := db.lease(ctx, wire.WriteLease, true)
	if err != nil {
		endTurn()
		return nil, err
	}
	return func() {
		giveBack()
		endTurn()
	}, nil
}
