package txn

import (
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A Report sums up a snapshot that passed its check.
type Report struct {
	Version Version
	Blocks  int64
	Bytes   int64 // sealed
}

// Check reads the snapshot's records and blocks from the swarm, past every
// cache, and verifies them. The node's ledger must hold exactly those blocks,
// or it would one day free one that is needed or keep one for ever. progress,
// if not nil, is told how many sealed bytes have been read, and of how many.
func (tx *Tx) Check(ctx context.Context, progress func(done, total int64)) (Report, error) {
	if err := tx.Confirm(ctx); err != nil {
		return Report{}, err
	}
	db, t := tx.db, tx.snapshot.trees
	if err := db.ViewAt(ctx, tx.Version(), func(*Tx) error { return nil }); err != nil {
		return Report{}, err
	}
	mainEntries, mainBytes := t.main.Size()
	_, recentBytes := t.recent.Size()
	store := &checkStore{Getter: db.blocks(db.config.Conn), total: mainBytes + recentBytes, progress: progress}
	var tally record.Tally
	for _, tree := range []btree.Tree{t.main, t.recent} {
		if err := db.forest(tx.snapshot, store).Check(ctx, tree, tally.Add); err != nil {
			return Report{}, err
		}
	}
	audit := db.audit
	if tx.snapshot.isOblivious() {
		audit = db.auditStore
	}
	if err := audit(ctx, tx.snapshot, tally); err != nil {
		return Report{}, err
	}
	return Report{Version: tx.Version(), Blocks: tally.Blocks, Bytes: store.total}, tx.checkWeights(ctx, mainEntries)
}

func (db *DB) audit(ctx context.Context, s *snapshot, tally record.Tally) error {
	if s.ofShare() {
		return nil // Its blocks are in its database's ledger.
	}
	s.shares.tally(&tally)
	audit, err := wire.Call(ctx, db.config.Conn, &wire.Audit{Log: db.config.Log, At: s.version})
	if errors.Is(err, fault.NotFound) {
		return db.checkPruned(ctx, s.version, true, err)
	}
	if err == nil && audit.Live != tally {
		return fault.Corrupt.Errorf("the node's ledger lists other blocks (%d) than the database has (%d)", audit.Live.Blocks, tally.Blocks)
	}
	return err
}

var errWeight = fault.Corrupt.Errorf("a change disagrees with the layer below on whether its key exists, so counts are wrong")

func (tx *Tx) checkWeights(ctx context.Context, mainEntries int64) error {
	l := tx.layers()
	var recent layer
	var mainWeight int64
	if err := tx.Read(ctx, func(r *Reader) {
		recent, _, _ = r.descent.Scan(l.recent, Range{}, false, Window{})
		mainWeight = r.descent.Count(l.main, Range{})
	}); err != nil {
		return err
	}
	if mainWeight != mainEntries {
		return errWeight
	}
	return errors.Join(tx.checkLayer(ctx, recent, nil), tx.checkLayer(ctx, l.tail, recent))
}

// checkLayer verifies the weights of changes that lie over between and the main tree.
func (tx *Tx) checkLayer(ctx context.Context, changes, between layer) error {
	// A batch has neighbouring keys, but each may still be in a leaf of its own.
	for batch := range slices.Chunk(changes, 1024) {
		var wrong bool
		if err := tx.Read(ctx, func(r *Reader) {
			wrong = false
			for _, e := range batch {
				below, exists := between.get(e.Key)
				if !exists {
					below.Weight, exists = r.descent.Weigh(r.layers.main, e.Key)
				}
				wrong = wrong || (exists && below.Weight != btree.Deleted) == (e.Weight == btree.Added)
			}
		}); err != nil {
			return err
		}
		if wrong {
			return errWeight
		}
	}
	return nil
}

type checkStore struct {
	blocks.Getter
	done, total int64
	progress    func(done, total int64)
}

func (s *checkStore) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	found, err := s.Getter.Get(ctx, ids)
	for _, block := range found {
		s.done += int64(len(block))
	}
	if s.progress != nil {
		s.progress(s.done, s.total)
	}
	return found, err
}

func (s *checkStore) Put(context.Context, []blocks.Block) error { return errReadOnly }
