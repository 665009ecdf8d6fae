package sim_test

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func (w *world) copies(block blocks.Block) (copies int) {
	for _, n := range w.Nodes() {
		if d := n.Daemon(); d != nil {
			found, err := d.Depot().Get([]blocks.ID{block.ID()})
			if w.ok(err); bytes.Equal(found[0], block) {
				copies++
			}
		}
	}
	return copies
}

func (w *world) expectCopies(batch []blocks.Block, want int) {
	w.Helper()
	for _, block := range batch {
		if got := w.copies(block); got != want {
			w.Fatalf("a block has %d copies, want %d", got, want)
		}
	}
}

func TestRepairAfterTwoOfFiveAreLost(t *testing.T) {
	simulate(t, sim.Config{Storage: 4}, func(w *world) {
		batch := w.store(300)
		w.expectCopies(batch, 3)
		gone := w.Nodes()[1:3]
		for _, n := range gone {
			n.Crash()
		}
		// Some of these have only one holder left, so another peer must stand in.
		late := w.store(100)
		for _, block := range late {
			if w.copies(block) < 2 {
				t.Fatal("a block was acknowledged with one copy")
			}
		}
		batch = append(batch, late...)
		_, device := w.device(paperLink)
		w.read(device, batch)
		if w.status().Survey.UnderReplicated == 0 {
			t.Error("nothing counts as under-replicated")
		}
		w.within(repairAfter+5*time.Second, func() { w.ok(w.Settle(w.Context())) })
		w.expectCopies(batch, 3)

		// What is deleted meanwhile leaves them too, when they are back.
		w.ok(device.Conn.Close())
		w.ok(w.ada.Replace(w.Context(), nil, batch[:200]))
		_, err := wire.Call(w.Context(), w.ada.Conn, &wire.Collect{Position: w.ada.Position()})
		w.ok(err)
		w.expectCopies(batch[:200], 0)
		for _, n := range gone {
			w.ok(n.Restart(w.Context()))
		}
		time.Sleep(2 * time.Second)
		w.ok(w.Settle(w.Context()))
		w.expectCopies(batch[200:], 3)
		for _, n := range gone {
			if files := w.files(n, sim.Dir); slices.ContainsFunc(batch[:200], func(b blocks.Block) bool { return bytes.Contains(files, b) }) {
				t.Error("a deleted block is still on the disk of a peer that was away")
			}
		}
	})
}

func TestTooFewCopiesFailTheWrite(t *testing.T) {
	simulate(t, sim.Config{Storage: 2}, func(w *world) {
		batch := w.store(10)
		full := vfs.DiskUsage{AvailBytes: 1 << 20, TotalBytes: 1 << 30}
		w.Nodes()[1].Disk().TestingSetDiskUsage(full)
		w.store(10)
		w.Nodes()[2].Crash()
		if _, err := w.ada.Upload(w.Context(), wiretest.Blocks(1, 9)); err == nil || !strings.Contains(err.Error(), "is full") {
			t.Errorf("an upload with one disk left gave %v", err)
		}
		w.Nodes()[1].Crash()
		_, err := w.ada.Upload(w.Context(), wiretest.Blocks(1, 9))
		w.fails(err, fault.Unreachable)

		w.Nodes()[0].Disk().TestingSetDiskUsage(full)
		if err := w.ada.Delta(w.Context(), nil); err == nil || !strings.Contains(err.Error(), "is full") {
			t.Errorf("a commit on a full disk gave %v", err)
		}
		time.Sleep(2 * repairAfter)
		_, err = w.ada.Sync(w.Context())
		w.ok(err)
		w.read(w.ada, batch)
	})
}

func TestHoldersOutOfReachAreNotCorruption(t *testing.T) {
	simulate(t, sim.Config{Storage: 1, Node: daemon.Config{Replicas: 1}}, func(w *world) {
		ids := wiretest.IDs(w.store(40))
		w.Nodes()[1].Crash()
		_, err := w.ada.Conn.Get(w.Context(), ids)
		w.fails(err, fault.Unreachable)
	})
}

func TestANewPeerTakesItsShareAtALimitedRate(t *testing.T) {
	const rate = 1 << 20
	simulate(t, sim.Config{Storage: 3, Node: daemon.Config{RepairRate: rate}}, func(w *world) {
		batch := wiretest.Blocks(1000, wiretest.BlockSize)
		w.ok(w.ada.Replace(w.Context(), batch, nil))
		start := time.Now()
		joined, err := w.Add(w.Context(), wire.RoleStorage)
		w.ok(err)
		w.ok(w.Settle(w.Context()))
		var moved int64
		for _, member := range w.status().Survey.Reached {
			moved += member.Repaired
		}
		if moved != held(joined) || moved < 500 || moved > 700 {
			t.Errorf("%d blocks moved and the peer holds %d, want about 600", moved, held(joined))
		}
		if took, least := time.Since(start), time.Duration(moved*wiretest.BlockSize/rate-1)*time.Second; took < least {
			t.Errorf("repair took %v, want at least %v", took, least)
		}

		// While all is well, no block is listed.
		var lists atomic.Int64
		joined.SetHook(counting[*wire.List](&lists))
		before, _ := joined.Bytes()
		time.Sleep(10 * time.Second)
		if after, _ := joined.Bytes(); lists.Load() > 0 || after-before > 10_000 {
			t.Errorf("ten idle seconds cost %d lists and %d bytes", lists.Load(), after-before)
		}
	})
}

func TestRemoveDrainsAPeerAndNobodyDialsIt(t *testing.T) {
	simulate(t, sim.Config{Storage: 2, Node: daemon.Config{Replicas: 1}}, func(w *world) {
		batch, leaving := w.store(100), w.Nodes()[1]
		_, err := sim.Operate(w.Context(), w.Swarm, &wire.Remove{Peer: leaving.ID()})
		w.ok(err)
		time.Sleep(6 * time.Second)
		w.fails(leaving.Daemon().Err(), daemon.ErrRemoved)
		if n := held(leaving); n != 0 {
			t.Errorf("the peer left with %d blocks", n)
		}
		w.ok(leaving.Stop())
		w.expectCopies(batch, 1)

		dials := leaving.Dials()
		_, device := w.device(sim.Link{})
		w.read(device, batch)
		w.Nodes()[2].Crash() // sets off searches in the DHT
		time.Sleep(5 * time.Second)
		w.ok(w.Nodes()[2].Restart(w.Context()))
		time.Sleep(11 * time.Minute) // past the DHT's refresh
		if more := leaving.Dials() - dials; more > 0 {
			t.Errorf("a removed peer was dialled %d times", more)
		}
	})
}

func TestScrubMendsRottenBlocks(t *testing.T) {
	simulate(t, sim.Config{Storage: 2, Node: daemon.Config{ScrubEvery: 20 * time.Second}}, func(w *world) {
		batch := w.store(30)
		rot := func(n *sim.Node, block blocks.Block) {
			entries := []depot.Entry{{ID: block.ID(), Block: bytes.ToUpper(block)}}
			w.ok(n.Daemon().Depot().Put(entries))
		}
		rot(w.Nodes()[1], batch[0])
		w.ok(w.Nodes()[2].Disk().Remove(sim.Dir + "/blocks/00000000.pack"))
		w.expectCopies(batch[:1], 1)
		time.Sleep(35 * time.Second)
		w.expectCopies(batch, 3)

		for _, n := range w.Nodes() {
			rot(n, batch[1])
		}
		_, err := w.ada.Conn.Get(w.Context(), wiretest.IDs(batch))
		w.fails(err, fault.Corrupt)
		if w.status().Survey.UnderReplicated == 0 {
			t.Error("a lost block does not count as under-replicated")
		}
	})
}

func TestAPeerBehindNATServesThroughARelay(t *testing.T) {
	simulate(t, sim.Config{Storage: 1, Node: daemon.Config{Replicas: 1}}, func(w *world) {
		hidden := w.Nodes()[1]
		hidden.Crash()
		hidden.SetNAT(true)
		w.ok(hidden.Restart(w.Context()))
		time.Sleep(2 * time.Second)
		batch := w.store(100)
		_, device := w.device(paperLink)
		w.read(device, batch)
		time.Sleep(2 * time.Second)
		// The leader no longer fetches for the client, so only the circuit is left.
		w.Nodes()[0].SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
			if get, ok := req.(*wire.Get); ok {
				get.Anywhere = false
			}
			return next(ctx, req)
		})
		w.read(device, batch)
		if held(hidden) == 0 {
			t.Error("the peer holds nothing")
		}
	})
}

func TestBitswapFindsAStray(t *testing.T) {
	simulate(t, sim.Config{Storage: 5, Node: daemon.Config{Replicas: 1}}, func(w *world) {
		batch := w.store(1)
		id := batch[0].ID()
		rank := w.status().Roster.Placement().Rank(placement.ShardOf(id))
		rank = slices.DeleteFunc(slices.Clone(rank), func(p peer.ID) bool { return p == w.Nodes()[0].ID() })
		for _, n := range w.Nodes() {
			w.ok(n.Daemon().Depot().Drop([]blocks.ID{id}, n.Daemon().Depot().Summary().Next))
			if n.ID() == rank[len(rank)-1] {
				w.ok(n.Daemon().Depot().Put([]depot.Entry{{ID: id, Block: batch[0]}}))
			}
			// Repair must not find it first.
			n.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
				if _, ok := req.(*wire.Inventory); ok {
					return &wire.InventoryReply{Expected: true}, nil
				}
				return next(ctx, req)
			})
		}
		w.within(time.Second, func() { w.read(w.ada, batch) })
	})
}

func TestALateDropSparesABlockThatCameAgain(t *testing.T) {
	simulate(t, sim.Config{Storage: 1}, func(w *world) {
		batch := wiretest.Blocks(5, 100)
		upload, err := w.ada.Upload(w.Context(), batch)
		w.ok(err)
		w.Nodes()[1].SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
			switch req.(type) {
			case *wire.Drop:
				time.Sleep(time.Second)
			case *wire.Pull:
				return nil, fault.Failed // or repair would hide the loss
			}
			return next(ctx, req)
		})
		discarded := wire.Send(w.Context(), w.ada.Conn, &wire.Upload{Log: w.ada.Authority.Log, Upload: upload, Discard: true})
		time.Sleep(time.Second / 2)
		w.ok(w.ada.Replace(w.Context(), batch, nil))
		_, err = discarded()
		w.ok(err)
		time.Sleep(2 * time.Second)
		w.expectCopies(batch, 2)
	})
}
