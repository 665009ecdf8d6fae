package txn

import (
	"cmp"
	"errors"

	"github.com/zdb/zdb/btree"
)

// A savepoint is what a transaction had written when an operation began.
//
// Trees never change, so going back to one only takes the earlier roots and the
// earlier list of changed blocks. The blocks that were uploaded since are then in
// no list, and the node drops those when the upload ends.
type savepoint struct {
	writes buffer
	// These are nil if the transaction had not yet written to the trees.
	snapshot *snapshot
	diff     *btree.Diff
}

// A refusal is a single write that was turned down, and so harms no other operation.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

// Atomically runs one operation of a transaction. If op fails or panics, its
// writes are undone, however many they were, and the transaction can go on.
//
// Call [Tx.Flush] first. Otherwise each operation that fails may upload the
// earlier writes again.
func (tx *Tx) Atomically(op func() error) error {
	if !tx.Writable() {
		return errReadOnly
	}
	if tx.err != nil {
		return tx.err
	}
	outer := tx.savepoint
	own := &savepoint{writes: tx.writes.frozen()}
	if tx.bulk != nil {
		own.snapshot = tx.snapshot
		own.diff = tx.bulk.diff
	}
	tx.savepoint = own
	succeeded := false
	defer func() {
		tx.savepoint = outer
		if !succeeded {
			tx.rollBack(own)
		}
	}()
	err := op()
	if err == nil {
		err = tx.err
	}
	succeeded = err == nil
	return err
}

func (tx *Tx) rollBack(to *savepoint) {
	tx.writes = to.writes
	if tx.bulk != nil {
		tx.snapshot = cmp.Or(to.snapshot, tx.bulk.base)
		tx.bulk.diff = cmp.Or(to.diff, &btree.Diff{})
	}
	if errors.As(tx.err, new(refusal)) {
		tx.err = nil
	}
}

// bufferLimit is how many bytes of writes stay in memory. An operation has a buffer's
// worth to itself, so that a small one never uploads what it may have to take back.
func (tx *Tx) bufferLimit() int {
	limit := tx.db.config.WriteBuffer
	if tx.savepoint == nil {
		return limit
	}
	return limit + min(tx.savepoint.writes.size, limit)
}

// unshareDiff comes before a change to the trees, and leaves the savepoint its own list.
func (tx *Tx) unshareDiff() {
	if shared := tx.bulk.diff; tx.savepoint != nil && tx.savepoint.diff == shared {
		tx.bulk.diff = &btree.Diff{}
		tx.bulk.diff.Swap(shared.Freed(), shared.Added())
	}
}
