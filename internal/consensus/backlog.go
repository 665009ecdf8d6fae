package consensus

import (
	"maps"
	"math"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A follower that is sent a snapshot needs the entries after it next. If those were
// deleted meanwhile it needs another snapshot, and in a busy swarm would never catch
// up. So the leader keeps them during the transfer, and for catchUpFactor times as long after it.
const catchUpFactor = 4

// maxFailedTransfers is how many may fail in a row before a follower gets no backlog,
// since that would keep the log from ever being erased.
const maxFailedTransfers = 3

// backlogs are the entries that are kept for such followers.
type backlogs struct {
	mu sync.Mutex
	of map[peer.ID]backlog
}

type backlog struct {
	after uint64    // the last index that the follower has, or is being sent
	until time.Time // zero during the transfer
}

func (b *backlogs) begin(id peer.ID, after uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.of == nil {
		b.of = map[peer.ID]backlog{}
	}
	b.of[id] = backlog{after: after}
}

// keepFor sets how much longer a follower's backlog is kept, if it has one.
func (b *backlogs) keepFor(id peer.ID, d time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if kept, found := b.of[id]; found {
		kept.until = time.Now().Add(d)
		b.of[id] = kept
	}
}

// advance notes the index that a follower has reached. Its backlog ends once that is the goal.
func (b *backlogs) advance(id peer.ID, matched, goal uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	kept, found := b.of[id]
	switch {
	case !found:
	case matched >= goal:
		delete(b.of, id)
	default:
		kept.after = max(kept.after, matched)
		b.of[id] = kept
	}
}

// firstNeeded returns the oldest index that must stay in the log.
func (b *backlogs) firstNeeded() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(b.of, func(_ peer.ID, kept backlog) bool { return !kept.until.IsZero() && !now.Before(kept.until) })
	first := uint64(math.MaxUint64)
	for _, kept := range b.of {
		first = min(first, kept.after)
	}
	return first
}
