package sim_test

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

var (
	hostileSeeds = flag.Uint64("hostile-seeds", 1, "how many runs TestAHostileUser makes")
	firstHostile = flag.Uint64("first-hostile-seed", 1, "the seed of the first")
)

// The limits that docs/limits.md and docs/custody.md state, for an account with hostileQuota.
const (
	hostileQuota = 4 << 20
	// mostUsed is the quota, the same again for an oblivious store, the loan and the room for ways out.
	mostUsed = 2*hostileQuota + 2<<20 + 1<<20
	// mostStored allows for a keyring, and for the rows that the quota leaves out.
	mostStored  = mostUsed + 1<<20
	mostRaftLog = 48 << 20
	// mostMemory is what requests and answers share, and what answers take while they are built.
	mostMemory = rpc.SharedMemory + 128<<20
)

// TestAHostileUser has a user with a quota send every kind of request in [wire.Ops].
// They are well formed and correctly signed, and have extreme and inconsistent fields.
// No node may panic or stop, or go past its limits of memory and disk. Another user must
// keep committing, and a new pinning node must be able to join at the end.
func TestAHostileUser(t *testing.T) {
	steps, seeds := 300, *hostileSeeds
	if testing.Short() {
		steps, seeds = 50, 1
	}
	served := map[string]int{}
	for seed := *firstHostile; seed < *firstHostile+seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, sim.Config{Pinning: 2, Link: sim.Link{Latency: 2 * time.Millisecond}}, func(w *world) {
				h := &hostile{world: w, random: rand.New(rand.NewPCG(seed, 0)), served: served}
				h.enrol()
				h.getThrough()
				for step := range steps {
					h.step(step)
					if step%50 == 49 {
						h.expectNoHarm()
					}
				}
				joined, err := w.Add(w.Context(), wire.RolePinning)
				w.ok(err)
				w.store(3)
				w.eventually(time.Minute, "the new pinning node is well", func() bool { return len(joined.Problems()) == 0 })
			})
		})
	}
	t.Log(served)
	for _, op := range wire.Ops {
		if count := served[op.Name]; (count > 0) != isForClients(op) {
			t.Errorf("%d requests %q were served", count, op.Name)
		}
	}
}

func isForClients(op wire.Op) bool {
	return op.Who != wire.Pinning && op.Who != wire.Operator && op.Name != "join"
}

// getThrough repeats each kind of request until one is served, which shows that they
// are well formed. It leaves the user with tags, blocks and shares.
func (h *hostile) getThrough() {
	for _, op := range wire.Ops {
		before := h.served[op.Name]
		for try := 0; try < 100 && isForClients(op) && h.served[op.Name] == before; try++ {
			if op.Name == "gate" {
				h.send(wire.OpOf(&wire.Append{}), false)
			}
			h.send(op, false)
		}
	}
}

func (h *hostile) step(step int) {
	op := wire.Ops[step%len(wire.Ops)]
	if step/len(wire.Ops)%3 > 0 { // Most of the state comes from these.
		op = wire.OpOf(wiretest.Pick[wire.Request](h.random, &wire.Append{}, &wire.Append{}, &wire.Append{}, &wire.Upload{}, &wire.Upload{}, &wire.Amend{}))
	}
	h.send(op, true)
}

// send crafts a request. If wild, it may alter that further, or send a flood of it.
func (h *hostile) send(op wire.Op, wild bool) {
	req, accepted := h.craft(op)
	body := encode(req)
	for wild && h.oneIn(4) {
		body = wiretest.Mutate(h.random, body)
	}
	if len(body) > rpc.MaxRequest {
		return
	}
	copies := 1
	if wild && h.oneIn(25) {
		copies = min(wiretest.Pick(h.random, 8, 200), 1+(16<<20)/len(body))
	}
	if reply := h.flood(op, body, copies); reply != nil {
		h.served[op.Name]++
		if accepted != nil {
			accepted(reply)
		}
	}
	if op.Name == "amend" || op.Name == "login" || op.Name == "enrol" {
		h.stayIn()
	}
}

// flood returns the first reply to some copies of a request.
func (h *hostile) flood(op wire.Op, body []byte, copies int) (first wire.Reply) {
	h.Helper()
	var before uint64
	if copies > 1 {
		before = heapInUse()
	}
	for range copies {
		h.ok(h.link.post(op, body))
	}
	if copies > 1 {
		time.Sleep(2 * time.Millisecond) // The leader has them, and waits to hear that it still leads.
		if grown := int64(heapInUse() - before); grown > mostMemory {
			h.Fatalf("%d requests %q hold %d MiB", copies, op.Name, grown>>20)
		}
	}
	for range copies {
		reply, err := h.link.answer(op)
		h.ok(err)
		if first == nil {
			first = reply
		}
	}
	return first
}

func heapInUse() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

func (h *hostile) expectNoHarm() {
	h.Helper()
	h.within(time.Second, func() { h.store(1) })
	h.allWell(5 * time.Second)
	users, err := sim.Operate(h.Context(), h.Swarm, &wire.Users{})
	h.ok(err)
	for _, account := range users.Accounts {
		if account.Quota > 0 && account.Used > mostUsed {
			h.Fatalf("%s uses %d bytes", account.User, account.Used)
		}
	}
	// The node's own count is what is being tested, so this one goes by its rows.
	leader := h.leader()
	rows, raftLog := h.measure(leader)
	stored := rows + leader.Daemon().Depot().Summary().Bytes
	counted := int64(0)
	for _, account := range users.Accounts {
		counted += account.Used
	}
	if slack := int64(len(users.Accounts)) << 20; stored > h.accounts*mostStored || stored > 3*counted/2+slack || raftLog > mostRaftLog {
		h.Fatalf("%d accounts store %d bytes, of which %d are counted, and Raft's log has %d", h.accounts, stored, counted, raftLog)
	}
}

// measure returns the bytes of a node's state, and of its copy of Raft's log.
func (w *world) measure(n *sim.Node) (rows, raftLog int64) {
	var copied vfs.FS = n.CopyDisk()
	folder, err := disk.Open(w.Context(), copied, sim.Dir, slog.New(slog.DiscardHandler))
	w.ok(err)
	machine, err := state.Open(folder)
	w.ok(err)
	snapshot := machine.Snapshot()
	rows, err = snapshot.WriteTo(io.Discard)
	w.ok(errors.Join(err, snapshot.Close()))
	w.ok(disk.Scan(folder.DB, []byte{disk.SpaceRaft}, []byte{disk.SpaceRaft + 1}, func(_, value []byte) bool {
		raftLog += int64(len(value))
		return true
	}))
	w.ok(errors.Join(machine.Close(), folder.Close()))
	return rows, raftLog
}
