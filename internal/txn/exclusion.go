package txn

import (
	"context"
	"sync"
	"time"

	"github.com/zdb/zdb/internal/fault"
)

// A function that keeps other writers out may itself be waiting for one of them.
// These say how long it may go without using its transaction.
const (
	// After stallCheck, this process's commits pass it if they seem harmless to it.
	stallCheck = 100 * time.Millisecond
	// After its patience it lets all writers in. That doubles with each run that
	// it loses so, since the function may only be slow.
	firstPatience = 5 * time.Second
	maxPatience   = 16 * firstPatience
)

var errStalled = fault.TryAgainf("the transaction's function went %v without using it, and other writers changed what it had read, "+
	"so nothing was stored; do slow work before the transaction, and write through tx alone", maxPatience)

// An exclusion is one run's hold on the turn and the write lease.
//
// It serves progress alone. Every commit is checked against the log, so others may
// pass the holder, and the hold may end at any moment: the run can then lose, but
// never commit wrongly. That is what lets a write from within the holder's own
// function go ahead, where waiting would stop every writer of the database.
type exclusion struct {
	db       *DB
	patience time.Duration
	// expected is what the run before this one read, or nil.
	expected *readSet

	mu        sync.Mutex
	giveUp    func() // nil while nothing is held
	calls     int    // of the transaction, that are under way
	idleSince time.Time
	large     bool    // the run has written to the trees, so any other commit makes it lose
	stalled   bool    // it ran out of patience
	nested    []*mark // what its function has committed by itself
}

// acquire keeps other writers out, unless it does already.
func (e *exclusion) acquire(ctx context.Context) error {
	if e.held() {
		return nil
	}
	running := e.db.config.Exclusions
	running.remove(e)
	release, err := e.db.exclude(ctx)
	if err != nil {
		return err
	}
	running.add(e)
	watched, stop := context.WithCancel(e.db.life)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.idleSince = time.Now()
	e.giveUp = func() {
		stop()
		release()
	}
	go every(watched, stallCheck, e.checkStall)
	return nil
}

func (e *exclusion) held() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.giveUp != nil
}

func (e *exclusion) release() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.releaseLocked()
}

func (e *exclusion) releaseLocked() {
	if e.giveUp != nil {
		e.giveUp()
		e.giveUp = nil
	}
}

// close ends the run.
func (e *exclusion) close() {
	e.release()
	e.db.config.Exclusions.remove(e)
}

func (e *exclusion) markLarge() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.large = true
}

// beginCall says that the transaction is at work until endCall, and so is not stalled.
func (e *exclusion) beginCall() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.calls++
}

func (e *exclusion) endCall() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.calls--
	if e.giveUp != nil {
		e.idleSince = time.Now()
	}
}

// noteProgress is a call that takes no time.
func (e *exclusion) noteProgress() {
	e.beginCall()
	e.endCall()
}

func (e *exclusion) checkStall() {
	if !e.mayBePassed() {
		return
	}
	db := e.db
	group := db.nextGroup(func(p *proposal) bool { return !e.expected.touches(p.writes) })
	if len(group) > 0 {
		db.borrowers.Add(1)
		defer db.borrowers.Add(-1)
		db.commitGroup(db.life, group)
	}
}

// mayBePassed also ends a hold that has run out of patience.
func (e *exclusion) mayBePassed() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.calls > 0 || e.giveUp == nil {
		return false
	}
	idle := time.Since(e.idleSince)
	if idle >= e.patience {
		e.stalled = true
		e.releaseLocked()
		return false
	}
	return idle >= stallCheck && e.expected != nil && !e.large
}

func (e *exclusion) hasStalled() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.stalled
}
