package steward

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

const (
	// handOverPatience is how long a command waits for a full leader to pass the lead on.
	handOverPatience = 3 * time.Second
	erasePatience    = 30 * time.Second
)

// Commit refuses data that most voters have no room for. In Raft's log it would
// hold up every later command, also those that free space.
func (s *Steward) Commit(command state.Command) (state.Outcome, error) {
	if state.Stores(command) {
		if err := s.awaitRoom(); err != nil {
			return state.Outcome{}, err
		}
	}
	return s.Term.Commit(command)
}

// Confirm is that of the term.
func (s *Steward) Confirm(ctx context.Context) error { return s.Term.Confirm(ctx) }

func (s *Steward) diskFull() error { return s.Term.Disk.Room(disk.StateDir, 0) }

// awaitRoom sends the caller on to the next leader, if this one's own disk is all that is wrong.
func (s *Steward) awaitRoom() error {
	for giveUp := time.Now().Add(handOverPatience); ; {
		if err := s.votersFull(); err != nil {
			return err
		}
		err := s.diskFull()
		if voters, _ := s.Term.Servers(); err == nil || len(voters) == 1 || time.Now().After(giveUp) {
			return err
		}
		s.tending.Ring()
		if !chore.Sleep(s.crew.Context(), 50*time.Millisecond) || s.Term.Over() {
			return rpc.ErrNotLeader
		}
	}
}

// votersFull fails if a full disk is among the reasons why most voters cannot store a commit.
func (s *Steward) votersFull() error {
	voters, _ := s.Term.Servers()
	var cause error
	able := 0
	for _, id := range voters {
		switch h := s.look(id); {
		case id == s.self:
			if err := s.diskFull(); err != nil {
				cause = err
			} else {
				able++
			}
		case h.down:
		case h.lacks(disk.Reserve):
			cause = fault.Failed.Errorf("the disk of the pinning node %s is full (%d MiB free), and too few others can store commits: make room there; reads still work", id, h.report.Free>>20)
		default:
			able++
		}
	}
	if able > len(voters)/2 {
		return nil
	}
	return cause
}

// Obstacle says why the swarm takes no writes, though it has this leader.
func (s *Steward) Obstacle() error {
	if err := s.votersFull(); err != nil {
		return err
	}
	if err := s.Term.Stalled(); err != nil {
		return err
	}
	view := s.view.Load()
	able := view.Select(func(m wire.Member) bool {
		h := s.look(m.ID)
		return m.Standing == wire.Active && !h.down && !h.full()
	})
	if needed := view.Map.Replicas()/2 + 1; len(able) < needed {
		return fault.Failed.Errorf("blocks need %d members that answer and have room, and there are %d: start or add one, or make room", needed, len(able))
	}
	return nil
}

// AwaitErasure has every member that runs finish what commands have erased so
// far. One that is down does so when it returns.
func (s *Steward) AwaitErasure(ctx context.Context) error {
	bounded, cancel := context.WithTimeout(ctx, erasePatience)
	defer cancel()
	running := map[peer.ID]bool{}
	for _, id := range s.Roster().Pinning() {
		if member, _ := s.Roster().Member(id); id == s.self || member.Standing != wire.Leaving {
			running[id] = true
		}
	}
	applied := s.machine.Applied()
	failures := chore.Each(running, func(id peer.ID, _ bool) error { return s.erasedOn(bounded, id, applied) })
	for id, err := range failures {
		if err != nil {
			return cmp.Or(ctx.Err(), fault.Failed.Errorf("the history is freed, but the pinning node %s has not erased it yet (%s): see `zdbnode status`, and give the command again", id, err.Error()))
		}
	}
	return s.dropAllGarbage(ctx)
}

func (s *Steward) erasedOn(ctx context.Context, id peer.ID, applied uint64) error {
	if s.look(id).down {
		return nil
	}
	_, err := ask(ctx, s, id, &wire.Erase{Applied: applied})
	switch {
	case errors.Is(err, rpc.ErrBroken): // It has just gone down.
		return nil
	case errors.Is(err, fault.Denied): // It is of an earlier zdb, and erases in its own time.
		return nil
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("it has not caught up in %v", erasePatience)
	}
	return err
}

// dropAllGarbage also reaches copies that are out of place, which [Steward.Discard] leaves to repair.
func (s *Steward) dropAllGarbage(ctx context.Context) error {
	var failure error
	_, err := s.survey(ctx, func(v *survey, next *step) {
		for member, err := range v.dropGarbage(ctx, next) {
			if err != nil && !errors.Is(err, rpc.ErrBroken) {
				failure = fmt.Errorf("the history is freed, but the peer %s has not erased its blocks yet: %w", member, err)
			}
		}
	})
	return cmp.Or(err, failure)
}
