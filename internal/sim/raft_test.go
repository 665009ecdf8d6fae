package sim_test

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

var nearby = sim.Link{Latency: 10 * time.Millisecond}

// The snapshot ends before, at or after the end of the old leader's uncommitted entries.
func TestAnOldLeaderCatchesUpFromASnapshot(t *testing.T) {
	for _, stale := range []int{1, 2, 3, 4, 5, 20} {
		simulate(t, sim.Config{Pinning: 3, Link: nearby}, func(w *world) {
			old := w.leader()
			w.commitWithin(time.Second)
			time.Sleep(time.Second)
			w.Partition(old.Machine)
			var inviting sync.WaitGroup
			for range stale {
				inviting.Go(func() { _, _ = old.Daemon().Operate(w.Context(), &wire.Invite{Role: wire.RoleUser, For: time.Hour}) })
			}
			time.Sleep(12 * time.Second)
			inviting.Wait()
			w.ok(w.collect())
			third := w.followers()[slices.IndexFunc(w.followers(), func(n *sim.Node) bool { return n != old })]
			w.Heal()
			third.Crash()
			w.commitWithin(5 * time.Second)
		})
	}
}

func TestAFollowerThatWasLongAwayIsNeededAtOnce(t *testing.T) {
	for _, away := range []time.Duration{5, 22, 32, 63} {
		simulate(t, sim.Config{Pinning: 3, Link: nearby}, func(w *world) {
			first, second := w.followers()[0], w.followers()[1]
			w.ok(first.Stop())
			time.Sleep(away * time.Second)
			w.commitWithin(time.Second)
			w.ok(first.Restart(w.Context()))
			w.allWell(2 * time.Second)
			w.ok(second.Stop())
			w.commitWithin(time.Second)
		})
	}
}

func TestLargeWritesDoNotUnseatTheLeader(t *testing.T) {
	link := sim.Link{Latency: 10 * time.Millisecond, Bandwidth: 1e6}
	simulate(t, sim.Config{Pinning: 3, Link: link, SocketBuffer: 64 << 10}, func(w *world) {
		_, reader := w.device(sim.Link{})
		var uploading sync.WaitGroup
		for range 4 {
			uploading.Go(func() {
				if _, err := w.ada.Upload(w.Context(), wiretest.Blocks(250, wiretest.BlockSize)); err != nil {
					t.Error(err)
				}
			})
		}
		time.Sleep(10 * time.Second)
		w.within(time.Second, func() {
			_, err := reader.Sync(w.Context())
			w.ok(err)
		})
		uploading.Wait()
		w.ok(w.ada.Delta(w.Context(), make([]byte, 1e6))) // Raft's own bulk
		if lost := w.log.count("no longer leads"); lost > 0 {
			t.Errorf("the leader was deposed %d times", lost)
		}
	})
}

func TestALongerTimeoutSuitsDistantNodes(t *testing.T) {
	config := sim.Config{Pinning: 3, Link: sim.Link{Latency: 350 * time.Millisecond}, Node: daemon.Config{ElectionTimeout: 3 * time.Second}}
	simulate(t, config, func(w *world) {
		time.Sleep(30 * time.Second)
		w.commitWithin(3 * time.Second)
		if lost := w.log.count("no longer leads"); lost > 0 {
			t.Errorf("the leader was deposed %d times", lost)
		}
	})
}

func TestErasureEndsOnEveryRunningNode(t *testing.T) {
	for phase := range 8 {
		simulate(t, sim.Config{Pinning: 3, Link: nearby}, func(w *world) {
			off := w.followers()[0]
			if phase > 0 {
				w.Partition(off.Machine)
				off.Crash()
			}
			w.ok(w.collect()) // From now on the leader would send a snapshot.
			secret := wiretest.Blocks(1, 64)[0]
			w.ok(w.ada.Delta(w.Context(), secret))
			time.Sleep(20*time.Second + time.Duration(phase)*1700*time.Millisecond)
			w.ok(w.ada.Replace(w.Context(), nil, nil))
			w.ok(w.collect())
			for i, n := range w.Nodes() {
				if bytes.Contains(w.files(n, sim.Dir), secret) {
					t.Errorf("phase %d: node %d still has the record", phase, i)
				}
			}
		})
	}
}

func TestErasureNamesANodeThatRunsAndCannotErase(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		stuck, secret := w.followers()[0], wiretest.Blocks(1, 64)[0]
		w.ok(w.ada.Delta(w.Context(), secret))
		time.Sleep(time.Second)
		stuck.SetFreeSpace(4 << 20)
		w.ok(w.ada.Replace(w.Context(), nil, nil))
		w.refusal(w.collect(), stuck.ID().String()+" has not erased")
		stuck.SetFreeSpace(-1)
		w.ok(w.collect())
		if bytes.Contains(w.files(stuck, sim.Dir), secret) {
			t.Error("the node still has the record")
		}
	})
}

func TestALeadThatKeepsChangingShows(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		warned := func() bool {
			return slices.ContainsFunc(w.Nodes(), func(n *sim.Node) bool { return w.log.count("--election-timeout", n.Addr()) > 0 })
		}
		time.Sleep(time.Minute)
		if warned() {
			t.Fatal("a steady swarm warns")
		}
		for range 7 {
			leader := w.leader()
			w.Partition(leader.Machine)
			time.Sleep(3 * time.Second)
			w.Heal()
			time.Sleep(2 * time.Second)
		}
		w.eventually(5*time.Second, "a node names the timeout", warned)
	})
}
