package txn

import (
	"context"
	"crypto/rand"
	"slices"
	"sync/atomic"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

const (
	uploadBatch     = wire.MaxUpload / 2
	uploadsInFlight = 4
	// inlineLists is how many block lists go with their record.
	inlineLists = 2
)

// An upload is the store that a coming checkpoint writes to. Put returns while
// its blocks are still on their way; all else waits for them.
type upload struct {
	db   *DB
	id   wire.UploadID
	stop func()
	// grows is set once it serves more than upkeep.
	grows   atomic.Bool
	offered bool // a record that claims it was sent

	// repairs is the node's list of shares, if the record is a repair.
	repairs *wire.GrantsReply

	// staged is set in an oblivious database, whose store takes the blocks instead.
	staged *staged

	// flights is a mutex around the requests under way. It is held across waits.
	flights chan []wire.Pending
	err     error
}

func (db *DB) newUpload() *upload {
	u := &upload{db: db, staged: db.newStaged(), flights: make(chan []wire.Pending, 1)}
	rand.Read(u.id[:])
	u.flights <- nil
	u.stop = db.keepDoing(wire.UploadLease/4, func(context.Context) { db.tell(u.request()) })
	return u
}

func (u *upload) request() *wire.Upload {
	return &wire.Upload{Log: u.db.config.Log, Upload: u.id, Upkeep: !u.grows.Load()}
}

// send starts req, if there is one, and waits until at most limit requests are under way.
func (u *upload) send(ctx context.Context, req *wire.Upload, limit int) error {
	flights := <-u.flights
	defer func() { u.flights <- flights }()
	if req != nil && u.err == nil {
		flights = append(flights, u.db.config.Conn.Start(ctx, req))
	}
	for ; len(flights) > limit; flights = flights[1:] {
		if _, err := flights[0](); u.err == nil {
			u.err = err
		}
	}
	return u.err
}

func (u *upload) Put(ctx context.Context, batch []blocks.Block) error {
	if u.staged != nil {
		return u.staged.put(ctx, batch)
	}
	for len(batch) > 0 {
		count, size := 0, 0
		for ; count < len(batch) && size < uploadBatch; count++ {
			size += len(batch[count])
		}
		req := u.request()
		req.Blocks, batch = batch[:count], batch[count:]
		if err := u.send(ctx, req, uploadsInFlight); err != nil {
			return err
		}
	}
	return nil
}

func (u *upload) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	if err := u.send(ctx, nil, 0); err != nil {
		return nil, err
	}
	return u.db.blocks(u.db.config.Blocks).Get(ctx, ids)
}

// draft finishes the upload and returns the record that makes t the trees as of s.
func (u *upload) draft(ctx context.Context, kind record.Kind, s *snapshot, t trees, diff *btree.Diff) (*draft, error) {
	d := &draft{header: record.Header{Kind: kind, Base: s.version, Previous: s.checkpoint}, plaintext: t.encode(), trees: t, upload: u.id}
	d.upkeep = !u.grows.Load()
	if u.staged != nil {
		return d, nil
	}
	var err error
	if d.shares, err = u.db.cutShares(ctx, u.db.forest(s, u), s, t, diff); err != nil {
		return nil, err
	}
	if d.listed = u.repairs; u.repairs != nil {
		if *diff, err = u.db.reconcile(ctx, u.db.forest(s, u), d); err != nil {
			return nil, err
		}
	}
	return d, u.list(ctx, d, diff.Added(), diff.Freed())
}

// list gives a draft its block lists, and waits for all that was sent.
func (u *upload) list(ctx context.Context, d *draft, addedIDs, freedIDs []blocks.ID) error {
	var added, freed []record.Chunk
	added, d.header.Added = record.Chunks(addedIDs)
	freed, d.header.Freed = record.Chunks(freedIDs)
	d.lists = slices.Concat(added, freed)
	for ; len(d.lists) > inlineLists; d.lists = d.lists[1:] {
		req := u.request()
		req.Lists = d.lists[:1]
		if err := u.send(ctx, req, uploadsInFlight); err != nil {
			return err
		}
	}
	return u.send(ctx, nil, 0)
}

// commit appends the upload's record as long as it fits on the head, and
// returns errRerun once it does not. The caller has the turn.
func (u *upload) commit(ctx context.Context, d *draft, diff *btree.Diff, fits func(state) bool) error {
	if u.staged != nil {
		return u.staged.commit(ctx, d, diff, fits)
	}
	u.offered = true
	err := u.db.append(ctx, func(s state) (*draft, error) {
		if !fits(s) {
			u.offered = false
			return nil, errRerun
		}
		return d, nil
	})
	if err == nil {
		u.db.config.Cache.Forget(diff.Freed())
	}
	return err
}

// close gives the upload up, unless its record may yet land.
func (u *upload) close() {
	u.stop()
	if u.staged != nil {
		u.staged.discard()
	}
	_ = u.send(u.db.life, nil, 0) // Whoever needed the outcome has it.
	if !u.offered {
		req := u.request()
		req.Discard = true
		u.db.tell(req)
	}
}
