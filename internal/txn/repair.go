package txn

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/nocache"
	shards "github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/wire"
)

const shareEnded = "a share could not be kept, and has ended; add it again"

// mayRepair leaves oblivious databases out: their store has no earlier state to go back to.
func (db *DB) mayRepair(s *snapshot) bool {
	return !s.isOblivious() && db.isOwner(s)
}

// repair commits the very trees of a version, or with nil of the latest, and
// relies on nothing that a writer has said since. It ends the shares that fail
// their checks, and the grant to revoke if there is one. It reads every block,
// to set the node's ledger to exactly those.
func (db *DB) repair(ctx context.Context, to *Version, revoke *wire.GrantID, compare Comparison) (err error) {
	w := db.newWriter(maxPatience, nil)
	if err := w.exclusion.acquire(ctx); err != nil {
		return err
	}
	defer w.close()
	s := *db.latest().snapshot
	if to == nil {
		to = &s.version
	}
	found := true
	err = db.ViewAt(ctx, *to, func(old *Tx) error {
		if err := db.losesNothingWrittenOnce(ctx, &s, *to); err != nil {
			return err
		}
		if compare != nil && s.unreadable == nil {
			latest := s
			_ = compare(&Tx{transaction: &transaction{db: db, snapshot: &latest, fresh: true}}, old)
		}
		s.trees, s.tail, s.unreadable = old.snapshot.trees, old.snapshot.tail, nil
		w.bulk = db.newBulk(&s)
		tx := &Tx{transaction: &transaction{db: db, snapshot: &s, fresh: true, writer: w}}
		ended, err := tx.salvageShares(ctx)
		// The node may hide who reads a share that ends.
		unnamed := slices.DeleteFunc(slices.Clone(s.shares), func(sh share) bool {
			return tx.snapshot.shares.find(sh.Log) != nil || slices.ContainsFunc(ended, func(t wire.Terms) bool { return t.Share == sh.Log })
		})
		if err == nil && revoke != nil && !slices.ContainsFunc(ended, func(t wire.Terms) bool { return t.ID() == *revoke }) {
			found, err = tx.revoke(ctx, *revoke)
		}
		if err == nil {
			err = tx.TidyShares(ctx)
		}
		if err == nil {
			err = tx.commitBulk(ctx)
		}
		if err != nil {
			return err
		}
		for _, t := range ended {
			if revoke == nil || t.ID() != *revoke {
				db.config.Logger.Warn(shareEnded, "share", t.ID().String(), "reader", t.Reader)
			}
		}
		for _, sh := range unnamed {
			db.config.Logger.Warn(shareEnded, "collection", sh.Label)
		}
		return nil
	})
	if errors.Is(err, errRerun) {
		return ErrConflict
	}
	if err == nil && !found {
		return fault.Corrupt.Errorf("the shares that were spoilt have ended, and %s is not among the others; list them with `zdb share ls`", revoke)
	}
	return err
}

// losesNothingWrittenOnce lets a write-once database go back over no version that can be read.
func (db *DB) losesNothingWrittenOnce(ctx context.Context, s *snapshot, to Version) error {
	for v := to + 1; s.head.Authority.Policy.WriteOnce && v <= s.version; v++ {
		if err := db.ViewAt(ctx, v, func(*Tx) error { return errWriteOnce }); !errors.As(err, new(blamed)) {
			return err
		}
	}
	return nil
}

// reconcile returns what takes the node's ledger to the blocks of a draft.
func (db *DB) reconcile(ctx context.Context, forest btree.Forest, d *draft) (diff btree.Diff, _ error) {
	lacking := map[blocks.ID]bool{}
	for _, tree := range []btree.Tree{d.trees.main, d.trees.recent} {
		if err := forest.Check(nocache.With(ctx), tree, func(id blocks.ID) { lacking[id] = true }); err != nil {
			return diff, err
		}
	}
	for _, sh := range d.shares {
		for _, id := range sh.Contour {
			lacking[id] = true
		}
	}
	var spare []blocks.ID
	var last blocks.ID
	for from := shards.Shard(0); from < shards.Shards; {
		page, err := wire.Call(ctx, db.config.Conn, &wire.Ledger{Log: db.config.Log, From: from})
		if err != nil {
			return diff, err
		} else if page.Next <= from {
			return diff, fault.Corrupt.Errorf("the node's list of blocks does not end")
		}
		for _, id := range page.Live {
			if id.Compare(last) <= 0 {
				return diff, fault.Corrupt.Errorf("the node's list of blocks is not in order")
			}
			last = id
			if !lacking[id] {
				spare = append(spare, id)
			}
			delete(lacking, id)
		}
		from = page.Next
	}
	diff.Swap(spare, slices.Collect(maps.Keys(lacking)))
	return diff, nil
}
