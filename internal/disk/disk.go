// Package disk keeps a node's folder: its lock, its free space and its Pebble
// database, which is called the state.
//
// Two things can go wrong with a state. A write can fail, after which the Disk
// takes no other and goes on serving reads. And files can be damaged or lost,
// which the Disk finds when it loads them, reads them or is told to verify them.
package disk

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/zdb/zdb/internal/fault"
)

// The first byte of a key says whose it is.
const (
	SpaceDepot  = 'd'
	SpaceNode   = 'n'
	SpaceRaft   = 'r'
	SpaceState  = 's'
	spaceFormat = 'v'
)

// A Disk is a folder whose state is open. It is safe for concurrent use.
type Disk struct {
	*Folder
	DB *pebble.DB

	guard           *guard
	failure, damage *latch
	unlocks         bool

	compacting     context.Context // ends with a failure, or a compaction that meets damage
	stopCompacting context.CancelFunc

	readerOptions sstable.ReaderOptions
	verified      string // the table that Verify read last
	verifiedAll   bool
}

// Failure says why the Disk takes no more writes, or is nil.
func (d *Disk) Failure() error {
	cause := d.failure.Err()
	if cause == nil || errors.Is(cause, fault.Corrupt) {
		return cause
	}
	if d.Room(StateDir, 0) != nil {
		return fault.Failed.Errorf("the disk that holds %s is full (%w): make room there and start again", d.Dir, cause)
	}
	return fault.Failed.Errorf("cannot write to %s (%w): mend the disk and start again", d.Dir, cause)
}

// Failed is closed once the Disk has a [Disk.Failure].
func (d *Disk) Failed() <-chan struct{} { return d.failure.ctx.Done() }

// Damage returns the first damage that was found in the state's files, or nil.
func (d *Disk) Damage() error { return d.damage.Err() }

// Damaged is closed once the Disk has a [Disk.Damage].
func (d *Disk) Damaged() <-chan struct{} { return d.damage.ctx.Done() }

// NoteDamage is for a caller that cannot read the state. It returns the error to report.
func (d *Disk) NoteDamage(cause error) error {
	err := d.damaged(cause)
	d.damage.set(err)
	return err
}

// Explain is [Folder.Explain], and notes damage.
func (d *Disk) Explain(err error) error {
	if pebble.IsCorruptionError(err) {
		return d.NoteDamage(err)
	}
	return d.Folder.Explain(err)
}

// Get returns a copy of a key's value.
func (d *Disk) Get(key []byte) (value []byte, found bool, err error) {
	value, found, err = Get(d.DB, key)
	return value, found, d.Explain(err)
}

// Set stores one value durably.
func (d *Disk) Set(key, value []byte) error {
	batch := d.DB.NewBatch()
	Set(batch, key, value)
	return d.Commit(batch, pebble.Sync)
}

// Commit applies and closes a batch. A batch that meets the Disk's first
// failure may or may not have reached the files.
func (d *Disk) Commit(batch *pebble.Batch, opts *pebble.WriteOptions) error {
	if err := cmp.Or(d.Failure(), d.clogged()); err != nil {
		_ = batch.Close() // It fails only if closed twice.
		return err
	}
	if err := errors.Join(batch.Commit(opts), batch.Close()); err != nil {
		return d.Explain(err)
	}
	return d.Failure()
}

// Erase rewrites the files that hold deleted keys from start up to end, and
// deletes the old files. No snapshot may be open that still shows those keys.
func (d *Disk) Erase(start, end []byte) error {
	// Pebble leaves a table of the last level alone, though it may hold deleted
	// rows that a snapshot once needed. Deleting two keys that never exist, one at
	// each end, makes a newer table that overlaps all of the range.
	batch := d.DB.NewBatch()
	Delete(batch, slices.Concat(start, []byte{0}))
	Delete(batch, slices.Concat(end, []byte{0}))
	if err := d.Commit(batch, pebble.NoSync); err != nil {
		return err
	}
	// Deleted rows also lie in the write-ahead log, until a flush retires it.
	if err := d.DB.Flush(); err != nil {
		return d.Explain(err)
	}
	if err := d.DB.Compact(d.compacting, start, end, false); err != nil {
		return cmp.Or(d.Failure(), d.Damage(), d.Explain(err))
	}
	d.awaitDeletions()
	return d.Failure()
}

// awaitDeletions waits for Pebble to delete its old files, which it does in the
// background once the reads under way have let go of them.
func (d *Disk) awaitDeletions() {
	const patience = 5 * time.Second
	for giveUp := time.Now().Add(patience); d.DB.Metrics().Table.ZombieCount > 0 && time.Now().Before(giveUp); {
		time.Sleep(time.Millisecond)
	}
	d.DB.TestOnlyWaitForCleaning() // Pebble has no other way to wait for them.
}

// Close closes the state.
func (d *Disk) Close() error {
	err := d.DB.Close()
	d.guard.change(d.guard.witness.sync)
	err = d.Folder.Explain(errors.Join(err, d.guard.witness.close()))
	if d.unlocks {
		return errors.Join(err, d.Unlock())
	}
	return err
}
