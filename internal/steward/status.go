package steward

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

const (
	// freshPatience bounds each of the two steps of a fresh look. It is a little
	// longer than it takes to notice that a member is silent.
	freshPatience = 3500 * time.Millisecond
	// lagPatience is how long Raft may fail to reach a follower before that counts as a problem.
	lagPatience = time.Second
)

// Survey looks at the swarm afresh. What takes too long comes from the last look.
func (s *Steward) Survey(ctx context.Context) (*wire.Survey, error) {
	s.probeAfresh(ctx)
	found := &wire.Survey{Leader: s.self}
	found.Voters, _ = s.Term.Servers()
	if err := s.count(ctx, found); err != nil {
		return nil, err
	}
	for _, member := range s.Roster().Members {
		h := s.look(member.ID)
		if h.down || h.report == nil {
			continue
		}
		reached := wire.Reached{ID: member.ID, ProbeReply: *h.report}
		if err := s.Term.Failing(member.ID, lagPatience); err != nil && len(reached.Problems) == 0 && member.Standing != wire.Leaving {
			reached.Problems = []string{"it does not get the leader's commits (" + fault.Printable(err.Error()) + "): see its log"}
		}
		found.Reached = append(found.Reached, reached)
		found.UnderReplicated = min(found.Blocks, found.UnderReplicated+max(0, h.report.Rotten))
	}
	return found, s.Term.Confirm(ctx)
}

func (s *Steward) probeAfresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, freshPatience)
	defer cancel()
	members := map[peer.ID]bool{}
	for _, member := range s.Roster().Members {
		members[member.ID] = s.look(member.ID).down
	}
	chore.Each(members, func(id peer.ID, down bool) bool {
		if !down {
			s.probe(ctx, id)
		}
		return true
	})
}

// count fills in the number of blocks, and of those that lack a copy.
func (s *Steward) count(ctx context.Context, found *wire.Survey) error {
	err := s.machine.Read(func(r *state.Reader) error {
		found.Blocks = r.BlockCount()
		return nil
	})
	if err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, freshPatience)
	defer cancel()
	v, err := s.survey(bounded, func(*survey, *step) {})
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case err == nil:
		found.UnderReplicated = v.lacking
	case ctx.Err() != nil || bounded.Err() == nil:
		return err
	case s.lacking > 0:
		found.UnderReplicated = s.lacking
	default:
		// While all is well a survey is quick, so an older count of none proves nothing.
		found.UnderReplicated = found.Blocks
	}
	return nil
}
