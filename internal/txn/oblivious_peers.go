package txn

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	shards "github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/oram"
)

// storePeers is the swarm as an oblivious store sees it.
type storePeers struct {
	db *DB
	// known is the record with the state that the store builds on.
	known Version
	// upload takes the blocks of the coming save.
	upload *upload
	// stopRenewing is set once the node's lease is being kept.
	stopRenewing func()
}

func (p *storePeers) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	return p.db.config.Conn.Get(ctx, ids)
}

func (p *storePeers) Read(ctx context.Context, slotSize int, reads []oram.Read, accept func(int, []byte) bool) error {
	asked := make([]wire.SlotRead, len(reads))
	for i, read := range reads {
		for _, slot := range read {
			asked[i] = append(asked[i], wire.Slot{Bucket: slot.Bucket, Index: slot.Index})
		}
	}
	return p.db.config.Conn.Mix(ctx, slotSize, asked, accept)
}

// Place gives each subtree a shard. Those of different databases start at different ones.
func (p *storePeers) Place(bucket blocks.Block, subtree int) blocks.Block {
	first := int(binary.BigEndian.Uint16(p.db.config.Log[:]))
	return shards.Steer(bucket, shards.Shard((first+subtree)%shards.Shards))
}

func (p *storePeers) Put(ctx context.Context, batch []blocks.Block) error {
	return p.coming().Put(ctx, batch)
}

func (p *storePeers) coming() *upload {
	if p.upload == nil {
		p.upload = p.db.newUpload()
		p.upload.staged = nil
	}
	return p.upload
}

func (p *storePeers) endUpload() {
	if p.upload != nil {
		p.upload.close()
	}
	p.upload = nil
}

// Latest also takes the node's lease. That only tells others whether the holder
// that the log names is alive, so a holder goes on without it.
func (p *storePeers) Latest(ctx context.Context) (head oram.Head, contested bool, err error) {
	db := p.db
	p.endUpload()
	granted, err := p.renew(ctx)
	if err == nil && !granted {
		err = db.sync(ctx)
	}
	if err != nil {
		return nil, false, err
	}
	if p.stopRenewing == nil {
		p.stopRenewing = db.keepDoing(leaseTerm/4, func(ctx context.Context) { _, _ = p.renew(ctx) })
	}
	s := db.latest()
	switch p.known = s.storedAt(); {
	case s.stored == nil:
	case s.stored.Kind.HasTrees():
		head = s.trees.store
	default:
		head, err = openPayload(s.snapshot, s.stored, func(plaintext []byte) (oram.Head, error) { return plaintext, nil })
	}
	return head, !granted, err
}

func (s *snapshot) storedAt() Version {
	if s.stored == nil {
		return 0
	}
	return s.stored.Version
}

func (p *storePeers) renew(ctx context.Context) (granted bool, err error) {
	return p.db.askForLease(ctx, wire.StoreLease, false)
}

func (p *storePeers) Save(ctx context.Context, save oram.Save) error {
	d := &draft{header: record.Header{Kind: record.KindStore}, plaintext: save.Head, terms: terms{upkeep: true}}
	err := p.append(ctx, d, save, func(state) bool { return true })
	if err == nil && p.db.latest().tailBytes >= p.db.config.TailLimit {
		p.db.startFold(false)
	}
	return err
}

// A checkpointWriter saves a store's state in a record with trees.
type checkpointWriter struct {
	*storePeers
	draft *draft
	fits  func(state) bool
	// mayHaveLanded is set once the record is in the log, or could be.
	mayHaveLanded bool
}

func (w *checkpointWriter) Put(ctx context.Context, batch []blocks.Block) error {
	w.coming().grows.Store(!w.draft.upkeep)
	return w.storePeers.Put(ctx, batch)
}

func (w *checkpointWriter) Save(ctx context.Context, save oram.Save) error {
	w.draft.trees.store = save.Head
	w.draft.plaintext = w.draft.trees.encode()
	before := w.known
	err := w.append(ctx, w.draft, save, w.fits)
	w.mayHaveLanded = w.known != before || errors.Is(err, fault.ErrUnconfirmed)
	return fault.WithoutDoubt(err) // The store passes its failure on to its readers.
}

// errOvertaken is not errRerun, which would reach the readers that it fails too.
var errOvertaken = fault.TryAgainf("another client changed this oblivious database, so nothing was stored; use one at a time, and try again")

// append makes a record carry a save.
func (p *storePeers) append(ctx context.Context, d *draft, save oram.Save, fits func(state) bool) error {
	defer p.endUpload()
	db, u := p.db, p.coming()
	d.upload = u.id
	if err := u.list(ctx, d, save.Added, save.Freed); err != nil {
		return err
	}
	u.offered = true
	err := db.append(ctx, func(s state) (*draft, error) {
		if u.offered = s.storedAt() == p.known && fits(s); !u.offered {
			return nil, errOvertaken
		}
		if d.header.Kind == record.KindBulk {
			d.header.Base = s.version // The store's own records may have come between.
		}
		return d, nil
	})
	if err != nil {
		u.offered = false // The store never counts on it, and its next record keeps it from landing later.
		return err
	}
	p.known = d.header.Version
	// Were the node to roll this back unseen, slots that were read would count as unread.
	return db.rememberHead()
}

func (p *storePeers) close() {
	p.endUpload()
	if p.stopRenewing != nil {
		p.stopRenewing()
		p.db.giveBack(wire.StoreLease)
	}
}
