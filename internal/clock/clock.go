// Package clock reckons a swarm's time from its members' clocks, so that one
// wrong clock decides nothing.
//
// Only dates need this: those of commits, grants, invitations and uploads.
// Timeouts and leases in memory run on the monotonic clock, which does not jump.
package clock

import (
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/skew"
)

const (
	// Tolerance is how far clocks may differ and still count as agreeing.
	Tolerance = skew.Tolerance
	// memory is how long the last reading of a silent member's clock counts.
	memory = 10 * time.Minute
	// enoughVoters can outvote one wrong clock among themselves.
	enoughVoters = 3
)

// A clock that shows a time outside these counts as showing the nearer one. Dates
// are stored as nanoseconds, which would overflow, and turn the past into the future.
var (
	firstDate = time.Unix(0, 0)
	lastDate  = time.Date(2200, time.January, 1, 0, 0, 0, 0, time.UTC)
)

func bounded(t time.Time) time.Time {
	switch {
	case t.Before(firstDate):
		return firstDate
	case t.After(lastDate):
		return lastDate
	}
	return t
}

// A Reading is the swarm's time. Its three times are the same while most clocks
// agree. Otherwise the true time is between Earliest and Latest, as long as most
// clocks are right.
type Reading struct {
	// Earliest is a time that most clocks have reached. What deletes data goes by it.
	Earliest time.Time
	// Now is the best guess.
	Now time.Time
	// Latest is a time that most clocks have not passed. What will expire is dated by it.
	Latest time.Time
}

// Agreed reports whether most clocks show the same time.
func (r Reading) Agreed() bool { return r.Latest.Sub(r.Earliest) <= Tolerance }

// Members says whose clocks count.
type Members struct {
	Self peer.ID
	// Voters are the pinning nodes that are expected to answer. Nothing expires
	// until most of their clocks are known.
	Voters []peer.ID
	// Witnesses are the other members. Where the voters are too few to outvote one
	// of their own, witnesses can hold expiry back, though they cannot bring it on.
	// They also break a tie between voters.
	Witnesses []peer.ID
}

// A Clock is one node's view of the time. It is safe for concurrent use. A nil
// one is that of a node that is alone.
type Clock struct {
	wall    func() time.Time
	started time.Time

	mu      sync.Mutex
	members Members
	samples map[peer.ID]sample
}

// A sample is another member's clock at a moment of this one's monotonic clock.
type sample struct{ theirs, at time.Time }

// New returns a clock that knows no members yet. A nil wall is the system's clock.
func New(wall func() time.Time) *Clock {
	if wall == nil {
		wall = time.Now
	}
	return &Clock{wall: wall, started: time.Now(), samples: map[peer.ID]sample{}}
}

// Own returns this machine's clock, as a date.
func (c *Clock) Own() time.Time {
	if c == nil {
		return bounded(time.Now().Round(0))
	}
	return bounded(c.wall().Round(0))
}

// SetMembers replaces the members.
func (c *Clock) SetMembers(members Members) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.members = members
}

// Note records a member's clock from an answer that has just come, to a request
// that was sent at asked. A zero clock is from a member that does not tell.
func (c *Clock) Note(id peer.ID, theirs, asked time.Time) {
	took := time.Since(asked)
	if took > Tolerance/2 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.samples[id] = sample{theirs: theirs, at: asked.Add(took / 2)}
}

// Read returns the swarm's time.
func (c *Clock) Read() Reading {
	own := c.Own()
	if c == nil {
		return Reading{own, own, own}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	voters, unknown := c.clocks(c.members.Voters, own)
	witnesses, silent := c.clocks(c.members.Witnesses, own)
	everyone := slices.Concat(voters, witnesses)
	reading := vote(voters, unknown, vote(everyone, 0, own).Now)
	if len(voters)+unknown < enoughVoters {
		// A machine often boots with a wrong clock, and before the others. Later on,
		// a witness that is gone must not stop expiry for good.
		if time.Since(c.started) > memory {
			silent = 0
		}
		all := vote(everyone, silent, own)
		reading.Earliest = slices.MinFunc([]time.Time{reading.Earliest, all.Earliest}, time.Time.Compare)
		reading.Latest = slices.MaxFunc([]time.Time{reading.Latest, all.Latest}, time.Time.Compare)
	}
	return reading
}

// clocks returns what some members' clocks show now, and how many are not known.
func (c *Clock) clocks(ids []peer.ID, own time.Time) (known []time.Time, unknown int) {
	for _, id := range ids {
		s, found := c.samples[id]
		switch age := time.Since(s.at); {
		case id == c.members.Self:
			known = append(known, own)
		case !found || age > memory:
			unknown++
		case !s.theirs.IsZero():
			known = append(known, bounded(s.theirs.Add(age)))
		}
	}
	return known, unknown
}

// vote falls back on a guess where the clocks leave the time open.
func vote(known []time.Time, unknown int, guess time.Time) Reading {
	if len(known)+unknown == 0 {
		return Reading{guess, guess, guess}
	}
	majority := (len(known)+unknown)/2 + 1
	if len(known) == 0 {
		return Reading{firstDate, guess, guess}
	}
	slices.SortFunc(known, time.Time.Compare)
	reading := Reading{Earliest: firstDate, Now: median(known, guess), Latest: known[len(known)-1]}
	if len(known) >= majority {
		reading.Earliest = known[len(known)-majority]
		reading.Latest = known[majority-1]
	}
	return reading
}

// median breaks a tie in favour of the clock that is nearer to a guess.
func median(sorted []time.Time, guess time.Time) time.Time {
	low, high := sorted[(len(sorted)-1)/2], sorted[len(sorted)/2]
	if guess.Sub(low).Abs() <= guess.Sub(high).Abs() {
		return low
	}
	return high
}
