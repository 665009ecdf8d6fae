package txn

import (
	"bytes"
	"runtime"
	"slices"
	"sync"

	"github.com/zdb/zdb/internal/fault"
)

// A write is nested if a transaction's function makes it on the database, and not
// in the transaction. It commits by itself, at once. These are the two cases in
// which the transaction could then never commit.
var (
	errNestedInLarge = fault.Invalid.Errorf("a write on the database cannot be made from within a large transaction or bulk write, " +
		"which could then not commit; write through tx, or afterwards")
	errNestedConflict = fault.Invalid.Errorf("a write on the database from within the transaction's function changes what the " +
		"transaction reads, so only that write was stored; write through tx, or afterwards")
)

// Exclusions lists the transactions of a process that keep other writers out. By
// that a write knows when it would be waiting for its own caller. The zero value is empty.
type Exclusions struct {
	mu sync.Mutex
	by map[*exclusion]goroutineID
}

type goroutineID string

// currentGoroutine reads the number at the top of a stack trace. A function gets no
// context from its transaction, so nothing else tells its writes from those of
// other goroutines. Only progress rests on it: an exclusion that is not found stalls.
func currentGoroutine() goroutineID {
	var trace [64]byte
	header, _, _ := bytes.Cut(trace[:runtime.Stack(trace[:], false)], []byte(" ["))
	return goroutineID(header)
}

func (x *Exclusions) add(e *exclusion) {
	id := currentGoroutine()
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.by == nil {
		x.by = map[*exclusion]goroutineID{}
	}
	x.by[e] = id
}

func (x *Exclusions) remove(e *exclusion) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.by, e)
}

// enclosing returns the exclusions on this log whose functions are calling.
func (db *DB) enclosing() (found []*exclusion) {
	x := db.config.Exclusions
	x.mu.Lock()
	defer x.mu.Unlock()
	var caller goroutineID
	for e, holder := range x.by {
		if e.db.config.Log != db.config.Log {
			continue
		}
		if caller == "" {
			caller = currentGoroutine()
		}
		if holder == caller {
			found = append(found, e)
		}
	}
	return found
}

// borrowTurn gives a nested write the turn that its caller holds. Otherwise giveBack is nil.
func (db *DB) borrowTurn() (giveBack func(), err error) {
	enclosing := db.enclosing()
	if slices.ContainsFunc(enclosing, (*exclusion).isLarge) {
		return nil, errNestedInLarge
	}
	var lender *exclusion
	for _, e := range enclosing {
		if e.db != db {
			e.release() // A lease belongs to its connection, and cannot be lent to another.
		} else if e.held() {
			lender = e
		}
	}
	if lender == nil {
		return nil, nil
	}
	lender.beginCall()
	db.borrowers.Add(1)
	return func() {
		db.borrowers.Add(-1)
		lender.endCall()
	}, nil
}

func (e *exclusion) isLarge() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.large
}

// noteNested tells the enclosing transactions of a commit.
func (db *DB) noteNested(written *mark) {
	for _, e := range db.enclosing() {
		e.mu.Lock()
		e.nested = append(e.nested, written)
		e.mu.Unlock()
	}
}

// lostToNested reports whether the function's own writes explain why a run has lost.
func (w *writer) lostToNested() bool {
	e := w.exclusion
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.ContainsFunc(e.nested, func(written *mark) bool { return written.opaque || w.reads.touches(written.writes) })
}
