package consensus

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/rpc"
)

var (
	errNotCaughtUp = errors.New("the successor has not caught up")
	errNotElected  = errors.New("the successor was not elected")
)

// A gate keeps changes out of Raft's log during a hand-over, so that the successor can catch up.
type gate struct {
	closing chore.Turnstile // held by the hand-over

	mu     sync.Mutex
	closed bool
	inside int // changes under way
}

func (g *gate) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.inside++
	}
	return !g.closed
}

func (g *gate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inside--
}

func (g *gate) setClosed(closed bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = closed
}

func (g *gate) isEmpty() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.inside == 0
}

// pass makes a change. It waits out a hand-over, which is brief, since a caller
// that was turned away would only come back.
func (t *Term) pass(ctx context.Context, change func() raft.Future) error {
	for !t.gate.enter() {
		if !chore.Sleep(ctx, t.Timeout/20) {
			return rpc.ErrNotLeader
		}
	}
	defer t.gate.leave()
	if err := t.check(); err != nil {
		return err
	}
	return change().Error()
}

// Matched returns how far a follower's log is known to match this node's.
func (t *Term) Matched(id peer.ID) uint64 { return t.transport.follower(id, t.number).matched }

// HandOver has another voter call an election, once it has the whole log.
//
// Raft's own LeadershipTransfer takes the same steps, but it cannot be given up
// while a call to that voter is under way. A second attempt on a voter that has
// gone silent would refuse all commands until the voter is back.
func (t *Term) HandOver(to peer.ID) error {
	if err := t.gate.closing.Enter(t.crew.Context()); err != nil {
		return rpc.ErrNotLeader
	}
	defer t.gate.closing.Leave()
	// A voter that is far behind must not keep the gate shut, attempt after attempt.
	goal := t.raft.LastIndex()
	if !t.within(t.Timeout, func() bool { return t.Matched(to) >= goal }) {
		return errNotCaughtUp
	}
	t.gate.setClosed(true)
	defer t.gate.setClosed(false)

	caughtUp := t.within(t.Timeout, func() bool { return t.gate.isEmpty() && t.Matched(to) >= t.raft.LastIndex() })
	if err := t.check(); err != nil {
		return err
	}
	if !caughtUp {
		return errNotCaughtUp
	}
	self, selfAddress := server(t.Host.ID())
	req := &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(self), Addr: []byte(selfAddress)}}
	name, address := server(to)
	if err := t.transport.TimeoutNow(name, address, req, new(raft.TimeoutNowResponse)); err != nil {
		return err
	}
	if !t.within(t.Timeout, t.Over) {
		return errNotElected
	}
	return nil
}

// within reports whether something comes to hold before a limit has passed.
func (t *Term) within(limit time.Duration, holds func() bool) bool {
	for giveUp := time.Now().Add(limit); !holds(); {
		if time.Now().After(giveUp) || !chore.Sleep(t.Group.crew.Context(), 5*time.Millisecond) {
			return false
		}
	}
	return true
}
