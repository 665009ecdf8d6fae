package txn

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A draft is a record that has no place yet.
type draft struct {
	header    record.Header
	plaintext []byte
	upload    wire.UploadID
	lists     []record.Chunk
	trees     trees      // what plaintext holds, if it holds trees
	shares    shareTable // if it holds trees
	// listed, if set, is the node's word on the shares, where the table may be a writer's lie.
	listed *wire.GrantsReply
	// manifest, if set, is what the record's manifest says.
	manifest *record.Contents
	tag      *wire.TagChange
	// rostered is set if shares has the rosters, and so tells which grants stand.
	rostered bool
	// abandoned, if set, reports that nobody waits for the record any more.
	abandoned func() bool
	terms
}

// terms are what the node judges a record by, besides its place.
type terms struct {
	// upkeep is set if it only folds, or deletes more keys than it adds.
	upkeep bool
	claim  *wire.Claim
}

// A placement is a record on its way. Whichever answer first moves the log on
// settles it, by the hash that the history proves to be in its place. So a
// lost answer never leads to a second copy.
type placement struct {
	hash   history.Hash
	landed bool
}

// append puts a record at the head of the log. Each time that the head has
// moved it calls propose again, and stops if that returns no draft. The caller
// has the turn.
func (db *DB) append(ctx context.Context, propose func(state) (*draft, error)) error {
	select {
	case db.appending <- struct{}{}:
		defer func() { <-db.appending }()
	case <-ctx.Done():
		return ctx.Err()
	}
	var hold time.Duration
	for losses := 0; ; losses++ {
		s, err := db.seated(ctx)
		if err == nil {
			err = db.readyToSend(ctx)
		}
		var d *draft
		if err == nil {
			d, err = propose(s)
		}
		if err != nil || d == nil {
			if hold > 0 {
				db.giveBack(wire.WriteLease)
			}
			return err
		}
		if losses > 0 {
			hold = holdTerm
		}
		if landed, err := db.place(ctx, s, d, hold); landed || err != nil {
			return err
		}
	}
}

// readyToSend fails where a record would not leave this process.
func (db *DB) readyToSend(ctx context.Context) error {
	switch {
	case db.life.Err() != nil:
		return ErrClosed
	case db.config.Reach != nil:
		return db.config.Reach(ctx)
	}
	return ctx.Err()
}

// seated returns the latest state, whose policy has this writer's key. The keyring
// may have shown a new identity before the log did.
func (db *DB) seated(ctx context.Context) (state, error) {
	isSeated := func(s state) bool { return s.head.Authority.Policy.WriterIndex(db.signer(s.snapshot).PublicKey()) >= 0 }
	if s := db.latest(); isSeated(s) {
		return s, nil
	}
	if err := db.sync(ctx); err != nil {
		return state{}, err
	}
	if s := db.latest(); isSeated(s) {
		return s, nil
	}
	return state{}, fault.Denied.Errorf("your present keys are not a writer's in this database; ask its owner to add you again")
}

func (db *DB) place(ctx context.Context, s state, d *draft, hold time.Duration) (landed bool, err error) {
	d.header.Version = s.version + 1
	d.header.History = s.head.Root()
	d.header.Time = db.config.Now()
	req := &wire.Append{Upload: d.upload, Lists: d.lists, Hold: hold, Upkeep: d.upkeep, Claim: d.claim, Tag: d.tag}
	req.KeepLease = db.borrowers.Load() > 0
	if err := db.mirror(s.snapshot, d, req); err != nil {
		return false, err
	}
	if d.header.Manifest, err = db.manifestFor(s.snapshot, d); err != nil {
		return false, err
	}
	r := s.head.Authority.Sign(d.header, s.sealPayload(d.header.Kind, d.plaintext), db.signer(s.snapshot))
	p := &placement{hash: r.Hash()}
	if !db.announce(s, p) {
		return false, nil
	}
	req.Record = r.Encoded
	refused, err := db.send(ctx, s, d, req, r)
	db.mu.Lock()
	defer db.mu.Unlock()
	settled := db.placing == nil
	db.placing = nil
	switch {
	case p.landed:
		return true, nil
	case settled || refused:
		return false, err
	case err == nil:
		err = fault.Corrupt.Errorf("the node refuses version %d but shows no record in its place", r.Version)
	}
	if r.Kind == record.KindCheckpoint || r.Kind == record.KindStore {
		return false, err // It is nobody's write, so nobody need know whether it landed.
	}
	return false, fault.Unconfirmed(err)
}

func (db *DB) announce(s state, p *placement) bool {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.current.version == s.version {
		db.placing = p
	}
	return db.placing == p
}

// send offers a record until the log has moved on. refused says that the node
// turned it down when it first saw it, so that no copy of it can land later.
func (db *DB) send(ctx context.Context, s state, d *draft, req *wire.Append, r *record.Record) (refused bool, _ error) {
	for first := true; ; first = false {
		q := db.inquire()
		if q.Have != s.version {
			return false, nil
		}
		req.Position = q.Position
		reply, err := wire.Call(ctx, db.config.Conn, req)
		switch {
		case err != nil:
			return first && wire.Refused(err), err
		case reply.Accepted:
			return false, db.catchUp(ctx, q, &wire.Missed{Head: r.Version, Root: s.head.RootAfter(r), Records: []record.Encoded{r.Encoded}})
		case reply.Missed != nil:
			return false, db.catchUp(ctx, q, reply.Missed)
		case d.abandoned != nil && d.abandoned():
			return false, context.Canceled
		}
	}
}
