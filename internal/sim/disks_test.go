package sim_test

import (
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func (w *world) commitWithin(limit time.Duration) {
	w.Helper()
	w.within(limit, func() { w.ok(w.ada.Delta(w.Context(), nil)) })
}

func (w *world) collect() error { return w.ask(w.ada, &wire.Collect{Position: w.ada.Position()}) }

func TestLostPacksShowAndAreMended(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		batch := w.store(200)
		for _, n := range w.Nodes() {
			w.ok(n.Stop())
			w.ok(n.LoseFile("node/blocks"))
			w.ok(n.Restart(w.Context()))
			w.allWell(3 * time.Second)
			w.expectCopies(batch, 3)
		}
		w.ok(w.Nodes()[0].LoseFile("node/blocks"))
		time.Sleep(time.Minute + time.Second)
		w.expectCopies(batch, 3)
	})
	simulate(t, sim.Config{}, func(w *world) {
		w.store(20)
		n := w.Nodes()[0]
		w.ok(n.Stop())
		w.ok(n.LoseFile("node/blocks"))
		w.ok(n.Restart(w.Context()))
		time.Sleep(time.Second)
		w.expectProblem(n, "20 of its blocks are missing")
		if status := w.status(); status.Self.Blocks != 0 || status.Survey.UnderReplicated != 20 {
			t.Errorf("the node claims %d blocks, and %d lack a copy", status.Self.Blocks, status.Survey.UnderReplicated)
		}
	})
}

func TestAFullLeaderHandsOver(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		full := w.leader()
		full.SetFreeSpace(10 << 20)
		w.commitWithin(time.Second)
		w.store(10)
		time.Sleep(20 * time.Second)
		if w.leader() == full {
			t.Error("it still leads")
		}
		w.expectProblem(full, "is full")
		full.SetFreeSpace(-1)
		w.allWell(time.Second)
	})
}

func TestAHandOverPassesOverASilentFollower(t *testing.T) {
	for _, pinning := range []int{3, 5} {
		for _, idle := range []bool{true, false} {
			simulate(t, sim.Config{Pinning: pinning}, func(w *world) {
				time.Sleep(3 * time.Second)
				full := w.leader()
				w.Partition(w.followers()[0].Machine)
				if !idle {
					w.commitWithin(time.Second)
				}
				full.SetFreeSpace(12 << 20)
				time.Sleep(5 * time.Second)
				if full.Daemon().Leading() {
					t.Error("the full node still leads")
				}
				full.SetFreeSpace(-1)
				time.Sleep(2 * time.Second)
				w.commitWithin(5 * time.Second)
				w.within(10*time.Second, func() { w.ok(w.leader().Stop()) })
			})
		}
	}
}

func TestASoundVoterIsNotRemovedBesideAFullOne(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		full, sound := w.followers()[0], w.followers()[1]
		full.SetFreeSpace(2 << 20)
		time.Sleep(3 * time.Second)
		_, err := sim.Operate(w.Context(), w.Swarm, &wire.Remove{Peer: sound.ID()})
		w.refusal(err, "have room")
		w.ok(w.Remove(w.Context(), full))
		w.commitWithin(time.Second)
	})
}

func TestADiskThatHangsShows(t *testing.T) {
	simulate(t, sim.Config{Storage: 3}, func(w *world) {
		n := w.Nodes()[1]
		end := n.Hang(sim.Dir)
		defer end()
		time.Sleep(12 * time.Second)
		w.expectProblem(n, "has hung")
		w.within(time.Second, func() { w.store(50) })
		end()
		w.allWell(time.Second)
	})
}

// These two run in real time, since goroutines wait for the locks of a write that hangs.

func TestACommitMovesOnFromALeaderThatHangs(t *testing.T) {
	t.Parallel()
	inRealTime(t, sim.Config{Pinning: 3}, func(w *world) {
		defer w.leader().Hang(sim.Dir)()
		w.ok(w.ada.Delta(w.Context(), nil))
	})
}

func TestALeaderWhoseBlocksHangCanStepDown(t *testing.T) {
	t.Parallel()
	inRealTime(t, sim.Config{Pinning: 3}, func(w *world) {
		n := w.leader()
		defer n.Hang("node/blocks")()
		w.ok(w.ada.Replace(w.Context(), wiretest.Blocks(5, 200), nil))
		w.Partition(n.Machine)
		w.eventually(30*time.Second, "its reign has ended", func() bool { return w.log.count("no longer leads", n.Addr()) > 0 })
	})
}

func TestWithoutRoomWritesFailAndReadsGoOn(t *testing.T) {
	for _, probed := range []bool{true, false} {
		simulate(t, sim.Config{Pinning: 3}, func(w *world) {
			batch, leader, full, other := w.store(10), w.leader(), w.followers()[0], w.followers()[1]
			w.ok(other.Stop())
			full.SetFreeSpace(4 << 20)
			if probed {
				time.Sleep(2 * time.Second)
			}
			w.within(5*time.Second, func() { w.refusal(w.ada.Delta(w.Context(), nil), "is full") })
			time.Sleep(7 * time.Second)
			w.expectProblem(full, "is full")
			w.expectProblem(leader, "cannot take writes")
			_, err := w.ada.Sync(w.Context())
			w.ok(err)
			w.read(w.ada, batch)

			full.SetFreeSpace(-1)
			time.Sleep(2 * time.Second)
			_, err = w.ada.Sync(w.Context())
			w.ok(err)
			w.commitWithin(time.Second)
		})
	}
}

// The upload fails, but its command stays in Raft's log, and takes effect once there is room.
func TestAnUploadThatTakesEffectLateHasItsBlocks(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 2}, func(w *world) {
		followers := w.followers()
		for _, n := range followers {
			n.SetFreeSpace(4 << 20)
		}
		batch := wiretest.Blocks(20, 200)
		_, err := w.ada.Upload(w.Context(), batch)
		w.refusal(err, "too few pinning nodes can store commits")
		time.Sleep(10 * time.Second)

		for _, n := range followers {
			n.SetFreeSpace(-1)
		}
		time.Sleep(10 * time.Second)
		if survey := w.status().Survey; survey.Blocks != 20 || survey.UnderReplicated != 0 {
			t.Fatalf("the ledger has %d blocks, and %d lack a copy", survey.Blocks, survey.UnderReplicated)
		}
		w.expectCopies(batch, 3)
	})
}

func TestOthersStandInForAFullPeer(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 2}, func(w *world) {
		full, dead := w.Nodes()[3], w.Nodes()[4]
		early := w.store(50)
		had := held(full)
		full.SetFreeSpace(20 << 20)
		batch := append(w.store(200), early...)
		w.ok(w.Settle(w.Context()))
		w.expectCopies(batch, 3)
		w.expectProblem(full, "takes no blocks")
		before, _ := full.Bytes()
		time.Sleep(10 * time.Second)
		if after, _ := full.Bytes(); after-before > 30_000 || held(full) != had {
			t.Errorf("the full peer was sent %d bytes, and holds %d blocks of %d", after-before, held(full), had)
		}

		dead.Crash()
		w.within(10*time.Second, func() { w.ok(w.Remove(w.Context(), dead)) })
		w.expectCopies(batch, 3)
		full.SetFreeSpace(-1)
		time.Sleep(5 * time.Second)
		w.expectCopies(batch, 3)
		if held(full) < 150 {
			t.Errorf("with room again, the peer holds only %d blocks", held(full))
		}
	})
}

func TestOthersStandInForLostPacksOnAFullPeer(t *testing.T) {
	simulate(t, sim.Config{Storage: 4}, func(w *world) {
		batch, n := w.store(100), w.Nodes()[1]
		w.ok(n.LoseFile("node/blocks"))
		n.SetFreeSpace(20 << 20)
		time.Sleep(time.Minute + 5*time.Second)
		w.expectCopies(batch, 3)
		n.SetFreeSpace(-1)
		w.allWell(15 * time.Second)
		w.ok(w.Settle(w.Context()))
		w.expectCopies(batch, 3)
	})
}

func TestADeadPeerIsRemovedThoughNobodyCanStandIn(t *testing.T) {
	simulate(t, sim.Config{Storage: 3}, func(w *world) {
		batch := w.store(100)
		w.Nodes()[1].SetFreeSpace(20 << 20)
		w.Nodes()[2].Crash()
		w.within(10*time.Second, func() { w.ok(w.Remove(w.Context(), w.Nodes()[2])) })
		w.read(w.ada, batch)
		if w.status().Survey.UnderReplicated == 0 {
			t.Error("the missing copies do not show")
		}
	})
}

func TestAFailedWriteStopsTheNodeWithItsCause(t *testing.T) {
	for _, pinning := range []int{1, 3} {
		simulate(t, sim.Config{Pinning: pinning}, func(w *world) {
			w.commitWithin(time.Second)
			n := w.leader()
			n.FailWrites(true)
			if err := w.ada.Delta(w.Context(), nil); pinning == 1 {
				w.fails(err, fault.Unreachable)
			} else {
				w.ok(err)
			}
			<-n.Daemon().Done()
			w.fails(n.Daemon().Err(), fault.Failed)
			w.refusal(n.Daemon().Err(), "mend the disk")
			w.refusal(n.Restart(w.Context()), "mend the disk")
			n.FailWrites(false)
			n.SetFreeSpace(0)
			w.refusal(n.Restart(w.Context()), "is full")
			n.SetFreeSpace(-1)
			w.ok(n.Restart(w.Context()))
			_, err := w.ada.Sync(w.Context())
			w.ok(err)
			w.commitWithin(time.Second)
		})
	}
}

// stateFile returns the largest file of a node's state whose name has some text in it.
func (w *world) stateFile(n *sim.Node, text string) (path string, size int64) {
	names, err := n.Disk().List("node/state")
	w.ok(err)
	for _, name := range names {
		if info, err := n.Disk().Stat("node/state/" + name); err == nil && strings.Contains(name, text) && info.Size() >= size {
			path, size = "node/state/"+name, info.Size()
		}
	}
	if path == "" {
		w.Fatalf("none of the files %q has %q in its name", names, text)
	}
	return path, size
}

func flip(text string) func(*world, *sim.Node) {
	return func(w *world, n *sim.Node) {
		path, size := w.stateFile(n, text)
		w.ok(n.FlipBit(path, size/2))
	}
}

func lose(text string) func(*world, *sim.Node) {
	return func(w *world, n *sim.Node) {
		path, _ := w.stateFile(n, text)
		w.ok(n.LoseFile(path))
	}
}

func loseState(w *world, n *sim.Node) { w.ok(n.LoseFile("node/state")) }

// With one replica, each block of the damaged node is a last copy.
func TestADamagedNodeRebuildsItself(t *testing.T) {
	harms := map[string]func(*world, *sim.Node){
		"a table": flip(".sst"), "the log": flip(".log"), "the manifest": flip("MANIFEST"),
		"no table": lose(".sst"), "no log": lose(".log"), "no state": loseState,
	}
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			simulate(t, sim.Config{Pinning: 3, Storage: 1, Node: daemon.Config{Replicas: 1}}, func(w *world) {
				batch := w.store(100)
				// An erasure gives the pinning nodes a table, and a restart the storage peer.
				w.ok(w.collect())
				w.ok(w.Nodes()[3].Stop())
				w.ok(w.Nodes()[3].Restart(w.Context()))
				for i, n := range []*sim.Node{w.leader(), w.Nodes()[3], w.followers()[0]} {
					batch = append(batch, w.store(20)...)
					id, running := n.ID(), i == 0
					if running {
						harm(w, n)
						time.Sleep(time.Minute)
					} else {
						w.ok(n.Stop())
						harm(w, n)
						w.ok(n.Restart(w.Context()))
					}
					w.commitWithin(2 * time.Second)
					w.eventually(10*time.Second, "it is rebuilt", func() bool { return w.log.count("is rebuilt from the others", n.Addr()) == 1 })
					time.Sleep(time.Second)
					w.allWell(10 * time.Second)
					w.expectCopies(batch, 1)
					if n.Daemon().ID() != id || len(w.status().Survey.Voters) != 3 {
						t.Fatal("the node is not back in its place")
					}
				}
				w.leader().Crash()
				w.commitWithin(5 * time.Second)
			})
		})
	}
}

// The leader and one follower have a commit. If that follower voted with an
// empty state, the third node could win and lose the commit.
func TestANodeThatLostItsStateDoesNotVote(t *testing.T) {
	for _, knowsItself := range []bool{true, false} {
		simulate(t, sim.Config{Pinning: 3}, func(w *world) {
			leader, forgetful, behind := w.leader(), w.followers()[0], w.followers()[1]
			// The restart moves the node's identity from its log into a table.
			w.ok(forgetful.Stop())
			w.ok(forgetful.Restart(w.Context()))
			w.allWell(3 * time.Second)
			behind.Crash()
			w.commitWithin(time.Second)
			leader.Crash()
			w.ok(forgetful.Stop())
			lose(".log")(w, forgetful)
			if !knowsItself {
				w.ok(forgetful.FlipBit("node/identity", 10))
			}
			w.ok(forgetful.Restart(w.Context()))
			w.ok(behind.Restart(w.Context()))
			time.Sleep(20 * time.Second)
			if behind.Daemon().Leading() || forgetful.Daemon().Leading() {
				t.Fatal("a node without the commit leads")
			}
			w.expectProblem(forgetful, "is damaged")
			w.expectProblem(behind, "no leader")
			w.ok(leader.Restart(w.Context()))
			w.allWell(15 * time.Second)
			w.commitWithin(time.Second)
		})
	}
}

func TestAFolderWithoutItsStateFoundsNoSwarm(t *testing.T) {
	simulate(t, sim.Config{Storage: 1, Node: daemon.Config{Replicas: 1}}, func(w *world) {
		batch, founder, member := w.store(50), w.Nodes()[0], w.Nodes()[1]
		w.ok(member.Stop())
		loseState(w, member)
		w.ok(member.LoseFile("node/identity"))
		member.SetToken("")
		w.fails(member.Restart(w.Context()), fault.Corrupt)

		// The step that the error names brings its blocks back.
		_, err := sim.Operate(w.Context(), w.Swarm, &wire.Remove{Peer: member.ID(), Force: true})
		w.ok(err)
		member.SetToken(w.token(wire.RoleStorage).Encode())
		w.ok(member.Restart(w.Context()))
		w.ok(w.Settle(w.Context()))
		w.expectCopies(batch, 1)

		w.ok(founder.Stop())
		loseState(w, founder)
		w.refusal(founder.Restart(w.Context()), "keep the folder")
	})
}

func TestALoneDamagedNodeServesWhatItCan(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		batch, n := w.store(10), w.Nodes()[0]
		w.ok(w.collect())
		w.commitWithin(time.Second)
		flip(".log")(w, n)
		time.Sleep(time.Minute + time.Second)
		w.expectProblem(n, "no other pinning node has a copy")
		w.read(w.ada, batch)
	})
}

func TestANodeRemovedByForceIsToldToKeepItsFolder(t *testing.T) {
	simulate(t, sim.Config{Storage: 1}, func(w *world) {
		w.store(5)
		n := w.Nodes()[1]
		_, err := sim.Operate(w.Context(), w.Swarm, &wire.Remove{Peer: n.ID(), Force: true})
		w.ok(err)
		<-n.Daemon().Done()
		for _, err := range []error{n.Daemon().Err(), n.Restart(w.Context())} {
			w.fails(err, daemon.ErrRemoved)
			w.refusal(err, "may be last copies")
		}
	})
}
