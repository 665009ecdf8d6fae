// Package steward is the leader's care of the swarm: it admits, watches and
// removes members, sends uploads to their holders, and keeps what each member
// holds in step with the ledger.
package steward

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	probeEvery  = time.Second
	repairEvery = 2 * time.Second

	// A member shows signs of life while it works on a request, also if its disk
	// hangs. These bound the wait all the same.
	answerPatience = 2 * time.Minute
	pullPatience   = 30 * time.Minute

	// repeatWarnings is how often the same work is logged as put off.
	repeatWarnings = 5 * time.Minute
)

// Config is what a Steward is made of.
type Config struct {
	Term        *consensus.Term
	Holder      *holder.Holder
	Key         swarm.Key
	Log         *slog.Logger
	Replicas    int           // if not 0, the number to change to
	RepairAfter time.Duration // of silence, until a member's blocks are copied elsewhere

	// Ask sends a request to a member, which may be the steward's own node.
	Ask     func(context.Context, peer.ID, wire.Request) (wire.Reply, error)
	Changed func(*wire.Roster) // is told of each new roster
	Locate  func(peer.ID)      // starts to look for a member's new address
}

// A Steward lasts for one term. It is safe for concurrent use.
type Steward struct {
	Config
	self    peer.ID
	machine *state.Machine
	crew    *chore.Crew
	view    atomic.Pointer[holder.View]

	amending, voting        chore.Turnstile
	probing, tending, stale chore.Bell

	mu       sync.Mutex
	health   map[peer.ID]*health
	shielded map[blocks.ID]int    // on their way to holders or into the ledger
	lacking  int64                // blocks, as repair last counted them
	warned   map[string]time.Time // by the work that was put off
}

// Start starts a steward. A new swarm gets the first roster.
func Start(config Config, first *wire.Roster) (*Steward, error) {
	s := &Steward{
		Config:   config,
		self:     config.Term.Host.ID(),
		machine:  config.Term.Machine,
		crew:     chore.NewCrew(),
		amending: chore.NewTurnstile(),
		voting:   chore.NewTurnstile(),
		warned:   map[string]time.Time{},
		probing:  chore.NewBell(),
		tending:  chore.NewBell(),
		stale:    chore.NewBell(),
		health:   map[peer.ID]*health{},
		shielded: map[blocks.ID]int{},
	}
	if err := s.reload(); err != nil {
		return nil, err
	}
	err := s.amend(s.crew.Context(), nil, func(r *wire.Roster) error {
		if r.Epoch == 0 {
			*r = *first
			r.Members = slices.Clone(r.Members)
		}
		r.Replicas = cmp.Or(s.Replicas, r.Replicas)
		setMember(r, s.self, func(m *wire.Member) { m.Addrs = swarm.Texts(s.Term.Host.Addrs()) })
		return nil
	})
	// Only the first roster cannot wait for a later attempt.
	if err != nil && s.Roster().Epoch == 0 {
		return nil, err
	}
	s.crew.Repeat(probeEvery, s.probing, s.probeAll)
	s.crew.Repeat(probeEvery, s.tending, s.tend)
	s.crew.Repeat(repairEvery, s.stale, s.repair)
	return s, nil
}

// Stop ends the work in the background.
func (s *Steward) Stop() { s.crew.Stop() }

// Roster returns the present roster.
func (s *Steward) Roster() *wire.Roster { return s.view.Load().Roster }

func ask[R wire.Reply](ctx context.Context, s *Steward, id peer.ID, req wire.Asks[R]) (R, error) {
	patience := answerPatience
	if _, long := wire.Request(req).(*wire.Pull); long {
		patience = pullPatience
	}
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	reply, err := s.Ask(bounded, id, req)
	if err != nil && ctx.Err() == nil && bounded.Err() != nil {
		err = fault.Failed.Errorf("the peer %s has not finished a request in %v: check its disk", id, patience)
	}
	typed, _ := reply.(R)
	return typed, err
}

// putOff logs why some work must be tried again.
func (s *Steward) putOff(ctx context.Context, work string, err error) {
	if err == nil || ctx.Err() != nil || errors.Is(err, rpc.ErrNotLeader) || errors.Is(err, rpc.ErrBroken) {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if last, found := s.warned[work]; !found || time.Since(last) >= repeatWarnings {
		s.warned[work] = time.Now()
		s.Log.Warn(work+" is put off: see `zdbnode status`", "error", err)
	}
}
