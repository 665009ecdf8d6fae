package txn

import (
	"context"
	"errors"
	"time"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/wire"
)

// An inquiry is what the client knew when it sent a request, and when that was.
type inquiry struct {
	wire.Position
	at time.Time
}

func (db *DB) inquire() inquiry {
	db.mu.Lock()
	defer db.mu.Unlock()
	q := inquiry{Position: db.current.head.Position(), at: time.Now()}
	q.Oldest = q.Have
	for version := range db.pins {
		q.Oldest = min(q.Oldest, version)
	}
	return q
}

// startSync asks for the head. Once the returned function succeeds, the
// current state has every commit that was acknowledged before the call.
func (db *DB) startSync(ctx context.Context, wait bool) func() error {
	q := db.inquire()
	pending := wire.Send(ctx, db.config.Conn, &wire.Sync{Position: q.Position, Wait: wait})
	return func() error {
		missed, err := pending()
		if err != nil {
			return err
		}
		return db.catchUp(ctx, q, missed)
	}
}

func (db *DB) sync(ctx context.Context) error { return db.startSync(ctx, false)() }

// catchUp takes in the answer to q, or a newer one if it no longer fits.
func (db *DB) catchUp(ctx context.Context, q inquiry, missed *wire.Missed) error {
	fits, err := db.absorb(q, *missed)
	if errors.As(err, new(lockedOut)) {
		if err = db.config.Identity.Refresh(ctx); err == nil {
			fits, err = db.absorb(q, *missed)
		}
	}
	if err != nil || fits {
		return err
	}
	return db.sync(ctx)
}

func (db *DB) absorb(q inquiry, m wire.Missed) (fits bool, err error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	// Another answer may have come first. Only what is new since then counts.
	if have := db.current.version; have != q.Have {
		switch {
		case m.Head < q.Seen:
			return false, chain.RolledBack(m.Head, q.Seen)
		case m.Head < have:
			return true, nil
		case m.Head-have > Version(len(m.Records)):
			return false, nil
		}
		m.Records, m.Policies, m.Bridge = m.Records[len(m.Records)-int(m.Head-have):], nil, nil
		m.Manifest = nil
	}
	var own history.Hash
	if db.placing != nil {
		own = db.placing.hash
	}
	step, err := db.current.head.Advance(&m, own)
	if owner := db.config.Owner; err == nil && owner != nil && step.Head.Authority.Owner() != owner.Signer {
		err = owner.Mismatch()
	}
	if err == nil && step.Head.Authority.Format < db.config.LeastFormat {
		err = ErrOldFormat
	}
	if err == nil {
		err = db.grantee.open(step.Records, m.Openings)
	}
	if err == nil && len(step.Records) > 0 {
		err = db.install(m, step)
	}
	if err == nil && q.at.After(db.freshAt) {
		db.freshAt = q.at
	}
	return true, err
}

func (db *DB) install(m wire.Missed, step chain.Step) error {
	base := *db.current.snapshot
	if err := base.adopt(step.Head, db.config.Identity); err != nil {
		return err
	}
	next, written, err := base.advance(step.Records)
	if err != nil {
		return err
	}
	if p := db.placing; p != nil {
		p.landed, db.placing = step.Successor == p.hash, nil
	}
	db.transcript = db.transcript.after(m, step, db.current.snapshot, next)
	db.liveShares.Store(int32(next.shares.live()))
	db.current.mark.next.Store(written)
	db.current = state{snapshot: next, mark: written}
	select {
	case db.unsaved <- struct{}{}:
	default:
	}
	return nil
}

// Head returns the latest version and the hash of the history up to it.
// Devices that agree on both see the same database.
func (db *DB) Head(ctx context.Context) (Version, history.Hash, error) {
	if err := db.sync(ctx); err != nil {
		return 0, history.Hash{}, err
	}
	s := db.latest()
	return s.version, s.head.Root(), nil
}

// rememberHeads keeps the disk's head at most a moment behind, without making
// a commit wait for it.
func (db *DB) rememberHeads() {
	const pause = 250 * time.Millisecond
	for {
		select {
		case <-db.life.Done():
			return
		case <-db.unsaved:
		}
		if err := db.rememberHead(); err != nil {
			db.config.Logger.Warn("cannot remember the log's head", "error", err)
		}
		select {
		case <-db.life.Done():
		case <-time.After(pause):
		}
	}
}

func (db *DB) rememberHead() error {
	if s := db.latest(); s.version > 0 {
		return db.config.Heads.Remember(s.head)
	}
	return nil
}
