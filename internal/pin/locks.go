package pin

import (
	"context"
	"crypto/sha256"
	"maps"
	"sync"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// locks are the leases that users take on names of their own. One belongs to a
// claim and not to a session, so it outlasts a broken connection.
type locks struct {
	mu    sync.Mutex
	names map[[sha256.Size]byte]*userLock
}

type userLock struct {
	lease[wire.Claim]
	requests int // under way
}

func (ls *locks) find(claim wire.Claim, create bool) (*userLock, error) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.names[claim.Name]
	if l == nil && create {
		if len(ls.names) >= wire.MaxLocks {
			ls.dropIdle()
		}
		if len(ls.names) >= wire.MaxLocks {
			return nil, fault.Failed.Errorf("the database is at its limit of %d locks at one time: release some", wire.MaxLocks)
		}
		if l = new(userLock); ls.names == nil {
			ls.names = map[[sha256.Size]byte]*userLock{}
		}
		ls.names[claim.Name] = l
	}
	if l != nil {
		l.requests++
	}
	return l, nil
}

// dropIdle forgets the locks that nobody holds or awaits. The caller has ls.mu.
func (ls *locks) dropIdle() {
	maps.DeleteFunc(ls.names, func(_ [sha256.Size]byte, l *userLock) bool { return l.requests == 0 && l.idle() })
}

func (ls *locks) done(l *userLock) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.requests--
}

func (ls *locks) serve(ctx context.Context, req *wire.Lock) (*wire.LockReply, error) {
	l, err := ls.find(req.Claim, req.Step == wire.TakeLock)
	if l == nil {
		return &wire.LockReply{}, err
	}
	defer ls.done(l)
	length := min(req.For, wire.MaxLockTerm)
	switch req.Step {
	case wire.TakeLock:
		return &wire.LockReply{Held: l.take(ctx, req.Claim, term{length: length, asked: true, wait: true})}, ctx.Err()
	case wire.RenewLock:
		return &wire.LockReply{Held: l.prolong(req.Claim, length)}, nil
	case wire.FreeLock:
		l.quit(req.Claim)
		return &wire.LockReply{}, nil
	}
	return nil, fault.Invalid.Errorf("the node knows no such step with a lock")
}

// fence refuses a commit that counts on a lock which has lapsed.
func (ls *locks) fence(ctx context.Context, claim *wire.Claim) error {
	if claim == nil {
		return nil
	}
	reply, err := ls.serve(ctx, &wire.Lock{Claim: *claim, Step: wire.RenewLock})
	if err == nil && !reply.Held {
		err = wire.ErrLapsed
	}
	return err
}

// prolong reports whether s holds the lease, and keeps it for at least length.
func (l *lease[H]) prolong(s H, length time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	held := l.holder == s && now.Before(l.until)
	if until := now.Add(length); held && until.After(l.until) {
		l.until = until
	}
	return held
}

func (l *lease[H]) idle() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.holder == l.nobody() || !time.Now().Before(l.until)
}
