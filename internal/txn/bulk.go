package txn

import (
	"context"
	"iter"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// bulk is the state of a transaction that is too large for a delta. It writes
// to trees of its own, which one record makes everybody's.
type bulk struct {
	upload *upload
	diff   btree.Diff
}

// Flush moves the transaction's writes from memory into the trees if they have
// outgrown the buffer. Every read does so; a long run of writes with no read
// should call it now and then.
func (tx *Tx) Flush(ctx context.Context) error {
	if tx.err == nil && tx.Writable() && tx.writes.size > tx.db.config.WriteBuffer {
		tx.err = tx.spill(ctx)
	}
	return tx.err
}

// spill folds the tail and the transaction's writes into its own trees.
func (tx *Tx) spill(ctx context.Context) error {
	if tx.bulk == nil {
		if err := tx.beginBulk(ctx); err != nil {
			return err
		}
	}
	s, writes := *tx.snapshot, tx.writes.all()
	if err := checkResident(writes, s.tail); err != nil {
		return err
	}
	if changes := writes.within(Range{From: residentRange.To}); len(changes) > 0 && changes.weight() >= 0 {
		tx.bulk.upload.grows.Store(true)
	}
	var err error
	s.trees, err = s.trees.absorb(ctx, tx.db.followLink(tx.db.forest(&s, tx.bulk.upload)), writes.over(s.tail, ascending), tx.db.config.TailLimit, &tx.bulk.diff)
	s.tail = s.trees.resident
	tx.snapshot, tx.writes = &s, buffer{}
	return err
}

// beginBulk keeps other writers out and moves the transaction to the head.
func (tx *Tx) beginBulk(ctx context.Context) (err error) {
	tx.large = true
	if tx.release == nil {
		if tx.release, err = tx.db.exclude(ctx); err != nil {
			return err
		}
	}
	// Open cursors go on in the old snapshot, so all that lies before them must be unchanged.
	for _, r := range tx.unread {
		tx.reads.addRange(*r)
	}
	s := tx.db.latest()
	if !tx.reads.validUntil(s.mark) {
		return errRerun
	}
	tx.snapshot, tx.fresh, tx.reads, tx.unread = s.snapshot, true, readSet{}, nil
	tx.bulk = &bulk{upload: tx.db.newUpload()}
	return nil
}

// A Change is one step of a [Tx.Stream].
type Change struct {
	Key    Key
	Value  Value
	Delete bool
}

// How much of a stream goes into the tree at a time. An index entry takes several
// times its bytes on the way, so their number is bounded too.
const (
	streamChunk   = 2 << 20
	streamEntries = 1 << 15
)

// Stream writes straight into the main tree, in bounded memory, and keeps
// other writers waiting until the transaction ends. It does not matter which
// keys exist. They must ascend strictly and not be resident. Their bytes are
// copied, so the source may reuse them. While it runs, the source may read the
// transaction as it was before, but not write to it.
func (tx *Tx) Stream(ctx context.Context, changes iter.Seq2[Change, error]) error {
	if tx.err == nil && !tx.Writable() {
		tx.err = errReadOnly
	}
	if tx.err == nil {
		tx.err = tx.spill(ctx)
	}
	if tx.err == nil {
		if err := tx.stream(ctx, changes); err != nil {
			tx.err = err
		}
	}
	return tx.err
}

func (tx *Tx) stream(ctx context.Context, changes iter.Seq2[Change, error]) error {
	s := *tx.snapshot
	forest := tx.db.forest(&s, tx.bulk.upload)
	// One chunk is sealed while the next is gathered.
	written := make(chan error, 1)
	written <- nil
	for edits, err := range chunks(changes) {
		if err == nil {
			err = tx.checkWriteOnce(ctx, edits)
		}
		if earlier := <-written; earlier != nil {
			return earlier
		} else if err != nil {
			return err
		}
		if slices.ContainsFunc(edits, func(e btree.Edit) bool { return e.Op != btree.Remove }) {
			tx.bulk.upload.grows.Store(true)
		}
		go func() { written <- s.trees.overwrite(ctx, tx.db.followLink(forest), edits, &tx.bulk.diff) }()
	}
	err := <-written
	tx.snapshot = &s
	return err
}

func chunks(changes iter.Seq2[Change, error]) iter.Seq2[[]btree.Edit, error] {
	return func(yield func([]btree.Edit, error) bool) {
		var edits []btree.Edit
		var arena []byte
		var last Key
		for c, err := range changes {
			if err == nil && (c.Key.Compare(last) <= 0 || c.Key[0] == ResidentPrefix) {
				err = fault.Invalid.Errorf("a stream's keys must ascend and not be resident")
			}
			if err != nil {
				yield(nil, err)
				return
			}
			size := len(c.Key) + len(c.Value)
			full := len(arena)+size > cap(arena)
			if full || len(edits) == streamEntries {
				if len(edits) > 0 && !yield(edits, nil) {
					return
				}
				edits = make([]btree.Edit, 0, min(len(edits)+len(edits)/8, streamEntries))
			}
			if full {
				arena = make([]byte, 0, max(streamChunk, size))
			}
			start := len(arena)
			arena = append(append(arena, c.Key...), c.Value...)
			last = arena[start:][:len(c.Key)]
			edit := btree.Edit{Entry: Entry{Key: last, Value: arena[start+len(last):]}}
			if c.Delete {
				edit.Op = btree.Remove
			}
			edits = append(edits, edit)
		}
		if len(edits) > 0 {
			yield(edits, nil)
		}
	}
}

func (tx *Tx) commitBulk(ctx context.Context) error {
	if err := tx.spill(ctx); err != nil {
		return err
	}
	if err := tx.settleShares(ctx); err != nil {
		return err
	}
	own := tx.snapshot
	d, err := tx.bulk.upload.draft(ctx, record.KindBulk, own, own.trees, &tx.bulk.diff)
	if err != nil {
		return err
	}
	d.claim = tx.claim
	return tx.bulk.upload.commit(ctx, d, &tx.bulk.diff, func(s state) bool { return s.unchangedSince(own.version) })
}
