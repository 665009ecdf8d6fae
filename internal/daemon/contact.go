package daemon

import (
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/wire"
)

const (
	// heardFor is how long word from another node counts.
	heardFor = 5 * time.Second
	// lagFor is how long a pinning node may take to get as far as the leader was.
	lagFor = 3 * time.Second
)

func recent(at time.Time) bool { return time.Since(at) < heardFor }

// contact is what a node has lately heard from the pinning nodes. It is safe for concurrent use.
type contact struct {
	mu        sync.Mutex
	leaderID  peer.ID
	ledAt     time.Time             // when it last said that it leads
	reachedAt time.Time             // when a leader's request last came
	voters    map[peer.ID]time.Time // when each last answered, and could vote

	// goal is how far the leader was in Raft's log at goalAt.
	goal     uint64
	goalAt   time.Time
	caughtUp bool // with any goal since the start

	apart    map[peer.ID]time.Time // when each last showed the roster of a later recovery
	roster   *wire.Roster          // the last such roster
	rosterAt time.Time

	rivalID peer.ID // a dropped node with a leader
	rivalAt time.Time
}

func stamp(times map[peer.ID]time.Time, id peer.ID) map[peer.ID]time.Time {
	if times == nil {
		times = map[peer.ID]time.Time{}
	}
	times[id] = time.Now()
	return times
}

func (c *contact) answered(id peer.ID, reply *wire.HelloReply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !reply.NoVote {
		c.voters = stamp(c.voters, id)
	}
	if reply.Leading {
		c.leaderID = id
		c.ledAt = time.Now()
	}
}

func (c *contact) reached() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reachedAt = time.Now()
}

// probed takes how far the leader is as the next goal, once the last is reached.
func (c *contact) probed(leader, own uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reachedAt = time.Now()
	if own >= c.goal {
		c.caughtUp = !c.goalAt.IsZero()
		c.goal = leader
		c.goalAt = c.reachedAt
	}
}

// behind reports whether a pinning node that has come so far fails to keep up.
func (c *contact) behind(own uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return own < c.goal && (!c.caughtUp || time.Since(c.goalAt) > lagFor)
}

// leader returns the last node that said that it leads.
func (c *contact) leader() peer.ID {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leaderID
}

// led reports whether the node has just heard from a leader, in either direction.
func (c *contact) led() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return recent(c.ledAt) || recent(c.reachedAt)
}

func (c *contact) isReached() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return recent(c.reachedAt)
}

// votersHeard counts the other pinning nodes that answer and could vote.
func (c *contact) votersHeard() (count int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, at := range c.voters {
		if recent(at) {
			count++
		}
	}
	return count
}

func (c *contact) sawRecovery(id peer.ID, roster *wire.Roster) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.apart = stamp(c.apart, id)
	delete(c.voters, id)
	c.roster = roster
	c.rosterAt = time.Now()
}

// recovered returns the roster of a pinning node that has gone on alone, while that node answers.
func (c *contact) recovered() *wire.Roster {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !recent(c.rosterAt) {
		return nil
	}
	return c.roster
}

// followed forgets the recovery, which is now this node's own.
func (c *contact) followed() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.apart)
	c.rosterAt = time.Time{}
}

func (c *contact) wentApart(id peer.ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return recent(c.apart[id])
}

func (c *contact) sawRival(id peer.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rivalID = id
	c.rivalAt = time.Now()
}

// rival returns a node that the last recovery dropped and that has a leader all the same, or "".
func (c *contact) rival() peer.ID {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !recent(c.rivalAt) {
		return ""
	}
	return c.rivalID
}
