package pin

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

const (
	maxLease  = time.Minute
	placeKept = time.Second // for a waiter to ask again
)

// logState is the soft state of one log.
type logState struct {
	id          record.LogID
	write, fold lease[*Session]
	store       lease[*Session]
	locks       locks
	appending   chore.Turnstile
	pruning     chore.Turnstile

	mu      sync.Mutex
	readers map[string]readLease // by client, so that it outlasts a broken connection
	floor   record.Version       // snapshots before it are being pruned
	grown   signal
	uploads map[wire.UploadID]time.Time // when each had its last request

	share    atomic.Bool // the log is a share
	lastRead map[wire.GrantID]time.Time
}

type readLease struct {
	oldest record.Version
	until  time.Time
}

func newLogState(id record.LogID) *logState {
	return &logState{id: id, appending: chore.NewTurnstile(), pruning: chore.NewTurnstile(), readers: map[string]readLease{}, uploads: map[wire.UploadID]time.Time{}}
}

func (l *logState) noteUpload(upload wire.UploadID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.uploads[upload] = time.Now()
}

// uploading reports whether an upload is alive by the monotonic clock, which does not jump.
func (l *logState) uploading(upload wire.UploadID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	last, found := l.uploads[upload]
	return found && time.Since(last) < wire.UploadLease
}

func (l *logState) forgetUpload(upload wire.UploadID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.uploads, upload)
}

func (l *logState) forgetUploads() {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.uploads, func(_ wire.UploadID, last time.Time) bool { return time.Since(last) >= wire.UploadLease })
}

// withLog reads a log with its soft state locked, so that no prune can be
// decided between reading a head and leasing it.
func (s *Service) withLog(l *logState, read func(*state.Reader, *state.Log) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return s.Machine.Read(func(r *state.Reader) error {
		log, found := r.Log(l.id)
		if !found {
			return errNoAccess
		}
		return read(r, log)
	})
}

func (s *Service) ownerOf(l *logState) (owner string, err error) {
	err = s.withLog(l, func(_ *state.Reader, log *state.Log) error {
		owner = log.Owner
		return nil
	})
	return owner, err
}

func (l *logState) leaseSnapshots(client string, oldest, head record.Version) {
	if oldest == 0 {
		oldest = head
	}
	l.readers[client] = readLease{oldest, time.Now().Add(wire.ReadLease)}
}

func (l *logState) oldestLeased(head record.Version, now time.Time) record.Version {
	for client, lease := range l.readers {
		if now.Before(lease.until) {
			head = min(head, lease.oldest)
		} else {
			delete(l.readers, client)
		}
	}
	return head
}

func (l *logState) lease(name wire.LeaseName) (*lease[*Session], error) {
	switch name {
	case wire.WriteLease:
		return &l.write, nil
	case wire.FoldLease:
		return &l.fold, nil
	case wire.StoreLease:
		return &l.store, nil
	}
	return nil, fault.Invalid.Errorf("the node knows no such lease")
}

// A lease is held by one session, or one claim, at a time, and given to waiters in order.
type lease[H comparable] struct {
	mu      sync.Mutex
	holder  H
	until   time.Time
	asked   bool // the holder knows of it; otherwise it spans one append
	seized  bool // the holder took it out of turn
	line    []*place[H]
	changed signal
}

type place[H comparable] struct {
	session H
	waiting int
	kept    time.Time // how long it lasts with no request waiting
}

// A term is what a session wants of a lease.
type term struct {
	length time.Duration
	asked  bool
	wait   bool
}

// take reports whether the session got the lease within wire.MaxWait.
func (l *lease[H]) take(ctx context.Context, s H, t term) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	deadline := now.Add(wire.MaxWait)
	for ; !l.grant(s, t, now); now = time.Now() {
		if !t.wait || !now.Before(deadline) || ctx.Err() != nil {
			return false
		}
		l.await(ctx, s, deadline)
	}
	return true
}

func (l *lease[H]) grant(s H, t term, now time.Time) bool {
	if !now.Before(l.until) {
		l.holder = l.nobody()
	}
	l.line = slices.DeleteFunc(l.line, func(p *place[H]) bool { return p.waiting == 0 && !now.Before(p.kept) })
	if l.holder != s && (l.holder != l.nobody() || (len(l.line) > 0 && l.line[0].session != s)) {
		return false
	}
	if t.asked || l.holder != s {
		l.seized = l.seized && l.holder == s
		l.holder, l.until, l.asked = s, now.Add(min(t.length, maxLease)), t.asked
	}
	l.leaveLine(s)
	return true
}

// seize gives s the lease, whoever holds it or waits. With keep it outlasts one append.
func (l *lease[H]) seize(s H, keep bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.asked = keep || (l.holder == s && l.asked)
	l.holder = s
	l.until = time.Now().Add(maxLease)
	l.seized = true
	l.leaveLine(s)
}

// seizedFrom reports whether another has seized the lease, which s may have held a moment ago.
func (l *lease[H]) seizedFrom(s H) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.seized && l.holder != s && l.holder != l.nobody() && time.Now().Before(l.until)
}

// current returns who has held the lease last, unless they gave it up.
func (l *lease[H]) current() H {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.holder
}

// await stands in line, unlocked, until something may have changed.
func (l *lease[H]) await(ctx context.Context, s H, wake time.Time) {
	i := slices.IndexFunc(l.line, func(p *place[H]) bool { return p.session == s })
	if i < 0 {
		i, l.line = len(l.line), append(l.line, &place[H]{session: s})
	}
	mine := l.line[i]
	mine.waiting++
	next := l.until
	if l.holder == l.nobody() {
		next = time.Now().Add(placeKept / 10) // the first in line may not come back
	}
	if next.Before(wake) {
		wake = next
	}
	changed := l.changed.next()
	l.mu.Unlock()
	sleep(ctx, changed, wake)
	l.mu.Lock()
	mine.waiting--
	mine.kept = time.Now().Add(placeKept)
}

func (l *lease[H]) leaveLine(s H) {
	l.line = slices.DeleteFunc(l.line, func(p *place[H]) bool { return p.session == s })
	l.changed.fire()
}

// release gives the lease up, unless the session asked for it and keepAsked is set.
func (l *lease[H]) release(s H, keepAsked bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.holder == s && (!l.asked || !keepAsked) {
		l.holder = l.nobody()
		l.changed.fire()
	}
}

// quit gives up the lease and any place in line.
func (l *lease[H]) quit(s H) {
	l.release(s, false)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leaveLine(s)
}

func (*lease[H]) nobody() (zero H) { return zero }

// A signal wakes all who wait. Its owner's lock guards it.
type signal struct{ fired chan struct{} }

func (s *signal) next() <-chan struct{} {
	if s.fired == nil {
		s.fired = make(chan struct{})
	}
	return s.fired
}

func (s *signal) fire() {
	if s.fired != nil {
		close(s.fired)
		s.fired = nil
	}
}

func sleep(ctx context.Context, signal <-chan struct{}, until time.Time) {
	timer := time.NewTimer(time.Until(until))
	defer timer.Stop()
	select {
	case <-signal:
	case <-timer.C:
	case <-ctx.Done():
	}
}
