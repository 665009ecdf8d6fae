package simnet_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/simnet"
)

var (
	seeds     = flag.Int("seeds", 5, "how many runs TestFaults makes")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
)

const (
	faultRounds = 4
	writers     = 3
	registers   = 3
)

// TestFaults runs clients against 3 pinning nodes and 4 storage peers while
// things go wrong. A seed fixes the faults and the work, but not the order in
// which goroutines run.
func TestFaults(t *testing.T) {
	count := *seeds
	if testing.Short() {
		count = 1
	}
	var acknowledged, unsure atomic.Int64
	for seed := *firstSeed; seed < *firstSeed+uint64(count); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			var history []porcupine.Operation
			synctest.Test(t, func(t *testing.T) {
				r := &run{T: t, random: rand.New(rand.NewPCG(seed, 0))}
				r.play(seed)
				history = r.history
				acknowledged.Add(int64(len(r.receipts)))
				unsure.Add(r.unsure)
			})
			if !porcupine.CheckOperations(registerModel, history) {
				t.Error("the history is not linearizable")
			}
		})
	}
	t.Logf("%d runs: %d commits were acknowledged, and %d got no answer", count, acknowledged.Load(), unsure.Load())
}

// An access reads a register, and with a value swaps that in.
type access struct {
	register int
	value    string
}

// An outcome is what was read, if the client heard.
type outcome struct {
	old   string
	known bool
}

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, registers)
		for _, op := range history {
			register := op.Input.(access).register
			parts[register] = append(parts[register], op)
		}
		return parts
	},
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		in, out := input.(access), output.(outcome)
		legal := !out.known || out.old == state
		if in.value != "" {
			state = in.value
		}
		return legal, state
	},
}

type row struct {
	ID    string `json:"_id"`
	Value string `json:"value"`
}

type run struct {
	*testing.T
	random  *rand.Rand
	swarm   *simnet.Swarm
	pinning []*simnet.Node
	storage []*simnet.Node
	clients []*simnet.Client
	clock   atomic.Int64

	mu       sync.Mutex
	history  []porcupine.Operation
	receipts []any
	unsure   int64
}

func (r *run) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// small makes a little data fold often, and keeps little of it in the cache.
var small = settings.Func(func(s *settings.Client) { s.BlockSize, s.TailLimit, s.CacheSize = 512, 1024, 1024 })

func (r *run) play(seed uint64) {
	ctx := r.Context()
	var log strings.Builder
	var err error
	r.swarm, err = simnet.Start(ctx, simnet.Config{
		Pinning: 3, Storage: 4, Link: simnet.Link{Latency: time.Millisecond}, RepairAfter: 4 * time.Second,
		Logger: slog.New(slog.NewTextHandler(&log, nil)),
	})
	r.ok(err)
	defer func() {
		if r.ok(r.swarm.Close()); r.Failed() {
			r.Log(log.String())
		}
	}()
	r.pinning, r.storage = r.swarm.Nodes()[:3], r.swarm.Nodes()[3:]

	var working sync.WaitGroup
	defer working.Wait()
	work, stop := context.WithCancel(ctx)
	defer stop()
	for i := range writers {
		client := r.swarm.NewClient(simnet.Link{Latency: 20 * time.Millisecond})
		open := client.Login
		if i == 0 {
			open = client.Init
		}
		db, err := open(ctx, r.TempDir(), small)
		r.ok(err)
		if i == 0 {
			r.ok(db.Retain(ctx, 0)) // so that garbage is collected meanwhile
		}
		r.clients = append(r.clients, client)
		working.Go(func() { r.work(work, db, i, rand.New(rand.NewPCG(seed, uint64(i+1)))) })
	}

	liar := r.storage[0]
	lie := func(_ blocks.ID, b blocks.Block) blocks.Block { return b[1:] }
	liar.TamperBlocks(lie)
	lossRound := r.random.IntN(faultRounds)
	for round := range faultRounds {
		time.Sleep(r.duration(3 * time.Second))
		if round == lossRound {
			r.loseDisk()
		} else {
			r.misfortune()
		}
	}
	time.Sleep(3 * time.Second)
	stop()
	working.Wait()

	liar.TamperBlocks(nil) // it may have the only copy, if the other's disk was lost
	r.ok(r.swarm.Settle(ctx))
	liar.TamperBlocks(lie)
	r.audit()
}

func (r *run) duration(limit time.Duration) time.Duration {
	return time.Duration(r.random.Int64N(int64(limit)))
}

// misfortune lets some faults overlap, and then ends them.
func (r *run) misfortune() {
	nodes := slices.Concat(r.pinning, r.storage)
	for range 1 + r.random.IntN(3) {
		victim, client := nodes[r.random.IntN(len(nodes))], r.clients[r.random.IntN(writers)]
		if r.random.IntN(2) == 0 {
			ctx, cancel := context.WithTimeout(r.Context(), time.Second)
			if leader, err := r.swarm.Leader(ctx); err == nil {
				victim = leader
			}
			cancel()
		}
		switch r.random.IntN(8) {
		case 0, 1:
			victim.Crash()
		case 2:
			victim.Isolate()
			victim.Crash()
		case 3:
			r.swarm.Partition(victim.Machine, client.Machine)
		case 4:
			side := []simnet.Machine{client.Machine}
			for _, i := range r.random.Perm(len(nodes))[:3] {
				side = append(side, nodes[i].Machine)
			}
			r.swarm.Partition(side...)
		case 5:
			client.LoseAnswers(2)
		case 6:
			victim.Disconnect()
		case 7: // a power cut
			for _, n := range nodes {
				n.Crash()
			}
		}
		time.Sleep(r.duration(5 * time.Second))
	}
	r.swarm.Heal()
	for _, n := range nodes {
		r.ok(n.Restart(r.Context()))
	}
}

func (r *run) loseDisk() {
	nodes := r.storage[1:]
	if r.random.IntN(2) == 0 {
		nodes = r.pinning
	}
	i := r.random.IntN(len(nodes))
	for try := 0; ; try++ {
		replacement, err := r.swarm.Replace(r.Context(), nodes[i])
		if err == nil {
			nodes[i] = replacement
			return
		} else if try == 10 {
			r.Fatal(err)
		}
		time.Sleep(time.Second)
	}
}

func (r *run) work(ctx context.Context, db *zdb.DB, client int, random *rand.Rand) {
	for n := 0; ctx.Err() == nil; n++ {
		in := access{register: random.IntN(registers)}
		if random.IntN(2) == 0 {
			in.value = fmt.Sprintf("%d-%d", client, n)
		}
		if err := r.access(db, client, in); err != nil && !errors.Is(err, zdb.ErrUnreachable) {
			r.Errorf("client %d: %v", client, err)
			break
		}
		time.Sleep(time.Duration(random.Int64N(int64(time.Second))))
	}
	if err := db.Close(); err != nil && !errors.Is(err, zdb.ErrUnreachable) {
		r.Errorf("client %d: closing: %v", client, err)
	}
}

// access leaves a receipt with each write, in the same commit.
func (r *run) access(db *zdb.DB, client int, in access) error {
	ctx, name := r.Context(), fmt.Sprint(in.register)
	op := porcupine.Operation{ClientId: client, Input: in, Call: r.clock.Add(1)}
	var old row
	transact := db.Update
	if in.value == "" {
		transact = db.View
	}
	err := transact(ctx, func(tx *zdb.Tx) (err error) {
		rows := zdb.Collection[row](tx, "registers")
		if old, err = rows.Get(ctx, name); errors.Is(err, zdb.ErrNotFound) {
			err = nil
		}
		if err == nil && in.value != "" {
			_, err = rows.Put(ctx, row{name, in.value})
		}
		if err == nil && in.value != "" {
			_, err = zdb.Collection[row](tx, "receipts").Insert(ctx, row{in.value, fmt.Sprint(rand.Perm(60))})
		}
		return err
	})
	op.Output, op.Return = outcome{old.Value, err == nil}, r.clock.Add(1)

	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case in.value == "" && err != nil:
		return err
	case err != nil:
		op.Return = math.MaxInt64 // it may take effect at any time, or never
		r.unsure++
	case in.value != "":
		r.receipts = append(r.receipts, in.value)
	}
	r.history = append(r.history, op)
	return err
}

// audit reads everything on a new device.
func (r *run) audit() {
	ctx := r.Context()
	db, err := r.swarm.NewClient(simnet.Link{}).Login(ctx, r.TempDir())
	r.ok(err)
	defer func() { r.ok(db.Close()) }()
	for register := range registers {
		r.ok(r.access(db, writers, access{register: register}))
	}
	found, err := zdb.Collection[row](db, "receipts").GetMany(ctx, r.receipts...)
	if r.ok(err); slices.Contains(found, nil) {
		r.Errorf("the acknowledged commit %v is lost", r.receipts[slices.Index(found, nil)])
	}
	report, err := db.Check(ctx, nil)
	if r.ok(err); len(r.receipts) < 3 || report.Blocks == 0 {
		r.Errorf("the run proves little: %d commits, %d blocks", len(r.receipts), report.Blocks)
	}
}
