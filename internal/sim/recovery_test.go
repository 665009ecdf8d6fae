package sim_test

import (
	"bytes"
	"slices"
	"strings"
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
		behind := w.followers()[0]
		others := slices.Concat(w.followers()[2:], []*sim.Node{w.leader()})
		behind.Crash()
		w.commitWithin(time.Second)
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
		w.expectProblem(apart, "part of a working majority")
		w.commitWithin(time.Second)
		w.ok(apart.Stop())
		w.expectCopies(batch, 3)
	})
}

func TestStoragePeersStayWithAMajorityThatPauses(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 4}, func(w *world) {
		apart, rest := w.recoverCutOff()
		w.Heal()
		time.Sleep(10 * time.Second)
		batch := w.store(200)
		w.ok(rest[0].Stop())
		w.ok(apart.Stop())
		w.ok(apart.Restart(w.Context()))
		time.Sleep(30 * time.Second)
		if problems := strings.Join(apart.Problems(), "\n"); !strings.Contains(problems, "part of a working majority") {
			t.Errorf("the recovered node has forgotten its rival: %q", problems)
		}
		w.ok(rest[0].Restart(w.Context()))
		w.ok(apart.Stop())
		time.Sleep(repairAfter + 15*time.Second)
		w.expectCopies(batch, 3)
		if followed := w.log.count("follows the one that was recovered"); followed > 0 {
			t.Errorf("%d members went over", followed)
		}
	})
}

func TestARivalNeedNotLeadItself(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		leader := w.leader()
		apart, _ := w.recoverCutOff()
		_, err := apart.Daemon().Operate(w.Context(), &wire.Remove{Peer: leader.ID()})
		w.ok(err)
		w.Heal()
		time.Sleep(10 * time.Second)
		w.expectProblem(apart, "part of a working majority")
	})
}

func TestAnOperatorMayChooseTheRecoveredSide(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 1}, func(w *world) {
		apart, rest := w.recoverCutOff()
		w.Heal()
		time.Sleep(10 * time.Second)
		for _, n := range rest[:2] {
			w.ok(n.Stop())
			_, err := apart.Daemon().Operate(w.Context(), &wire.Remove{Peer: n.ID()})
			w.ok(err)
		}
		time.Sleep(15 * time.Second)
		if problems := slices.Concat(apart.Problems(), rest[2].Problems()); len(problems) > 0 {
			t.Fatal(problems)
		}
		w.commitWithin(5 * time.Second)
	})
}

func TestBlocksOfLostCommitsStayUntilTheirNodesAreRemoved(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 3}, func(w *world) {
		conn, invitation, err := w.NewClient(sim.Link{}).Connect(w.Context())
		w.ok(err)
		bob, err := wiretest.Enrol(w.Context(), conn, wiretest.Enrolment("bob", invitation, 0))
		w.ok(err)
		time.Sleep(time.Second)
		apart, rest := w.recoverCutOff()
		batch := w.store(50)
		time.Sleep(time.Second)
		heldByPeers := func() int64 { return held(rest[2]) + held(rest[3]) + held(rest[4]) }
		before := heldByPeers()
		rest[0].Crash()
		rest[1].Crash()
		w.Heal()
		time.Sleep(30 * time.Second)
		w.refusal(w.ask(bob, &wire.Collect{Position: bob.Position()}), "kept since its recovery")
		if w.log.count("follows the one that was recovered") != 3 || heldByPeers() != before || before == 0 {
			t.Fatalf("the peers do not follow, or hold %d blocks of %d", heldByPeers(), before)
		}
		if w.log.count("needs attention", rest[0].ID().String()) != 1 {
			t.Error("nothing says that blocks are kept")
		}
		for _, n := range rest[:2] {
			_, err := apart.Daemon().Operate(w.Context(), &wire.Remove{Peer: n.ID()})
			w.ok(err)
		}
		time.Sleep(5 * time.Second)
		w.expectCopies(batch, 0)
	})
}

// After a crash the commit is in the survivor's log, but not yet in its state.
func TestASurvivorKeepsACommitThatTheRecoveredNodeLacks(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		time.Sleep(2 * time.Second)
		leader, apart, survivor := w.leader(), w.followers()[0], w.followers()[1]
		w.ok(apart.Stop())
		w.commitWithin(time.Second)
		leader.Crash()
		survivor.Crash()
		_, err := apart.Recover(w.Context())
		w.ok(err)
		w.ok(apart.Restart(w.Context()))
		w.ok(survivor.Restart(w.Context()))
		time.Sleep(20 * time.Second)
		w.expectProblem(survivor, "lacks commits that this node has")
	})
}

func TestRecoveryCountsNoNodeThatIsCatchingUp(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		leader, survivor, learner := w.leader(), w.followers()[0], w.followers()[1]
		learner.SetFreeSpace(12 << 20) // so that its vote is not given back
		time.Sleep(2 * time.Second)
		w.ok(learner.Stop())
		loseState(w, learner)
		w.ok(learner.Restart(w.Context()))
		time.Sleep(5 * time.Second)
		leader.Crash()
		time.Sleep(10 * time.Second)
		w.ok(survivor.Stop())
		_, err := survivor.Recover(w.Context())
		w.ok(err)
	})
}

func TestAPeerThatTheRecoveredNodeNeverKnewSaysSo(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		w.Partition(w.followers()[0].Machine)
		late, err := w.Add(w.Context(), wire.RoleStorage)
		w.ok(err)
		_, rest := w.recoverCutOff()
		rest[0].Crash()
		rest[1].Crash()
		w.Heal()
		time.Sleep(20 * time.Second)
		w.expectProblem(late, "has never heard of this node")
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
