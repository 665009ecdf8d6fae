package consensus

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
)

// A Term is one spell of this node as the leader. Once it is over, its methods
// fail with [rpc.ErrNotLeader].
type Term struct {
	*Group
	number uint64
	crew   *chore.Crew
	gate   gate
	// inDoubt counts the changes that their callers gave up, and that Raft still has.
	inDoubt atomic.Int64

	mu     sync.Mutex
	next   *round // for those who came after the one under way began
	asking bool
}

type round struct {
	done chan struct{}
	err  error
}

// Lead starts a term, once the state has all that earlier leaders committed.
func (g *Group) Lead(ctx context.Context) (*Term, error) {
	t := &Term{Group: g, number: g.raft.CurrentTerm(), crew: chore.NewCrew(), gate: gate{closing: chore.NewTurnstile()}}
	select {
	case err := <-t.submit(func() raft.Future { return g.raft.Barrier(0) }):
		return t, cmp.Or(err, t.check())
	case <-ctx.Done():
		return nil, rpc.ErrNotLeader
	}
}

// End waits for the term's work in the background.
func (t *Term) End() { t.crew.Stop() }

// Over reports whether the node has stopped leading in this term.
func (t *Term) Over() bool { return t.check() != nil }

func (t *Term) check() error {
	if t.raft.State() != raft.Leader || t.raft.CurrentTerm() != t.number {
		return rpc.ErrNotLeader
	}
	return nil
}

// submit gives Raft a change, and returns the way that its result comes.
//
// Any failure leaves open whether the change will take effect, so each is
// reported as the loss of the lead. Callers then ask the next leader, or say that
// the outcome is unknown.
func (t *Term) submit(change func() raft.Future) <-chan error {
	result := make(chan error, 1)
	if !t.Group.crew.Go(func(ctx context.Context) {
		err := t.pass(ctx, change)
		if err != nil {
			t.Log.Debug("a change did not go through Raft", "error", err)
			err = rpc.ErrNotLeader
		}
		result <- err
	}) {
		result <- rpc.ErrNotLeader
	}
	return result
}

// await waits for a change for as long as the group can make progress. If it gives
// up, the change stays in Raft's log, and may yet take effect in this term.
func (t *Term) await(change func() raft.Future) error {
	if err := cmp.Or(t.check(), t.Stalled()); err != nil {
		return err
	}
	result := t.submit(change)
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case err := <-result:
			return err
		case <-ticker.C:
			if err := t.Stalled(); err != nil {
				t.doubt(result)
				return err
			}
		}
	}
}

// doubt counts a change as in doubt until its result comes.
func (t *Term) doubt(result <-chan error) {
	t.inDoubt.Add(1)
	t.crew.Go(func(ctx context.Context) {
		select {
		case <-result: //nolint:errcheck // Either way it is settled.
			t.inDoubt.Add(-1)
		case <-ctx.Done():
		}
	})
}

// Settled fails if a change that was reported as failed may yet take effect in this
// term. Until it has, the absence of something from the state proves nothing.
func (t *Term) Settled() error {
	if !t.within(t.Timeout, func() bool { return t.inDoubt.Load() == 0 }) {
		return fault.Unreachable.Errorf("a commit still waits for most pinning nodes to store it")
	}
	return nil
}

// Failing says why a follower does not get the log, if that has lasted for longer than patience.
func (t *Term) Failing(id peer.ID, patience time.Duration) error {
	if f := t.transport.follower(id, t.number); time.Since(f.since) >= patience {
		return f.failure
	}
	return nil
}

// Stalled says why no command can be committed, though this node leads. That
// happens when followers answer heartbeats but store nothing.
func (t *Term) Stalled() error {
	if err := t.Hung(); err != nil {
		return err
	}
	servers := t.raft.GetConfiguration().Configuration().Servers
	if len(servers) == 1 {
		return nil
	}
	voters, _ := t.Servers()
	var causes []string
	for _, id := range voters {
		if err := t.Failing(id, t.urgentSilence()); err != nil {
			causes = append(causes, fmt.Sprintf("%s: %s", id, fault.Printable(err.Error())))
		}
	}
	if len(voters)-len(causes) > len(voters)/2 {
		return nil
	}
	return fault.Unreachable.Errorf("too few pinning nodes can store commits (%s): see `zdbnode status`", strings.Join(causes, "; "))
}

// Commit returns once most voters have synced the command, and this node has applied it.
func (t *Term) Commit(command state.Command) (state.Outcome, error) {
	if err := cmp.Or(t.check(), t.Machine.Room(command)); err != nil {
		return state.Outcome{}, err
	}
	encoded := state.Encode(command, state.TimeOf(command, t.Clock.Read()))
	var future raft.ApplyFuture
	err := t.await(func() raft.Future {
		future = t.raft.Apply(encoded, 0)
		return future
	})
	if err != nil {
		return state.Outcome{}, err
	}
	outcome, applied := future.Response().(state.Outcome)
	if !applied {
		return outcome, rpc.ErrNotLeader // the node is stopping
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
			term, err := t.AskTerm(ctx, id)
			loyal <- err == nil && term <= t.number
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

func server(id peer.ID) (raft.ServerID, raft.ServerAddress) {
	return raft.ServerID(id.String()), raft.ServerAddress(id.String())
}

// Teach starts sending the log to a node, which does not vote yet.
func (t *Term) Teach(id peer.ID) error {
	name, address := server(id)
	return t.await(func() raft.Future { return t.raft.AddNonvoter(name, address, 0, 0) })
}

// Promote gives a node its vote.
func (t *Term) Promote(id peer.ID) error {
	name, address := server(id)
	return t.await(func() raft.Future { return t.raft.AddVoter(name, address, 0, 0) })
}

// Demote takes a node's vote away, and goes on sending it the log.
//
// Once that is committed, the node may forget its votes and its log. The change
// was stored by most of the other voters, and any majority that counts the node as
// a voter includes one of those. That one refuses every leader and candidate
// which lacks the change, so whatever the node tells them has no effect.
func (t *Term) Demote(id peer.ID) error {
	name, _ := server(id)
	return t.await(func() raft.Future { return t.raft.DemoteVoter(name, 0, 0) })
}

// Dismiss takes a node out of the group.
func (t *Term) Dismiss(id peer.ID) error {
	name, _ := server(id)
	return t.await(func() raft.Future { return t.raft.RemoveServer(name, 0, 0) })
}
