package simnet_test

import (
	"flag"
	"fmt"
	"log/slog"
	"maps"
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
	"github.com/zdb/zdb/simnet"
)

var (
	seeds     = flag.Int("seeds", 8, "how many runs TestFaults makes")
	firstSeed = flag.Uint64("first-seed", 1, "the seed of the first")
)

const faultRounds = 4

// TestFaults runs clients against 3 pinning nodes and 3 storage peers while
// disks, clocks, links and members fail. A seed fixes the faults and the work,
// but not the order in which goroutines run. Each run checks that
//
//   - no acknowledged commit is lost, and the history is linearizable;
//   - a commit succeeds within ten seconds whenever a sound majority can be reached;
//   - no node shows as well, in its health check or in the status, while it cannot do its job.
func TestFaults(t *testing.T) {
	count := *seeds
	if testing.Short() {
		count = 1
	}
	var total tally
	for seed := *firstSeed; seed < *firstSeed+uint64(count); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			var history []porcupine.Operation
			synctest.Test(t, func(t *testing.T) {
				r := &run{T: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), tally: &total, afflicted: map[*simnet.Node]*affliction{}}
				r.play()
				history = r.history
			})
			if !porcupine.CheckOperations(registerModel, history) {
				t.Error("the history is not linearizable")
			}
		})
	}
	t.Logf("%d runs: %v", count, &total)
}

// A tally counts what the runs did, to show that they prove something.
type tally struct {
	mu      sync.Mutex
	counts  map[string]int
	slowest time.Duration // of the commits that had to succeed
}

func (t *tally) add(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[what]++
}

func (t *tally) String() string {
	text := fmt.Sprintf("the slowest commit with a sound majority took %v", t.slowest)
	for _, what := range slices.Sorted(maps.Keys(t.counts)) {
		text += fmt.Sprintf("\n%8d %s", t.counts[what], what)
	}
	return text
}

type run struct {
	*testing.T
	seed   uint64
	random *rand.Rand
	tally  *tally
	log    *slog.Logger

	swarm            *simnet.Swarm
	pinning, storage []*simnet.Node
	liar             *simnet.Node
	afflicted        map[*simnet.Node]*affliction
	clients          []*simnet.Client
	// The canary has an account and a link of its own, which no fault touches.
	canary *zdb.DB

	clock    atomic.Int64
	mu       sync.Mutex
	history  []porcupine.Operation
	receipts []any
	imported int  // the highest batch that was acknowledged
	shared   bool // whether a share was
}

func (r *run) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *run) nodes() []*simnet.Node { return slices.Concat(r.pinning, r.storage) }

func pick[T any](r *run, choices ...T) T { return choices[r.random.IntN(len(choices))] }

func (r *run) pause(limit time.Duration) { time.Sleep(time.Duration(r.random.Int64N(int64(limit)))) }

var nodeLink = simnet.Link{Latency: time.Millisecond}

func (r *run) play() {
	ctx := r.Context()
	var log strings.Builder
	var err error
	r.log = slog.New(slog.NewTextHandler(&log, nil))
	r.swarm, err = simnet.Start(ctx, simnet.Config{
		Pinning: 3, Storage: 3, Link: nodeLink, SocketBuffer: pick(r, 16<<10, 64<<10, 256<<10),
		RepairAfter: 4 * time.Second, ScrubEvery: scrubEvery, Logger: r.log,
	})
	r.ok(err)
	defer func() {
		if err := r.swarm.Close(); err != nil || r.Failed() {
			r.Error(err, "\n", log.String())
		}
	}()
	r.pinning, r.storage = r.swarm.Nodes()[:3:3], r.swarm.Nodes()[3:]
	r.canary, err = r.swarm.NewClient(simnet.Link{}).Init(ctx, r.TempDir(), zdb.User(canaryName))
	r.ok(err)
	defer func() { r.ok(r.canary.Close()) }()

	stop := r.startWork()
	defer stop()
	r.liar = r.storage[0]
	r.liar.TamperBlocks(lie)
	for range faultRounds {
		r.pause(2 * time.Second)
		r.round()
	}
	time.Sleep(2 * time.Second)
	stop()

	r.awaitHealth()
	r.liar.TamperBlocks(nil)
	r.ok(r.swarm.Settle(ctx))
	r.liar.TamperBlocks(lie)
	r.audit()
}

func lie(_ blocks.ID, b blocks.Block) blocks.Block { return b[1:] }
