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
	// base is the head that its trees started from, and diff what they have changed since.
	base *snapshot
	diff *btree.Diff
	// revised is set once the snapshot has a table of its own, with the shares' rosters.
	revised bool
}

func (db *DB) newBulk(base *snapshot) *bulk {
	return &bulk{upload: db.newUpload(), base: base, diff: &btree.Diff{}}
}

// Flush moves the transaction's writes from memory into the trees if they have
// outgrown the buffer. Every read does so; a long run of writes with no read
// should call it now and then.
func (tx *Tx) Flush(ctx context.Context) error {
	if tx.err == nil && tx.Writable() && tx.writes.size > tx.bufferLimit() {
		tx.err = tx.excuse(ctx, tx.spill(ctx))
	}
	return tx.err
}

// spill folds the tail and the transaction's writes into its own trees.
func (tx *Tx) spill(ctx context.Context) error {
	tx.exclusion.beginCall()
	defer tx.exclusion.endCall()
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
	tx.unshareDiff()
	var err error
	s.trees, err = s.trees.absorb(ctx, tx.db.followLink(tx.db.forest(&s, tx.bulk.upload)), writes.over(s.tail, ascending), tx.db.config.TailLimit, tx.bulk.diff)
	s.tail = s.trees.resident
	tx.snapshot, tx.writes = &s, buffer{}
	return err
}

// beginBulk keeps other writers out and moves the transaction to the head.
func (tx *Tx) beginBulk(ctx context.Context) error {
	tx.large = true
	if err := tx.exclusion.acquire(ctx); err != nil {
		return err
	}
	tx.exclusion.markLarge()
	// Open cursors go on in the old snapshot, so all that lies before them must be unchanged.
	for _, r := range tx.unread {
		tx.reads.addRange(*r)
	}
	s := tx.db.latest()
	if !tx.reads.validUntil(s.mark) || s.unreadable != nil {
		return errRerun
	}
	if _, err := tx.db.vet(s.snapshot); err != nil {
		return err
	}
	// The commit checks this too, but by then a long import has done all its work.
	if _, err := tx.expiryTime(ctx, s.shares); err != nil {
		return err
	}
	tx.snapshot = s.snapshot
	tx.fresh = true
	tx.stale = false
	tx.reads = readSet{}
	tx.unread = nil
	tx.bulk = tx.db.newBulk(s.snapshot)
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
		tx.exclusion.beginCall()
		go func() {
			defer tx.exclusion.endCall()
			written <- s.trees.overwrite(ctx, tx.db.followLink(forest), edits, tx.bulk.diff)
		}()
	}
	err := <-written
	tx.snapshot = &s
	return err
}

// A chunk is a stream's edits, and the memory of their keys and values.
type chunk struct {
	edits []btree.Edit
	arena []byte
}

// add copies a change, unless the chunk is full.
func (c *chunk) add(change Change) bool {
	size := len(change.Key) + len(change.Value)
	if len(c.edits) == 0 && cap(c.arena) < size {
		c.arena = make([]byte, 0, max(streamChunk, size))
	}
	if len(c.arena)+size > cap(c.arena) || len(c.edits) == streamEntries {
		return false
	}
	if len(c.edits) == cap(c.edits) {
		// append grows large slices by a quarter, which copies them many times.
		c.edits = append(make([]btree.Edit, 0, max(64, 8*len(c.edits))), c.edits...)
	}
	start := len(c.arena)
	c.arena = append(append(c.arena, change.Key...), change.Value...)
	edit := btree.Edit{Entry: Entry{Key: c.arena[start:][:len(change.Key)], Value: c.arena[start+len(change.Key):]}}
	if change.Delete {
		edit.Op = btree.Remove
	}
	c.edits = append(c.edits, edit)
	return true
}

// chunks takes turns with two chunks, so what it yields stays valid until it
// has yielded once more and that has returned.
func chunks(changes iter.Seq2[Change, error]) iter.Seq2[[]btree.Edit, error] {
	return func(yield func([]btree.Edit, error) bool) {
		var filling, yielded chunk
		var last Key
		for c, err := range changes {
			if err == nil && (c.Key.Compare(last) <= 0 || c.Key[0] == ResidentPrefix) {
				err = fault.Invalid.Errorf("a stream's keys must ascend and not be resident")
			}
			if err != nil {
				yield(nil, err)
				return
			}
			for !filling.add(c) {
				if !yield(filling.edits, nil) {
					return
				}
				filling, yielded = chunk{yielded.edits[:0], yielded.arena[:0]}, filling
			}
			last = filling.edits[len(filling.edits)-1].Key
		}
		if len(filling.edits) > 0 {
			yield(filling.edits, nil)
		}
	}
}

func (tx *Tx) commitBulk(ctx context.Context) error {
	tx.exclusion.beginCall()
	defer tx.exclusion.endCall()
	if err := tx.spill(ctx); err != nil {
		return err
	}
	if err := tx.exclusion.acquire(ctx); err != nil { // It may have stalled.
		return err
	}
	if err := tx.settleShares(ctx); err != nil {
		return err
	}
	own := tx.snapshot
	d, err := tx.bulk.upload.draft(ctx, record.KindBulk, own, own.trees, tx.bulk.diff)
	if err != nil {
		return err
	}
	d.claim = tx.claim
	d.rostered = tx.bulk.revised
	err = tx.bulk.upload.commit(ctx, d, tx.bulk.diff, func(s state) bool { return s.unchangedSince(own.version) })
	if err == nil {
		tx.db.noteNested(&mark{opaque: true})
	}
	return err
}
