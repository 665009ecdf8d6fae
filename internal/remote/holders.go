package remote

import (
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	firstBlockTime = 8 * time.Millisecond // 8 KiB at 1 MB/s, until it is measured
	leastBlockTime = time.Millisecond
	hedgeSlack     = 10 * time.Millisecond
	unmeasuredWait = time.Second

	shunSlow = 30 * time.Second
	shunLiar = 5 * time.Minute
)

// holders is what a client has learned of the peers that it reads from.
type holders struct {
	mu        sync.Mutex
	peers     map[peer.ID]*holder
	queued    int           // blocks asked of all peers, and not yet here
	blockTime time.Duration // that each of those adds to a read
}

type holder struct {
	rtt     time.Duration // the least seen, or 0
	queued  int
	shunned time.Time // until when it is a last resort
}

// lock returns a peer's entry, with h.mu held.
func (h *holders) lock(id peer.ID) *holder {
	h.mu.Lock()
	if h.peers == nil {
		h.peers, h.blockTime = map[peer.ID]*holder{}, firstBlockTime
	}
	if h.peers[id] == nil {
		h.peers[id] = new(holder)
	}
	return h.peers[id]
}

func (h *holders) measured(id peer.ID, rtt time.Duration) {
	p := h.lock(id)
	defer h.mu.Unlock()
	if rtt = max(rtt, 1); p.rtt == 0 || rtt < p.rtt {
		p.rtt = rtt
	}
}

func (h *holders) shun(id peer.ID, period time.Duration) {
	p := h.lock(id)
	defer h.mu.Unlock()
	if until := time.Now().Add(period); until.After(p.shunned) {
		p.shunned = until
	}
}

func (h *holders) queue(id peer.ID, blocks int) {
	p := h.lock(id)
	defer h.mu.Unlock()
	p.queued += blocks
	h.queued += blocks
}

// cost estimates when a peer would deliver one more block.
func (h *holders) cost(id peer.ID) (wait time.Duration, shunned bool) {
	p := h.lock(id)
	defer h.mu.Unlock()
	return h.rtt(p) + time.Duration(p.queued)*firstBlockTime, time.Now().Before(p.shunned)
}

// rtt takes a peer that is not measured to be as near as the nearest.
func (h *holders) rtt(p *holder) time.Duration {
	if p.rtt != 0 {
		return p.rtt
	}
	return h.nearest()
}

func (h *holders) nearest() time.Duration {
	nearest := unmeasuredWait
	for _, p := range h.peers {
		if p.rtt != 0 {
			nearest = min(nearest, p.rtt)
		}
	}
	return nearest
}

// due returns how long an answer may take before another peer is asked too.
// It allows for all that is queued, since the client's own link may be the limit.
func (h *holders) due(id peer.ID) (wait time.Duration, queued int) {
	p := h.lock(id)
	defer h.mu.Unlock()
	// A slow peer's own record must not excuse it.
	rtt := min(h.rtt(p), 4*h.nearest())
	return rtt*5/4 + hedgeSlack + 2*time.Duration(h.queued)*h.blockTime, h.queued
}

// took learns from a read. It is quick to believe that the link is slow, since hedging would slow it further.
func (h *holders) took(elapsed time.Duration, queued int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	sample := min((elapsed-h.nearest())/time.Duration(queued), 4*h.blockTime)
	h.blockTime = max(leastBlockTime, sample, (3*h.blockTime+sample)/4)
}
