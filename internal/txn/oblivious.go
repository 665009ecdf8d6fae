package txn

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/oram"
)

// An oblivious database keeps its trees' blocks in an [oram.Store], and the node
// keeps that store's buckets. The store's head travels in each checkpoint, and
// between those in records of its own.
type obliviousStore struct {
	opening chan struct{} // a mutex that is held across waits
	store   atomic.Pointer[oram.Store]
	peers   *storePeers
	slot    int // what one holds, as set when the store was made
	closed  bool
}

func (s *snapshot) isOblivious() bool {
	return s.head.Authority != nil && s.head.Authority.Policy.Oblivious
}

// unchangedSince reports whether no records but a store's follow a version.
func (s *snapshot) unchangedSince(version Version) bool {
	at := s.version
	for d := s.deltas; at > version && d != nil && d.version == at && d.ofStore; d = d.earlier {
		at--
	}
	return at == version
}

// hold takes an oblivious database for this client, so that a second one is
// refused at its first transaction, whether or not that needs a block.
func (db *DB) hold(ctx context.Context) error {
	if !db.latest().isOblivious() {
		return nil
	}
	_, err := db.store(ctx)
	return err
}

func (db *DB) store(ctx context.Context) (*oram.Store, error) {
	o := &db.oblivious
	if store := o.store.Load(); store != nil {
		return store, nil
	}
	select {
	case o.opening <- struct{}{}:
		defer func() { <-o.opening }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if o.closed {
		return nil, ErrClosed
	} else if store := o.store.Load(); store != nil {
		return store, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(db.life, cancel)()
	o.peers = &storePeers{db: db}
	slot := min(db.config.BlockSize, btree.DefaultBlockSize)
	store, err := oram.Open(ctx, oram.Config{Peers: o.peers, Dir: db.config.StoreDir, BlockSize: slot, Logger: db.config.Logger})
	if err != nil {
		o.peers.close()
		return nil, err
	}
	o.slot = store.Usage().BlockSize
	o.store.Store(store)
	return store, nil
}

func (db *DB) closeStore() error {
	o := &db.oblivious
	o.opening <- struct{}{}
	defer func() { <-o.opening }()
	o.closed = true
	store := o.store.Swap(nil)
	if store == nil {
		return nil
	}
	defer o.peers.close()
	// Only damage is the caller's concern: the journal has all else.
	err := store.Close(db.life)
	if err != nil && fault.KindOf(err) != fault.Corrupt {
		db.config.Logger.Warn("the oblivious store stays open; this device can go on at once, and another must reshuffle it", "error", err)
		return nil
	}
	return err
}

// blockSize returns the size of new blocks, unless they are to follow the link.
func (db *DB) blockSize() int {
	if db.oblivious.store.Load() != nil {
		return db.oblivious.slot
	}
	return db.config.BlockSize
}

// blocks returns where the trees' blocks are read: from plain, unless the database is oblivious.
func (db *DB) blocks(plain blocks.Getter) blocks.Getter {
	if db.latest().isOblivious() {
		return storeGetter{db}
	}
	return plain
}

type storeGetter struct{ db *DB }

func (g storeGetter) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	store, err := g.db.store(ctx)
	if err != nil {
		return nil, err
	}
	return store.Get(ctx, ids)
}

// recentBlocks spares one transaction reading a block twice. It ends with the
// transaction, so what one query costs never depends on another's leaves.
type recentBlocks map[blocks.ID]blocks.Block

const maxRecentBlocks = 1024

func (tx *Tx) get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	if !tx.snapshot.isOblivious() {
		return tx.db.config.Blocks.Get(ctx, ids)
	}
	if len(tx.leaves) > maxRecentBlocks || tx.leaves == nil {
		tx.leaves = recentBlocks{}
	}
	wanted := slices.DeleteFunc(slices.Clone(ids), func(id blocks.ID) bool { return tx.leaves[id] != nil })
	fetched, err := storeGetter{tx.db}.Get(ctx, wanted)
	if err != nil {
		return nil, err
	}
	for i, id := range wanted {
		tx.leaves[id] = fetched[i]
	}
	found := make([]blocks.Block, len(ids))
	for i, id := range ids {
		found[i] = tx.leaves[id]
	}
	return found, nil
}

// staged is the part of an upload that waits in the store for its checkpoint.
type staged struct {
	db  *DB
	ids []blocks.ID
}

func (db *DB) newStaged() *staged {
	if !db.latest().isOblivious() {
		return nil
	}
	return &staged{db: db}
}

func (s *staged) put(ctx context.Context, batch []blocks.Block) error {
	store, err := s.db.store(ctx)
	if err != nil {
		return err
	}
	for _, block := range batch {
		s.ids = append(s.ids, block.ID())
	}
	return store.Put(ctx, batch)
}

func (s *staged) discard() {
	if store := s.db.oblivious.store.Load(); store != nil {
		store.Discard(s.ids)
	}
}

// commit is [upload.commit]: the store and the trees change in one record.
func (s *staged) commit(ctx context.Context, d *draft, diff *btree.Diff, fits func(state) bool) error {
	db := s.db
	store, err := db.store(ctx)
	if err != nil {
		return err
	}
	expire, err := db.firstNeeded(ctx)
	if err != nil {
		return err
	} else if !fits(db.latest()) {
		return errRerun
	}
	saver := &checkpointWriter{storePeers: db.oblivious.peers, draft: d, fits: fits}
	err = store.Commit(ctx, oram.Change{
		Add: diff.Added(), Retire: diff.Freed(), Stamp: uint64(d.header.Previous), Expire: uint64(expire),
		Writer: saver,
	})
	switch {
	case err == nil:
		db.config.Cache.Forget(diff.Freed())
	case saver.mayHaveLanded && d.header.Kind == record.KindBulk:
		return fault.Unconfirmed(err)
	}
	return err
}

// firstNeeded returns the first record of the oldest snapshot that the node
// keeps. If a checkpoint lies before it, the blocks that the next one freed are
// in no snapshot. A node that lies here destroys only history, as it could anyway.
func (db *DB) firstNeeded(ctx context.Context) (Version, error) {
	kept, err := wire.Call(ctx, db.config.Conn, &wire.Kept{Log: db.config.Log})
	if err != nil {
		return 0, err
	}
	first := kept.First
	if len(kept.Tags) > 0 && kept.Tags[0].Version < kept.Floor {
		records, err := db.past(ctx, db.latest().snapshot, &wire.Past{At: kept.Tags[0].Version, Snapshot: true})
		if err != nil {
			return 0, err
		}
		first = min(first, records[0].Version)
	}
	return first, nil
}

// collectStore drops the blocks of the history that the node has pruned, and
// has it free the buckets that this leaves over.
func (db *DB) collectStore(ctx context.Context) error {
	store, err := db.store(ctx)
	if err != nil {
		return err
	}
	expire, err := db.firstNeeded(ctx)
	if err == nil {
		err = store.Commit(ctx, oram.Change{Expire: uint64(expire), Compact: true})
	}
	if err == nil {
		_, err = wire.Call(ctx, db.config.Conn, &wire.Collect{Position: db.inquire().Position})
	}
	return err
}

// auditStore checks that the store has the trees' blocks, and the ledger the store's.
func (db *DB) auditStore(ctx context.Context, s *snapshot, trees record.Tally) error {
	store, err := db.store(ctx)
	if err != nil {
		return err
	}
	tally := func(ids []blocks.ID) (t record.Tally) {
		for _, id := range ids {
			t.Add(id)
		}
		return t
	}
	return store.Check(ctx, func(live, kept []blocks.ID) error {
		now := db.latest().snapshot
		if now.checkpoint == s.checkpoint && tally(live) != trees {
			return fault.Corrupt.Errorf("the oblivious store has other blocks (%d) than the database (%d)", len(live), trees.Blocks)
		}
		return db.audit(ctx, now, tally(kept))
	})
}
