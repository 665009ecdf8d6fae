package steward

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/wire"
)

// caughtUp is how far behind the leader a pinning node may be when it gets its vote.
const caughtUp = 64

// health is what the leader knows of a member. It has the benefit of the doubt.
type health struct {
	down    bool
	seen    time.Time // or when the watch began
	report  *wire.ProbeReply
	backlog int // bytes of uploads that it has not acknowledged
}

// healthOf is called with s.mu held.
func (s *Steward) healthOf(id peer.ID) *health {
	if s.health[id] == nil {
		s.health[id] = &health{seen: time.Now()}
	}
	return s.health[id]
}

func (s *Steward) look(id peer.ID) health {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *s.healthOf(id)
}

func (s *Steward) mostAnswer(ids []peer.ID) bool {
	up := 0
	for _, id := range ids {
		if !s.look(id).down {
			up++
		}
	}
	return up > len(ids)/2
}

func (s *Steward) probeAll(context.Context) {
	for _, member := range s.Roster().Members {
		s.crew.Single(string(member.ID), func(ctx context.Context) {
			// A roster that changes meanwhile is announced at once.
			for epoch := uint64(0); epoch != s.Roster().Epoch && ctx.Err() == nil; {
				epoch = s.Roster().Epoch
				s.probe(ctx, member.ID)
			}
		})
	}
}

func (s *Steward) probe(ctx context.Context, id peer.ID) {
	s.look(id)
	report, err := ask(ctx, s, id, &wire.Probe{Epoch: s.Roster().Epoch})
	if ctx.Err() != nil {
		return
	}
	s.Holder.Note(id, err == nil)
	s.mu.Lock()
	h := s.healthOf(id)
	changed := h.down != (err != nil)
	if h.down = err != nil; !h.down {
		h.seen, h.report = time.Now(), report
	}
	s.mu.Unlock()
	switch {
	case err != nil && changed:
		s.Log.Warn("a member does not answer", "peer", id, "error", err)
	case changed:
		s.Log.Info("a member answers again", "peer", id)
		s.stale.Ring()
	}
	if err != nil {
		s.Locate(id)
	}
	s.tending.Ring()
}

// tend brings the roster and Raft's voters in line with what the probes found.
func (s *Steward) tend(ctx context.Context) {
	err := s.amend(ctx, nil, func(r *wire.Roster) error {
		for i := range r.Members {
			s.update(&r.Members[i])
		}
		return nil
	})
	s.putOff(ctx, "changing the roster", err)
	s.putOff(ctx, "changing the voters", s.tendVoters(ctx))
}

func (s *Steward) update(m *wire.Member) {
	switch h := s.look(m.ID); {
	case h.down && m.Standing == wire.Active && time.Since(h.seen) >= s.RepairAfter:
		s.Log.Warn("a member is away, so its blocks are copied elsewhere", "peer", m.ID)
		m.Standing = wire.Away
	case !h.down && h.report != nil:
		if m.Addrs = validAddrs(h.report.Addrs); m.Standing == wire.Away {
			m.Standing = wire.Active
		}
	}
}

// tendVoters makes at most one change, and none that would cost the majority.
func (s *Steward) tendVoters(ctx context.Context) error {
	wanted := s.Roster().Select(func(m wire.Member) bool { return m.Role == wire.RolePinning && m.Standing != wire.Leaving })
	voters, learners := s.Term.Servers()
	again := func(err error) error {
		if err == nil {
			s.tending.Ring()
		}
		return err
	}
	if !slices.Contains(wanted, s.self) {
		return s.HandOver()
	}
	for _, id := range slices.Concat(learners, voters) {
		rest := slices.DeleteFunc(slices.Clone(voters), func(voter peer.ID) bool { return voter == id })
		if !slices.Contains(wanted, id) && s.mostAnswer(rest) {
			return again(s.Term.Dismiss(id))
		}
	}
	for _, id := range wanted {
		switch h := s.look(id); {
		case slices.Contains(voters, id) || h.down:
		case !slices.Contains(learners, id):
			return again(s.Term.Teach(id))
		case h.report != nil && h.report.Applied > 0 && h.report.Applied+caughtUp >= s.machine.Applied():
			s.Log.Info("a pinning node has caught up, and now votes", "peer", id)
			return again(s.Term.Promote(id))
		default:
			// The node's start waits for its vote, so ask again soon.
			s.crew.Single("learner", func(ctx context.Context) {
				chore.Sleep(ctx, probeEvery/10)
				s.probing.Ring()
			})
		}
	}
	return ctx.Err()
}

// HandOver passes the lead to a voter that answers and stays, if there is one.
func (s *Steward) HandOver() error {
	voters, _ := s.Term.Servers()
	for _, id := range voters {
		if member, found := s.Roster().Member(id); found && id != s.self && member.Standing != wire.Leaving && !s.look(id).down {
			return s.Term.HandOver(id)
		}
	}
	return nil
}
