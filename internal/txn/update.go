package txn

import (
	"context"
	"errors"
	"time"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// ErrConflict means that another commit changed what a transaction read.
// [DB.Update] handles it. [DB.Bulk] returns it only if it lost its lease, as
// when the connection broke, and then nothing was stored.
var ErrConflict = fault.TryAgainf("another writer got in between, so nothing was stored; try again")

var errReadOnly = fault.Invalid.Errorf("a read-only transaction cannot write; use Update")

// optimisticRuns is how often a transaction loses before it keeps others out.
const optimisticRuns = 2

// writer is the part of a transaction that writes.
type writer struct {
	reads  readSet
	writes buffer
	// written counts its writes, also those that were taken back.
	written uint64
	// unread is what open cursors have yet to read.
	unread []*Range
	// exclusion keeps other writers out, once it is acquired.
	exclusion *exclusion
	claim     *wire.Claim
	// nested is set if it began within the function of a transaction that keeps others out.
	nested bool
	// stale is set while the snapshot may be older than [MaxSnapshotAge].
	stale bool
	// large is set if it has tried to write to the trees.
	large bool
	// revoking is set if it ends a grant, and writes nothing else.
	revoking bool
	// bulk is set once it has written to the trees.
	bulk *bulk
	// savepoint is that of the innermost operation under way.
	savepoint *savepoint
}

// Update runs fn in a serializable transaction, and commits what it wrote
// unless it fails. fn may start on an old snapshot and run again, so it must
// have no other effects; even its failure or its panic counts only if what it
// read still holds. [Tx.Attempt] and [Tx.Confirm] bound the snapshot's age.
//
// A write that fn starts on db commits by itself, in each run.
func (db *DB) Update(ctx context.Context, fn func(*Tx) error) error {
	exclusive := false
	patience := firstPatience
	lostToNested := false
	var expected *readSet
	own := func(tx *Tx) error { return tx.disown(fn(tx)) }
	for runs := 1; ; runs++ {
		w := db.newWriter(patience, expected)
		if err := db.run(ctx, w, exclusive, own); !errors.Is(err, errRerun) {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		switch {
		case w.lostToNested():
			// Once may be a function that makes what it found missing.
			if lostToNested {
				return errNestedConflict
			}
			lostToNested = true
		case w.exclusion.hasStalled():
			if patience == maxPatience {
				return errStalled
			}
			patience *= 2
		}
		exclusive = exclusive || w.large || runs >= optimisticRuns
		expected = &w.reads
		if w.bulk != nil {
			expected = nil // It stopped noting its reads.
		}
	}
}

// Bulk is Update for long work. It keeps other writers waiting from the start,
// and runs fn once, on the latest snapshot.
func (db *DB) Bulk(ctx context.Context, fn func(*Tx) error) error {
	w := db.newWriter(maxPatience, nil)
	err := db.run(ctx, w, true, fn)
	switch {
	case !errors.Is(err, errRerun):
		return err
	case w.lostToNested():
		return errNestedConflict
	}
	return ErrConflict
}

// errRerun is ErrConflict within the package, where fn cannot return it by chance.
var errRerun = errors.New("the transaction must run again")

func (db *DB) newWriter(patience time.Duration, expected *readSet) *writer {
	return &writer{exclusion: &exclusion{db: db, patience: patience, expected: expected}}
}

// run makes one run of a transaction, with a new writer.
func (db *DB) run(ctx context.Context, w *writer, exclusive bool, fn func(*Tx) error) error {
	if db.grantee != nil {
		return errShareReadOnly
	}
	defer w.close()
	// A nested write cannot queue behind its caller, so it takes the caller's turn.
	w.nested = len(db.enclosing()) > 0
	exclusive = exclusive || w.nested
	if exclusive {
		if err := w.exclusion.acquire(ctx); err != nil {
			return err
		}
	}
	w.stale = !exclusive && db.isStale()
	tx, start, err := db.begin(ctx)
	if err != nil {
		return err
	}
	defer tx.end()
	tx.writer = w
	tx.fresh = tx.fresh || exclusive
	w.reads.checked = start

	err = tx.call(ctx, fn)
	if err != nil || (w.writes.size == 0 && w.bulk == nil) {
		return tx.validate(ctx, err)
	}
	return tx.excuse(ctx, tx.commit(ctx))
}

func (w *writer) close() {
	if w.bulk != nil {
		w.bulk.upload.close()
	}
	w.exclusion.close()
}

func (tx *Tx) commit(ctx context.Context) error {
	db := tx.db
	tx.exclusion.beginCall()
	defer tx.exclusion.endCall()
	if tx.nested && tx.bulk == nil && db.overfull() {
		// The usual fold waits for the caller's turn, and a bulk record would make the caller lose.
		if err := db.foldOutOfTurn(ctx); err != nil {
			return err
		}
	}
	exclusive := tx.exclusion.held()
	if tx.bulk != nil || tx.writes.size > db.deltaLimit() || (exclusive && db.overfull()) || db.latest().sharesNeedBulk(db.config.Now(), tx.writes.all) {
		return tx.commitBulk(ctx)
	}
	p := &proposal{reads: &tx.reads, writes: tx.writes.all(), size: tx.writes.size, done: make(chan error, 1)}
	p.terms = terms{upkeep: p.writes.weight() < 0, claim: tx.claim}
	if !exclusive {
		if err := db.awaitRoom(ctx); err != nil {
			return err
		}
		return db.submit(ctx, p)
	}
	db.commitGroup(ctx, []*proposal{p})
	err := <-p.done
	if err == nil && tx.nested {
		db.noteNested(&mark{writes: p.writes})
	}
	return err
}

func (tx *Tx) readSet() *readSet {
	if !tx.Writable() || tx.bulk != nil {
		return nil
	}
	return &tx.reads
}

// Insert writes a key that does not exist. Like Replace and Delete it reads
// nothing: the caller vouches for what exists, and counts depend on that. They
// keep key and value. A failure is returned by the next read, by [Tx.Atomically]
// or by the commit.
func (tx *Tx) Insert(key Key, value Value) {
	tx.write(Entry{Key: key, Value: value, Weight: btree.Added})
}

// Replace writes a key that exists.
func (tx *Tx) Replace(key Key, value Value) {
	tx.write(Entry{Key: key, Value: value, Weight: btree.Replaced})
}

// Delete removes a key that exists.
func (tx *Tx) Delete(key Key) { tx.write(Entry{Key: key, Weight: btree.Deleted}) }

// Written returns a number that grows with each Insert, Replace and Delete.
func (tx *Tx) Written() uint64 { return tx.written }

func (tx *Tx) write(e Entry) {
	switch {
	case tx.err != nil:
	case !tx.Writable():
		tx.err = errReadOnly
	case len(e.Key) == 0 || len(e.Key) > btree.MaxKeySize:
		tx.err = refusal{fault.Invalid.Errorf("a key of %d bytes is outside the limits of 1 to %d", len(e.Key), btree.MaxKeySize)}
	case len(e.Value) > btree.MaxValueSize:
		tx.err = refusal{fault.Invalid.Errorf("a value of %d bytes is over the limit of %d", len(e.Value), btree.MaxValueSize)}
	case e.Weight != btree.Added && tx.protects(e.Key):
		tx.err = refusal{errWriteOnce}
	default:
		tx.readSet().addKey(e.Key)
		tx.writes.add(e)
		tx.written++
	}
}
