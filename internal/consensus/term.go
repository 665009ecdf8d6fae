package consensus

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// A Term is one spell of this node as the leader. Once it is over, its methods
// fail with [rpc.ErrNotLeader].
type Term struct {
	*Group
	number uint64
	crew   *chore.Crew

	mu     sync.Mutex
	next   *round // for those who came after the one under way began
	asking bool
}

type round struct {
	done chan struct{}
	err  error
}

// Lead starts a term, once the state has all that earlier leaders committed.
func (g *Group) Lead() (*Term, error) {
	t := &Term{Group: g, number: g.raft.CurrentTerm(), crew: chore.NewCrew()}
	if err := g.raft.Barrier(0).Error(); err != nil {
		return nil, explain(err)
	}
	return t, t.check()
}

// End waits for the term's work in the background.
func (t *Term) End() { t.crew.Stop() }

func (t *Term) check() error {
	if t.raft.State() != raft.Leader || t.raft.CurrentTerm() != t.number {
		return rpc.ErrNotLeader
	}
	return nil
}

func explain(err error) error {
	for _, lost := range []error{raft.ErrNotLeader, raft.ErrLeadershipLost, raft.ErrLeadershipTransferInProgress, raft.ErrRaftShutdown} {
		if errors.Is(err, lost) {
			return rpc.ErrNotLeader
		}
	}
	return err
}

// Commit returns once most voters have synced the command, and this node has applied it.
func (t *Term) Commit(command state.Command) (state.Outcome, error) {
	if err := cmp.Or(t.check(), t.Machine.Room(command)); err != nil {
		return state.Outcome{}, err
	}
	future := t.raft.Apply(state.Encode(command, time.Now()), 0)
	if err := future.Error(); err != nil {
		return state.Outcome{}, explain(err)
	}
	outcome, applied := future.Response().(state.Outcome)
	if !applied {
		return outcome, rpc.ErrNotLeader // the node is stopping
	}
	if outcome.Erased {
		_ = t.erase(t.crew.Context()) // on failure the group tries again by itself
	}
	return outcome, outcome.Refused
}

// Confirm fails unless no other node had been elected when it was called.
//
// Raft's VerifyLeader is not enough: it counts answers to heartbeats that were
// sent before the call, and those may be older than an election.
func (t *Term) Confirm(ctx context.Context) error {
	if servers := t.raft.GetConfiguration().Configuration().Servers; len(servers) == 1 {
		return t.check()
	}
	t.mu.Lock()
	if t.next == nil {
		t.next = &round{done: make(chan struct{})}
	}
	mine := t.next
	if !t.asking {
		t.asking = t.crew.Go(t.askRounds)
	}
	t.mu.Unlock()
	select {
	case <-mine.done:
		return mine.err
	case <-t.crew.Context().Done():
		return rpc.ErrNotLeader
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *Term) askRounds(ctx context.Context) {
	for {
		t.mu.Lock()
		r := t.next
		t.next, t.asking = nil, r != nil
		t.mu.Unlock()
		if r == nil {
			return
		}
		r.err = t.askVoters(ctx)
		close(r.done)
	}
}

func (t *Term) askVoters(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	voters, _ := t.Servers()
	loyal := make(chan bool, len(voters))
	for _, id := range voters {
		if id == t.Host.ID() {
			loyal <- true
		} else if !t.crew.Go(func(context.Context) {
			reply, err := rpc.Ask(ctx, t.Pool, id, &wire.Term{})
			loyal <- err == nil && reply.Term <= t.number
		}) {
			loyal <- false
		}
	}
	needed := len(voters)/2 + 1
	for range voters {
		if <-loyal {
			if needed--; needed == 0 {
				return t.check()
			}
		}
	}
	return rpc.ErrNotLeader
}

// Teach starts sending the log to a node, which does not vote yet.
func (t *Term) Teach(id peer.ID) error {
	return explain(t.raft.AddNonvoter(raft.ServerID(id.String()), raft.ServerAddress(id.String()), 0, 0).Error())
}

// Promote gives a node its vote.
func (t *Term) Promote(id peer.ID) error {
	return explain(t.raft.AddVoter(raft.ServerID(id.String()), raft.ServerAddress(id.String()), 0, 0).Error())
}

// Dismiss takes a node out of the group.
func (t *Term) Dismiss(id peer.ID) error {
	return explain(t.raft.RemoveServer(raft.ServerID(id.String()), 0, 0).Error())
}

// HandOver asks another voter to lead.
func (t *Term) HandOver(to peer.ID) error {
	return explain(t.raft.LeadershipTransferToServer(raft.ServerID(to.String()), raft.ServerAddress(to.String())).Error())
}
