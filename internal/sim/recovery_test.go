package sim_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func (w *world) roleOf(n *sim.Node) wire.Role {
	member, _ := w.status().Roster.Member(n.ID())
	return member.Role
}

// recoverCutOff recovers a follower that can reach nobody, as an operator should not.
func (w *world) recoverCutOff() (apart *sim.Node, rest []*sim.Node) {
	apart = w.followers()[0]
	w.ok(apart.Stop())
	w.Partition(apart.Machine)
	_, err := apart.Recover(w.Context())
	w.ok(err)
	w.ok(apart.Restart(w.Context()))
	return apart, slices.DeleteFunc(w.Nodes(), func(n *sim.Node) bool { return n == apart })
}

func TestRecoveryIsRefusedWhileTheSwarmCanGoOn(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		n, leader := w.followers()[0], w.leader()
		w.ok(n.Stop())
		_, err := n.Recover(w.Context())
		w.refusal(err, "has a leader")
		leader.Crash()
		_, err = n.Recover(w.Context())
		w.refusal(err, "most pinning nodes are there")
	})
	simulate(t, sim.Config{Pinning: 5}, func(w *world) {
		behind, others := w.followers()[0], append(w.followers()[2:], w.leader())
		behind.Crash()
		w.commitWithin(0)
		time.Sleep(time.Second)
		for _, n := range others {
			n.Crash()
		}
		_, err := behind.Recover(w.Context())
		w.refusal(err, "has commits that this one lacks")
	})
}

func TestAWorkingMajorityNeverYields(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 1}, func(w *world) {
		batch := w.store(30)
		apart, rest := w.recoverCutOff()
		batch = append(batch, w.store(30)...)
		w.Heal()
		time.Sleep(30 * time.Second)
		for _, n := range rest {
			if problems := n.Problems(); len(problems) > 0 || w.log.count("a swarm apart", n.Addr()) != 1 {
				t.Fatalf("a node of the majority has the problems %q, or no warning", problems)
			}
		}
		w.expectProblem(apart, "still leads a majority")
		w.commitWithin(time.Second)
		w.ok(apart.Stop())
		w.expectCopies(batch, 3)
	})
}

func TestAMajorityThatRestartsOneByOneNeverYields(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		apart, rest := w.recoverCutOff()
		batch := w.store(30)
		time.Sleep(time.Second)
		for _, n := range rest {
			w.ok(n.Stop())
		}
		w.Heal()
		w.ok(rest[0].Restart(w.Context()))
		time.Sleep(30 * time.Second)
		w.expectProblem(rest[0], "lacks commits that this node has")
		w.ok(rest[1].Restart(w.Context()))
		w.ok(apart.Stop())
		w.commitWithin(10 * time.Second)
		w.read(w.ada, batch)
	})
}

func TestSurvivorsComeBackAsStoragePeers(t *testing.T) {
	for _, running := range []bool{true, false} {
		simulate(t, sim.Config{Pinning: 5, Node: daemon.Config{Replicas: 4}}, func(w *world) {
			secret := wiretest.Blocks(1, 64)[0]
			batch := w.store(100)
			w.ok(w.ada.Delta(w.Context(), secret))
			time.Sleep(time.Second)
			recovered, survivor := w.Nodes()[0], w.Nodes()[1]
			for _, n := range w.Nodes() {
				if n != survivor || !running {
					n.Crash()
				}
			}
			_, err := recovered.Recover(w.Context())
			w.ok(err)
			w.ok(recovered.Restart(w.Context()))
			w.ok(survivor.Restart(w.Context()))
			time.Sleep(15 * time.Second)
			w.ok(w.Settle(w.Context()))
			w.expectCopies(batch, 2)
			w.commitWithin(5 * time.Second)
			if w.roleOf(survivor) != wire.RoleStorage || len(survivor.Problems()) > 0 || bytes.Contains(w.files(survivor, sim.Dir), secret) {
				t.Errorf("the survivor is no sound storage peer, or keeps records: %q", survivor.Problems())
			}
		})
	}
}
