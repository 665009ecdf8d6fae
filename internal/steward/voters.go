package steward

import (
	"cmp"
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/wire"
)

// caughtUp is how far behind the leader a pinning node may be when it gets its vote.
const caughtUp = 64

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
	if successors := s.successors(); len(successors) > 0 && s.diskFull() != nil {
		return s.handOverToAny(successors)
	}
	for _, id := range slices.Concat(learners, voters) {
		rest := slices.DeleteFunc(slices.Clone(voters), func(voter peer.ID) bool { return voter == id })
		if !slices.Contains(wanted, id) && s.canSpare(id, rest) {
			return again(s.Term.Dismiss(id))
		}
	}
	for _, id := range wanted {
		switch h := s.look(id); {
		case slices.Contains(voters, id) || h.down || h.lacks(disk.Reserve):
		case !slices.Contains(learners, id):
			return again(s.Term.Teach(id))
		case s.hasCaughtUp(h):
			return again(s.promote(ctx, id))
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

// canSpare reports whether the rest of the voters could go on without one. A voter
// that stores commits is needed unless most of the rest do too.
func (s *Steward) canSpare(id peer.ID, rest []peer.ID) bool {
	answers := func(id peer.ID) bool { return !s.look(id).down }
	stores := func(id peer.ID) bool {
		return answers(id) && !s.look(id).lacks(disk.Reserve) && s.Term.Failing(id, lagPatience) == nil
	}
	return most(rest, answers) && (most(rest, stores) || !stores(id))
}

func most(ids []peer.ID, holds func(peer.ID) bool) bool {
	count := 0
	for _, id := range ids {
		if holds(id) {
			count++
		}
	}
	return count > len(ids)/2
}

func (s *Steward) hasCaughtUp(h health) bool {
	return !h.down && h.report != nil && h.report.Applied > 0 && h.report.Applied+caughtUp >= s.machine.Applied()
}

// promote asks the node afresh, since an earlier report may be from before it lost its state.
func (s *Steward) promote(ctx context.Context, id peer.ID) error {
	if err := s.voting.Enter(ctx); err != nil {
		return err
	}
	defer s.voting.Leave()
	report, err := ask(ctx, s, id, &wire.Probe{Epoch: s.Roster().Epoch, Applied: s.machine.Applied()})
	if err != nil {
		return err
	}
	if !s.hasCaughtUp(health{report: report}) {
		s.probe(ctx, id)
		return nil
	}
	s.Log.Info("a pinning node has caught up, and now votes", "peer", id)
	return s.Term.Promote(id)
}

// Demote takes the vote of a node whose state is damaged, so that it may start
// from nothing. It gets its vote back as a new node does.
func (s *Steward) Demote(ctx context.Context, id peer.ID) error {
	if err := s.voting.Enter(ctx); err != nil {
		return err
	}
	defer s.voting.Leave()
	s.Log.Warn("a pinning node's state is damaged, and is rebuilt from this one's: check its disk", "peer", id)
	return s.Term.Demote(id)
}

// candidates returns the other voters that stay, answer and keep up, the furthest first.
func (s *Steward) candidates() []peer.ID {
	voters, _ := s.Term.Servers()
	voters = slices.DeleteFunc(voters, func(id peer.ID) bool {
		member, found := s.Roster().Member(id)
		return !found || id == s.self || member.Standing == wire.Leaving || s.look(id).down || s.Term.Failing(id, 0) != nil
	})
	slices.SortStableFunc(voters, func(a, b peer.ID) int { return cmp.Compare(s.Term.Matched(b), s.Term.Matched(a)) })
	return voters
}

// successors returns the candidates that are known to have room for commits.
func (s *Steward) successors() []peer.ID {
	return slices.DeleteFunc(s.candidates(), func(id peer.ID) bool {
		h := s.look(id)
		return h.report == nil || h.lacks(disk.Reserve)
	})
}

// HandOver passes the lead to another voter, if there is one.
func (s *Steward) HandOver() error {
	if successors := s.successors(); len(successors) > 0 {
		return s.handOverToAny(successors)
	}
	return s.handOverToAny(s.candidates())
}

func (s *Steward) handOverToAny(voters []peer.ID) (err error) {
	for _, id := range voters {
		if err = s.Term.HandOver(id); err == nil || s.Term.Over() {
			break
		}
	}
	return err
}
