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
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	probeEvery  = time.Second
	repairEvery = 2 * time.Second
)

// Config is what a Steward is made of.
type Config struct {
	Term        *consensus.Term
	Holder      *holder.Holder
	Key         swarm.Key
	Log         *slog.Logger
	Replicas    int           // if not 0, the number to change to
	RepairAfter time.Duration // of silence, until a member's blocks are copied elsewhere

	Local   rpc.Handler        // serves the steward's requests to its own node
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

	amending                chore.Turnstile
	probing, tending, stale chore.Bell

	mu       sync.Mutex
	health   map[peer.ID]*health
	shielded map[blocks.ID]int // on their way to holders or into the ledger
}

// Start starts a steward. A new swarm gets the first roster.
func Start(config Config, first *wire.Roster) (*Steward, error) {
	s := &Steward{
		Config:   config,
		self:     config.Term.Host.ID(),
		machine:  config.Term.Machine,
		crew:     chore.NewCrew(),
		amending: chore.NewTurnstile(),
		probing:  chore.NewBell(),
		tending:  chore.NewBell(),
		stale:    chore.NewBell(),
		health:   map[peer.ID]*health{},
		shielded: map[blocks.ID]int{},
	}
	var roster wire.Roster
	err := s.machine.Read(func(r *state.Reader) error {
		roster = r.Roster()
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.publish(&roster)
	err = s.amend(s.crew.Context(), nil, func(r *wire.Roster) error {
		if r.Epoch == 0 {
			*r = *first
			r.Members = slices.Clone(r.Members)
		}
		r.Replicas = cmp.Or(s.Replicas, r.Replicas)
		setMember(r, s.self, func(m *wire.Member) { m.Addrs = swarm.Texts(s.Term.Host.Addrs()) })
		return nil
	})
	if err != nil {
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
	if id != s.self {
		return rpc.Ask(ctx, s.Term.Pool, id, req)
	}
	reply, err := s.Local(ctx, req)
	typed, _ := reply.(R)
	return typed, err
}

// putOff logs why some work must be tried again.
func (s *Steward) putOff(ctx context.Context, work string, err error) {
	if err != nil && ctx.Err() == nil && !errors.Is(err, rpc.ErrNotLeader) && !errors.Is(err, rpc.ErrBroken) {
		s.Log.Warn(work+" is put off", "error", err)
	}
}
