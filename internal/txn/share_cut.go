package txn

import (
	"context"
	"crypto/sha256"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// shareWork is what a coming record with trees does to one share.
type shareWork struct {
	genesis record.Encoded
	roster  []wire.Terms       // in the order of the readers' signers
	revised bool               // the roster has changed
	granted []record.PublicKey // the readers who have new terms
	grants  []wire.Grant       // set with a new key pair
	trees   *trees             // the slices, if they are cut again
}

// workable returns a copy of the table that may be changed.
func (t shareTable) workable() shareTable {
	t = slices.Clone(t)
	for i := range t {
		var work shareWork
		if t[i].work != nil {
			work = *t[i].work
		}
		t[i].work = &work
	}
	return t
}

// frozen reports whether the share is a snapshot that has been cut.
func (sh *share) frozen() bool { return sh.Snapshot && sh.Checkpoint != 0 }

var errNoSharer = fault.Failed.Errorf("the database has shares, which this program cannot keep in step")

func (db *DB) slice(sh *share, resident layer) ([]Range, layer, error) {
	if db.config.Sharer == nil {
		return nil, nil, errNoSharer
	}
	return db.config.Sharer.Slice(sh.Spec, resident)
}

// cutShares returns the shares of s with their slices of t, and notes the
// slices' blocks in diff. A share that nothing has touched keeps its slices and
// gets no record, so it costs nothing and its readers do not see the fold.
func (db *DB) cutShares(ctx context.Context, forest btree.Forest, s *snapshot, t trees, diff *btree.Diff) (table shareTable, err error) {
	if len(s.shares) == 0 {
		return nil, nil
	}
	table = s.shares.workable()
	resident := make([]layer, len(table))
	for i := range table {
		if sh := &table[i]; !sh.frozen() {
			if sh.Ranges, resident[i], err = db.slice(sh, t.resident); err != nil {
				return nil, err
			}
		}
	}
	outlines := make([][sha256.Size]byte, len(table))
	if err := forest.Descend(ctx, func(d *btree.Descent) {
		for i := range table {
			h := sha256.New()
			h.Write(resident[i].encode(codec.Append([]byte("zdb share outline\x00"), len(forest.Gates))))
			d.Outline(h, t.main, table[i].Ranges)
			d.Outline(h, t.recent, table[i].Ranges)
			h.Sum(outlines[i][:0])
		}
	}); err != nil {
		return nil, err
	}
	for i := range table {
		sh := &table[i]
		if sh.frozen() || (outlines[i] == sh.Outline && sh.Written <= sh.Base && sh.work.grants == nil) {
			continue
		}
		main, mainBlocks, err := forest.Slice(ctx, t.main, sh.Ranges)
		if err != nil {
			return nil, err
		}
		recent, recentBlocks, err := forest.Slice(ctx, t.recent, sh.Ranges)
		if err != nil {
			return nil, err
		}
		contour := slices.Concat(mainBlocks, recentBlocks)
		diff.Swap(sh.Contour, contour)
		sh.work.trees = &trees{main: main, recent: recent, resident: resident[i]}
		if sh.Contour, sh.Outline, sh.Base = contour, outlines[i], sh.version(); sh.Snapshot {
			sh.Ranges = nil
		}
	}
	return table, nil
}

// settleShares readies the shares for the bulk record of a transaction that
// has spilled all its writes.
func (tx *Tx) settleShares(ctx context.Context) error {
	if len(tx.snapshot.shares) == 0 {
		return nil
	}
	if err := tx.renewShares(ctx); err != nil {
		return err
	}
	// A change that is pending hides a row that is still in the main tree. No
	// reader may find one from before the range became theirs.
	s := *tx.snapshot
	for i := range s.shares {
		sh := &s.shares[i]
		if sh.frozen() {
			continue
		}
		ranges, _, err := tx.db.slice(sh, s.trees.resident)
		if err == nil && ((sh.work != nil && sh.work.granted != nil) || !slices.EqualFunc(ranges, sh.Ranges, sameRange)) {
			err = s.trees.pushDown(ctx, tx.db.forest(&s, tx.bulk.upload), ranges, tx.bulk.diff)
		}
		if err != nil {
			return err
		}
	}
	tx.snapshot = &s
	return nil
}

// pushDown moves the recent tree's changes within ranges into the main tree.
func (t *trees) pushDown(ctx context.Context, forest btree.Forest, ranges []Range, diff *btree.Diff) error {
	var edits []btree.Edit
	if err := forest.Descend(ctx, func(d *btree.Descent) {
		edits = nil
		for _, r := range ranges {
			pending, _, _ := d.Scan(t.recent, r, false, Window{})
			for _, e := range pending {
				edits = append(edits, settled(e))
			}
		}
	}); err != nil {
		return err
	}
	return t.overwrite(ctx, forest, edits, diff)
}

// tally adds the slices' own blocks, which the database's ledger lists.
func (t shareTable) tally(blocks *record.Tally) {
	for _, sh := range t {
		for _, id := range sh.Contour {
			blocks.Add(id)
		}
	}
}
