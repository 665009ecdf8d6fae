package remote

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	headStart        = time.Second // of the last leader, before others are asked
	askEvery         = 200 * time.Millisecond
	patience         = 5 * time.Second  // while no pinning node answers
	electionPatience = 10 * time.Second // while some do, but none leads
	refusedPatience  = time.Second      // of a new client that every member refuses
	guides           = 8                // storage peers asked for the way
)

// A leader is a search for the leading node. Its result is set when done is closed.
type leader struct {
	done  chan struct{}
	id    peer.ID
	link  *rpc.Link
	depth trips
	err   error
	// greeted, if not nil, is closed once the first hello has had its answer.
	greeted <-chan struct{}

	lost   bool // guarded by Conn.mu, like the rest
	lostAt time.Time
	user   *credentials // who is logged in on the link
}

// findLeader joins the current search, or starts one.
func (c *Conn) findLeader(ctx context.Context, depth trips) (*leader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	c.mu.Lock()
	l := c.leader
	// A new client's first requests share one verdict, also if they come one after another.
	if l == nil || (l.lost && (c.reached || time.Since(l.lostAt) >= askEvery)) {
		first := l == nil
		l = &leader{done: make(chan struct{}), depth: depth}
		c.leader = l
		c.spawnLocked(func() { c.search(l, first) })
	}
	c.mu.Unlock()
	select {
	case <-l.done:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.closed.Done():
	}
	if c.closed.Err() != nil {
		return nil, wire.ErrClosed
	}
	return l, l.err
}

// forget gives a leader up. Its link goes too: a node that turned a link away
// once always does, lest it serve a request without the login before it.
func (c *Conn) forget(l *leader) {
	if l.link != nil {
		l.link.Close()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	l.lost, l.lostAt = true, time.Now()
}

func (c *Conn) description() swarm.Description {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.swarm
}

func (c *Conn) search(l *leader, first bool) {
	defer close(l.done)
	known, start := c.description(), time.Now()
	c.host.Learn(&known.Roster)
	// Trust that the last leader still leads, which saves a round trip if it does.
	if guess := known.Leader; first {
		wait := headStart
		if len(known.Roster.Members) == 1 {
			wait = patience
		}
		ctx, cancel := context.WithTimeout(c.closed, wait)
		defer cancel()
		if link, err := c.pool.Link(ctx, guess); err == nil {
			l.id, l.link, l.depth = guess, link, l.depth+swarm.DialTrips
			c.holders.measured(guess, time.Since(start)/swarm.DialTrips)
			l.greeted = c.refresh(l)
			c.follow(l)
			return
		}
	}
	if l.err = c.canvass(l, &known.Roster, start); l.err != nil {
		c.forget(l)
	} else {
		c.follow(l)
	}
}

// follow keeps the roster fresh, so that the client knows where to turn when this leader dies.
func (c *Conn) follow(l *leader) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reached = true
	c.spawnLocked(func() {
		for l.link.AwaitNews() {
			c.refresh(l)
		}
	})
}

// A sighting is one member's answer to a hello.
type sighting struct {
	id    peer.ID
	link  *rpc.Link
	reply *wire.HelloReply
	told  toldTime
	err   error
	depth trips
}

// canvass asks the members over and over until a pinning node says that it leads.
//
// The leader is sent the user's login, and its roster is stored. So a node counts as
// a pinning node only if the client knew it as one, or if another has named or
// endorsed it. Storage peers give addresses, and pass endorsements on.
func (c *Conn) canvass(l *leader, known *wire.Roster, start time.Time) error {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(c.closed)
	defer cancel()
	sightings, asked := make(chan sighting), map[peer.ID]bool{}
	ask := func(ids []peer.ID, depth trips) {
		for _, id := range ids {
			if !asked[id] && !slices.Contains(known.Removed, id) && len(asked) < 64 {
				asked[id] = true
				asking.Go(func() { c.keepAsking(ctx, id, depth, sightings) })
			}
		}
	}
	pinning := map[peer.ID]bool{}
	askPinning := func(ids []peer.ID, depth trips) {
		ids = slices.DeleteFunc(ids, func(id peer.ID) bool { return isMember(known, id) && !known.IsPinning(id) })
		for _, id := range ids {
			pinning[id] = true
		}
		ask(ids, depth)
	}
	askPinning(known.Pinning(), l.depth)

	widen, giveUp := time.After(headStart/2), time.After(patience-time.Since(start))
	wrongKey, answered := map[peer.ID]bool{}, false
	var cause error
	var impatient <-chan time.Time
	refused := map[peer.ID]bool{}
	c.mu.Lock()
	if !c.reached { // otherwise the node is more likely restarting than wrongly addressed
		impatient = time.After(refusedPatience)
	}
	c.mu.Unlock()
	for {
		select {
		case <-ctx.Done():
			return wire.ErrClosed
		case <-widen:
			storage := known.Select(func(m wire.Member) bool { return m.Role == wire.RoleStorage })
			ask(storage[:min(len(storage), guides)], l.depth)
		case <-impatient:
			if len(refused) == len(asked) && !answered {
				giveUp = time.After(0)
			}
		case <-giveUp:
			l.depth++
			return lostError(known, answered, len(wrongKey) > 0, cause)
		case s := <-sightings:
			switch {
			case errors.Is(s.err, swarm.ErrWrongKey):
				if wrongKey[s.id] = true; len(wrongKey) == len(known.Pinning()) && !answered {
					l.depth += 2
					return lostError(known, false, true, nil)
				}
			case errors.Is(s.err, fault.Failed) && len(known.Members) == 1:
				return s.err
			case s.err != nil:
				cause, refused[s.id] = s.err, true
			case s.reply.Leading && pinning[s.id]:
				l.id, l.link, l.depth = s.id, s.link, s.depth
				c.noteTime(s.told)
				c.adopt(s.id, s.reply.Roster)
				return nil
			case s.reply.Roster == nil:
			case !pinning[s.id]:
				vouched := vouchedFor(known, s.reply.Roster)
				c.host.Learn(vouched)
				askPinning(vouched.Pinning(), s.depth)
			default:
				c.host.Learn(s.reply.Roster)
				askPinning(s.reply.Roster.Pinning(), s.depth)
				if !answered && known.IsPinning(s.id) {
					answered, giveUp = true, time.After(electionPatience-time.Since(start))
				}
			}
		}
	}
}

// vouchedFor returns a storage peer's roster with only the pinning nodes that the client can trust.
func vouchedFor(known, hearsay *wire.Roster) *wire.Roster {
	endorsed := known.Endorsed(hearsay)
	members := slices.DeleteFunc(slices.Clone(hearsay.Members), func(m wire.Member) bool {
		return m.Role != wire.RolePinning || !slices.Contains(endorsed, m.ID)
	})
	return &wire.Roster{Members: members}
}

func isMember(roster *wire.Roster, id peer.ID) bool {
	_, found := roster.Member(id)
	return found
}

func (c *Conn) keepAsking(ctx context.Context, id peer.ID, depth trips, sightings chan<- sighting) {
	for {
		s := sighting{id: id, depth: depth + 1}
		before := c.host.Network().ConnsToPeer(id)
		s.link, s.err = c.pool.Link(ctx, id)
		// A connection that has just broken may still have been listed.
		if !slices.ContainsFunc(before, func(conn network.Conn) bool { return !conn.IsClosed() }) {
			s.depth += swarm.DialTrips
		}
		if s.err == nil {
			start := time.Now()
			if s.reply, s.err = rpc.Call(ctx, s.link, &wire.Hello{}); s.err == nil {
				c.holders.measured(id, time.Since(start))
				s.told = toldTime{swarm: s.reply.Time, asked: start, answered: time.Now()}
				depth = s.depth
			}
		}
		select {
		case sightings <- s:
		case <-ctx.Done():
			return
		}
		select {
		case <-time.After(askEvery):
		case <-ctx.Done():
			return
		}
	}
}

// followMove tells a client its swarm's new addresses. The folder keeps the heads that it has seen.
const followMove = "get a token with `zdbnode invite` and run `zdb login --join TOKEN` in this same folder (a used token serves, if it was made after the move)"

func lostError(known *wire.Roster, answered, wrongKey bool, cause error) error {
	var addrs []string
	for _, id := range known.Pinning() {
		member, _ := known.Member(id)
		addrs = append(addrs, member.Addrs[:min(len(member.Addrs), 1)]...)
	}
	where := strings.Join(addrs, ", ")
	switch {
	case answered:
		return fault.Unreachable.Errorf("the swarm at %s has no leader: most of its pinning nodes must be running", where)
	case wrongKey:
		return fault.Denied.Errorf("the node at %s does not share this swarm key: the token is probably for another swarm, so get a new one with `zdbnode invite`", where)
	case errors.As(cause, new(sec.ErrPeerIDMismatch)):
		return fault.Unreachable.Errorf("another node now answers at %s; if yours has moved, %s", where, followMove)
	}
	return fault.Unreachable.Errorf("no node answers at %s: check that zdbnode is running and can be reached; if it has moved, %s", where, followMove)
}

// refresh asks the leader for the time and a newer roster. It does not wait for the answer.
func (c *Conn) refresh(l *leader) (answered <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	asked := time.Now()
	pending := l.link.Start(&wire.Hello{Epoch: c.swarm.Roster.Epoch})
	done := make(chan struct{})
	c.spawnLocked(func() {
		defer close(done)
		reply, _ := pending(c.closed)
		if hello, ok := reply.(*wire.HelloReply); ok && hello.Leading {
			c.noteTime(toldTime{swarm: hello.Time, asked: asked, answered: time.Now()})
			c.adopt(l.id, hello.Roster)
		}
	})
	return done
}

// adopt takes a leader's roster, which is nil if it is the one known.
func (c *Conn) adopt(leader peer.ID, roster *wire.Roster) {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	description, changed := c.swarm, c.swarm.Leader != leader
	if description.Leader = leader; roster != nil && roster.Epoch != description.Roster.Epoch {
		description.Roster, changed = *roster, true
	}
	if changed = changed && description.WellFormed(); changed {
		c.swarm, c.placement = description, description.Roster.Placement()
	}
	c.mu.Unlock()
	c.host.Learn(&description.Roster)
	if changed && c.Changed != nil {
		c.Changed(description)
	}
}
