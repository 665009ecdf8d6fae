package sim_test

import (
	"bytes"
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func (w *world) followers() []*sim.Node {
	leader := w.leader()
	return slices.DeleteFunc(w.Nodes(), func(n *sim.Node) bool { return n == leader || n.Role != wire.RolePinning })
}

// crown passes the lead on until a node has it.
func (w *world) crown(n *sim.Node) {
	w.Helper()
	for leader := w.leader(); leader != n; leader = w.leader() {
		leader.Crash()
		w.leader()
		w.ok(leader.Restart(w.Context()))
		time.Sleep(time.Second)
	}
}

func TestOneNodeGrowsToThreeAndLosesAny(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		batch, grown := w.store(50), make(chan error, 2)
		go func() {
			for range 2 {
				_, err := w.Add(w.Context(), wire.RolePinning)
				grown <- err
			}
		}()
		for len(grown) < 2 {
			w.within(0, func() { w.ok(w.ada.Delta(w.Context(), nil)) })
			time.Sleep(20 * time.Millisecond)
		}
		w.ok(<-grown)
		w.ok(<-grown)
		w.ok(w.Settle(w.Context()))
		w.ok(w.ada.Delta(w.Context(), nil))
		for round := range 4 {
			leader := w.leader()
			if round%2 == 1 {
				w.Partition(leader.Machine) // so that nobody hears it die
			}
			leader.Crash()
			w.within(5*time.Second, func() { w.ok(w.ada.Delta(w.Context(), nil)) })
			w.read(w.ada, batch)
			w.Heal()
			w.ok(leader.Restart(w.Context()))
			time.Sleep(12 * time.Second)
		}
	})
}

func TestALeaderThatStopsPassesTheLeadOn(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		w.within(heartbeatTimeout, func() {
			w.ok(w.leader().Stop())
			w.ok(w.ada.Delta(w.Context(), nil))
		})
	})
}

const heartbeatTimeout = 500 * time.Millisecond

func TestADeposedLeaderServesNoStaleRead(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		old := w.leader()
		client, reader := w.device(sim.Link{})
		w.Partition(old.Machine, client.Machine)
		// From now on it cannot know that it leads, though it still believes so.
		if !old.Daemon().Leading() {
			t.Fatal("the leader stepped down at once")
		}
		_, err := reader.Sync(w.Context())
		w.fails(err, fault.Unreachable)
		w.ok(w.ada.Delta(w.Context(), nil))
		_, err = reader.Sync(w.Context())
		w.fails(err, fault.Unreachable)
		w.Heal()
		if _, err := reader.Sync(w.Context()); err != nil || reader.Head() != w.ada.Head() {
			t.Fatalf("read version %d of %d: %v", reader.Head(), w.ada.Head(), err)
		}
	})
}

func TestANodeThatWasLongAwayRejoins(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		secret := wiretest.Blocks(1, 64)[0]
		w.ok(w.ada.Delta(w.Context(), secret))
		time.Sleep(time.Second)
		away := w.followers()[0]
		away.Crash()
		time.Sleep(2 * repairAfter)
		batch := w.store(40)
		// Collecting cuts Raft's log, so only a snapshot can bring the node back.
		_, err := wire.Call(w.Context(), w.ada.Conn, &wire.Collect{Position: w.ada.Position()})
		w.ok(err)
		if !bytes.Contains(w.files(away, sim.Dir), secret) {
			t.Fatal("the record never reached the node")
		}
		w.ok(away.Restart(w.Context()))
		time.Sleep(15 * time.Second)
		w.ok(w.Settle(w.Context()))
		for i, n := range w.Nodes() {
			if bytes.Contains(w.files(n, sim.Dir), secret) {
				t.Errorf("a pruned record is still on the disk of node %d", i)
			}
		}
		away.Crash()
		w.ok(away.Restart(w.Context()))
		w.crown(away)
		w.ok(w.ada.Delta(w.Context(), nil))
		w.read(w.ada, batch)
	})
}

func TestRecoveryFromTheLossOfAMajority(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 1}, func(w *world) {
		batch, survivor, lost := w.store(40), w.followers()[0], w.leader()
		time.Sleep(time.Second)
		for _, n := range w.Nodes()[:3] {
			n.Crash()
		}
		_, err := daemon.Recover(w.Context(), daemon.Recovery{FS: w.Nodes()[3].CopyDisk(), Dir: sim.Dir})
		w.fails(err, fault.Invalid)
		if dropped, err := survivor.Recover(w.Context()); err != nil || len(dropped) != 2 {
			t.Fatalf("recovery dropped %v: %v", dropped, err)
		}
		w.ok(survivor.Restart(w.Context()))
		w.ok(w.ada.Delta(w.Context(), nil))
		for range 2 {
			_, err := w.Add(w.Context(), wire.RolePinning)
			w.ok(err)
		}
		w.ok(lost.Restart(w.Context()))
		time.Sleep(10 * time.Second)
		if member, _ := w.status().Roster.Member(lost.ID()); member.Role != wire.RoleStorage {
			t.Fatalf("a lost node that turned up is %+v", member)
		}
		w.ok(w.Settle(w.Context()))

		_, device := w.device(sim.Link{})
		survivor.Crash()
		w.ok(device.Delta(w.Context(), nil))
		w.read(device, batch)
	})
}

func TestOneLiveAddressFindsTheRest(t *testing.T) {
	simulate(t, sim.Config{Storage: 2}, func(w *world) {
		batch := w.store(20)
		var stored swarm.Description
		first := w.dial(w.token(wire.RoleUser).Swarm, func(d swarm.Description) { stored = d })
		_, err := w.ada.On(w.Context(), first)
		w.ok(err)
		time.Sleep(time.Second)
		w.ok(first.Close())

		// Neither of these two knows where the other has gone: only the DHT does.
		moved := w.Nodes()[:2]
		for _, n := range moved {
			n.Crash()
			n.Move()
		}
		for _, n := range moved {
			w.ok(n.Restart(w.Context()))
		}
		time.Sleep(repairAfter)
		if reached := w.status().Survey.Reached; len(reached) != 3 {
			t.Fatalf("the leader reaches %d members", len(reached))
		}
		second := w.dial(stored, func(d swarm.Description) { stored = d })
		device, err := w.ada.On(w.Context(), second)
		w.ok(err)
		w.read(device, batch)
		w.ok(second.Close())
		for _, n := range moved {
			if member, _ := stored.Roster.Member(n.ID()); !slices.Equal(member.Addrs, n.Daemon().Addrs()) {
				t.Errorf("the client keeps %v for a node at %v", member.Addrs, n.Daemon().Addrs())
			}
		}
	})
}

func TestRemovingPinningNodes(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		batch := w.store(30)
		remove := func(id peer.ID) error {
			_, err := sim.Operate(w.Context(), w.Swarm, &wire.Remove{Peer: id})
			return err
		}
		leader, dead, last := w.leader(), w.followers()[0], w.followers()[1]
		dead.Crash()
		time.Sleep(2 * time.Second)
		w.fails(remove(last.ID()), fault.Invalid) // it would cost the majority
		w.ok(remove(dead.ID()))
		time.Sleep(5 * time.Second)
		w.ok(remove(leader.ID()))
		time.Sleep(10 * time.Second)
		w.fails(leader.Daemon().Err(), daemon.ErrRemoved)
		w.ok(leader.Stop())
		w.fails(leader.Restart(w.Context()), daemon.ErrRemoved)
		w.fails(remove(last.ID()), fault.Invalid)
		w.ok(w.ada.Delta(w.Context(), nil))
		w.read(w.ada, batch)
	})
}

// counting counts the requests of one kind that reach a node.
func counting[R wire.Request](count *atomic.Int64) sim.Hook {
	return func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
		if _, ok := req.(R); ok {
			count.Add(1)
		}
		return next(ctx, req)
	}
}
