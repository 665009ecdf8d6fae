package txn

// frozen is what a transaction could see at one moment.
type frozen struct {
	writes buffer
	// snapshot is nil if the transaction had not yet written to the trees.
	snapshot *snapshot
}

// Frozen returns the same transaction, but reads through the result do not see
// writes that are made from now on. So a query's answer does not depend on when
// its plan reads which key, even if its caller writes between two rows.
func (tx *Tx) Frozen() *Tx {
	if !tx.Writable() {
		return tx
	}
	f := &frozen{writes: tx.writes.frozen()}
	if tx.bulk != nil {
		f.snapshot = tx.snapshot
	}
	return &Tx{transaction: tx.transaction, frozen: f}
}

// visible returns the snapshot and the own writes that reads go to.
//
// A transaction that turns to the trees moves to the head, and notes no more reads.
// A frozen view from before that must move too, or it could read a value that
// another commit has replaced, unnoticed. What it has read so far is the same
// there, since [Tx.beginBulk] has checked that.
func (tx *Tx) visible() (*snapshot, buffer) {
	switch {
	case !tx.Writable():
		return tx.snapshot, buffer{}
	case tx.frozen == nil:
		return tx.snapshot, tx.writes
	case tx.frozen.snapshot != nil:
		return tx.frozen.snapshot, tx.frozen.writes
	case tx.bulk != nil:
		return tx.bulk.base, tx.frozen.writes
	}
	return tx.snapshot, tx.frozen.writes
}
