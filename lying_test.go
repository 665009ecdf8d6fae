package zdb_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

var (
	liesAtAStep = flag.Int("lies", 1, "how many lies TestALyingNode tells at each step of each operation")
	lyingSeed   = flag.Uint64("lying-seed", 1, "the seed that chooses them")
)

// A step is the nth request of a kind that an operation makes.
type step struct {
	request string
	nth     int
}

// A lie is what a node answers in place of the truth. earlier has its past answers to that kind of request.
type lie struct {
	name   string
	answer func(random *rand.Rand, op wire.Op, serve honest, earlier [][]byte) (wire.Reply, error)
}

func decoded(op wire.Op, encoded []byte) (wire.Reply, error) {
	reply := op.NewReply()
	if codec.Decode(encoded, reply) != nil {
		return op.NewReply(), nil // The client's own decoding is fuzzed elsewhere.
	}
	return reply, nil
}

func anyFailure(random *rand.Rand) error {
	kind := wiretest.Pick(random, fault.Failed, fault.Invalid, fault.NotFound, fault.NotFound, fault.Denied, fault.Unreachable, fault.Corrupt)
	return kind.Errorf("the node says no")
}

var lies = []lie{
	{"fails", func(random *rand.Rand, _ wire.Op, _ honest, _ [][]byte) (wire.Reply, error) {
		return nil, anyFailure(random)
	}},
	{"alters", func(random *rand.Rand, op wire.Op, serve honest, _ [][]byte) (wire.Reply, error) {
		reply, err := serve()
		if err != nil {
			return nil, err
		}
		return decoded(op, wiretest.Mutate(random, codec.Append(nil, reply)))
	}},
	{"replays", func(random *rand.Rand, op wire.Op, _ honest, earlier [][]byte) (wire.Reply, error) {
		return decoded(op, wiretest.Pick(random, append(earlier, nil)...))
	}},
	{"serves, and then fails", func(random *rand.Rand, _ wire.Op, serve honest, _ [][]byte) (wire.Reply, error) {
		_, _ = serve()
		return nil, anyFailure(random)
	}},
	{"serves, and then replays", func(random *rand.Rand, op wire.Op, serve honest, earlier [][]byte) (wire.Reply, error) {
		_, _ = serve()
		return decoded(op, wiretest.Pick(random, append(earlier, nil)...))
	}},
	{"answers nothing", func(_ *rand.Rand, op wire.Op, _ honest, _ [][]byte) (wire.Reply, error) { return op.NewReply(), nil }},
}

// A liar is a node's hook that counts requests, and keeps or changes their answers.
type liar struct {
	mu      sync.Mutex
	counts  map[string]int
	earlier map[string][][]byte

	keep    bool // honest answers, for replays
	random  *rand.Rand
	lie     lie
	at      step
	persist bool // at all later steps of that kind too
	told    bool
}

func (l *liar) serve(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
	op := wire.OpOf(req)
	l.mu.Lock()
	nth := l.counts[op.Name]
	l.counts[op.Name]++
	lying := op.Name == l.at.request && (nth == l.at.nth || (nth > l.at.nth && l.persist))
	l.told = l.told || lying
	random, earlier := rand.New(rand.NewPCG(l.random.Uint64(), 0)), slices.Clip(l.earlier[op.Name])
	l.mu.Unlock()
	if lying {
		time.Sleep(50 * time.Millisecond) // A client that asks again at once must come to its deadline.
		return l.lie.answer(random, op, func() (wire.Reply, error) { return next(ctx, req) }, earlier)
	}
	reply, err := next(ctx, req)
	if err == nil && l.keep {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.earlier[op.Name] = append(l.earlier[op.Name], codec.Append(nil, reply))
	}
	return reply, err
}

// steps returns those that an operation took. Of many alike, it returns the first few and the last.
func (l *liar) steps() (steps []step) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, request := range slices.Sorted(maps.Keys(l.counts)) {
		for nth := range l.counts[request] {
			if nth < 4 || nth == l.counts[request]-1 {
				steps = append(steps, step{request, nth})
			}
		}
	}
	return steps
}

// An outcome is what a caller got, and what they find afterwards on an honest node.
type outcome struct {
	answer   string
	err      error
	after    string
	afterErr error
	warnings string
}

// TestALyingNode alters, replays or fails the node's answer at each step of each public
// operation. The caller must get the true answer, or ErrCorrupt, ErrUnreachable or
// ErrDenied, or an outcome that docs/security.md lists as remaining.
func TestALyingNode(t *testing.T) {
	page, err := os.ReadFile("docs/security.md")
	if err != nil {
		t.Fatal(err)
	}
	prose := strings.Join(strings.Fields(string(page)), " ")
	for _, r := range remaining {
		if !strings.Contains(prose, r.words) {
			t.Errorf("docs/security.md does not say that a node can %q", r.words)
		}
	}
	liedAbout, tally := map[string]bool{}, map[string]int{}
	onRig(t, sim.Config{}, func(r *rig) {
		random := rand.New(rand.NewPCG(*lyingSeed, 0))
		l := &liar{counts: map[string]int{}, earlier: map[string][][]byte{}, keep: true, random: random}
		r.node.SetHook(l.serve)
		s := r.buildScene()
		for i, op := range s.operations() {
			if testing.Short() && i%8 != 0 {
				continue
			}
			probe := &liar{counts: map[string]int{}, earlier: l.earlier, random: random}
			before, truth := s.play(operation{device: op.device, options: op.options, run: nothing}, probe), s.play(op, probe)
			if truth.afterErr != nil || (truth.err != nil) != op.fails {
				t.Fatalf("%s on an honest node: %v, and then %v", op.name, truth.err, truth.afterErr)
			}
			for _, at := range probe.steps() {
				first := random.IntN(len(lies))
				for n := range *liesAtAStep {
					telling := &liar{counts: map[string]int{}, earlier: l.earlier, random: random, lie: lies[(first+n)%len(lies)], at: at, persist: random.IntN(3) == 0}
					got := s.play(op, telling)
					verdict := judge(op, at, before, truth, got)
					if verdict == "" {
						t.Errorf("%s, with a node that %s at %v:\n got %.300q, %v\nwant %.300q, %v\nand then %q, %v\n  want %q",
							op.name, telling.lie.name, at, got.answer, got.err, truth.answer, truth.err, got.after, got.afterErr, truth.after)
					}
					tally[verdict]++
					liedAbout[at.request] = liedAbout[at.request] || telling.told
				}
			}
		}
	})
	t.Log(tally)
	for _, op := range wire.Ops {
		if forClients := op.Who != wire.Pinning && op.Who != wire.Operator && op.Name != "join"; forClients && !liedAbout[op.Name] && !testing.Short() {
			t.Errorf("no operation met a lie about %q", op.Name)
		}
	}
}

func isHonestError(err error) bool {
	kind := fault.KindOf(err)
	return err != nil && !errors.Is(err, zdb.ErrNotFound) && (kind == fault.Corrupt || kind == fault.Unreachable || kind == fault.Denied)
}

// judge names the outcome if it is allowed.
func judge(op operation, at step, before, truth, got outcome) string {
	sameError := fault.KindOf(got.err) == fault.KindOf(truth.err) && (got.err == nil) == (truth.err == nil)
	// A write that failed may have taken effect, but not in part.
	sound := isHonestError(got.afterErr) || (got.afterErr == nil && (got.after == truth.after || (got.err != nil && got.after == before.after)))
	switch {
	case !sound && !op.inSteps:
	case sameError && got.answer == truth.answer && (sound || got.err != nil):
		return "the true answer"
	case isHonestError(got.err):
		return fault.KindOf(got.err).Error()
	}
	for _, r := range remaining {
		if (r.requests == nil || slices.Contains(r.requests, at.request)) && r.allows(op, sound, truth, got) {
			return r.words
		}
	}
	return ""
}

func named(op operation, names ...string) bool { return slices.Contains(names, op.name) }

// remaining is what a node can still do, in the words of docs/security.md.
var remaining = []struct {
	words    string
	requests []string // that it lies about
	allows   func(op operation, sound bool, truth, got outcome) bool
}{
	{"keep a caller waiting", nil, func(op operation, sound bool, _, got outcome) bool {
		return errors.Is(got.err, context.DeadlineExceeded) && (sound || op.inSteps)
	}},
	{"refuse a write for a reason of its own", []string{"enrol", "login", "amend", "append", "upload", "collect", "lock", "set-tag", "formats", "ledger"}, func(op operation, sound bool, _, got outcome) bool {
		kind := fault.KindOf(got.err)
		return got.err != nil && (kind == fault.Failed || kind == fault.Invalid) && (sound || op.inSteps)
	}},
	{"say that a user does not exist", []string{"lookup"}, func(op operation, _ bool, _, got outcome) bool {
		return errors.Is(got.err, zdb.ErrNotFound) && named(op, "add a writer")
	}},
	{"accepts an old but genuine state", []string{"sync", "login"}, func(op operation, _ bool, _, got outcome) bool {
		return named(op, "log in") && (slices.Contains(editions, got.answer) || errors.Is(got.err, zdb.ErrNotFound))
	}},
	{"begin the history later", []string{"kept"}, func(op operation, _ bool, truth, got outcome) bool {
		return (named(op, "history") && got.err == nil && strings.HasPrefix(truth.answer, got.answer)) || (named(op, "version at") && errors.Is(got.err, zdb.ErrNotFound))
	}},
	{"hide a share that a user has received", []string{"received"}, func(op operation, _ bool, truth, got outcome) bool {
		return named(op, "received shares", "rekey --identity") && got.err == nil && len(got.answer) < len(truth.answer)
	}},
	{"lie the first time that you meet another user", []string{"received"}, func(op operation, _ bool, truth, got outcome) bool {
		return named(op, "received shares") && strings.Count(got.answer, "a first meeting") > strings.Count(truth.answer, "a first meeting")
	}},
	{"misreport usage", []string{"usage"}, func(op operation, _ bool, _, got outcome) bool { return named(op, "usage") && got.err == nil }},
	{"claim to serve only format 1", []string{"formats"}, func(op operation, _ bool, _, got outcome) bool {
		return named(op, "init") && strings.Contains(got.warnings, "has format 1")
	}},
	{"make a share seem spoilt", []string{"grants"}, func(_ operation, _ bool, _, got outcome) bool {
		return strings.Contains(got.warnings, "a share could not be kept")
	}},
	{"move, hide or bring back a tag", []string{"kept", "set-tag"}, func(op operation, _ bool, _, _ outcome) bool {
		return op.device == "old" // whose format is 1
	}},
}

func nothing(context.Context, *zdb.DB) (any, error) { return nil, nil }

// play runs an operation from the scene's state.
func (s *scene) play(op operation, l *liar) (o outcome) {
	dir := s.reset(op.device)
	ctx, cancel := context.WithTimeout(s.ctx, 100*time.Second)
	defer cancel()
	s.warnings.take()
	var t terminal
	if op.open == nil { // Opening is an operation of its own.
		var err error
		t, err = s.open(zdb.Open, dir, op.options...)
		s.must(err)
		clear(l.counts)
		s.node.SetHook(l.serve)
	} else {
		clear(l.counts)
		s.node.SetHook(l.serve)
		t, o.err = s.open(func(_ context.Context, dir string, options ...zdb.Option) (*zdb.DB, error) {
			return op.open(ctx, dir, options...)
		}, dir, op.options...)
	}
	if o.err == nil {
		var answer any
		if answer, o.err = op.run(ctx, t.DB); o.err == nil {
			o.answer = fmt.Sprint(answer)
		}
	}
	s.node.SetHook(nil)
	if t.DB == nil {
		return o
	}
	_ = t.Shutdown(ctx) // It may report the lie again.
	o.warnings = s.warnings.take()
	if op.open != nil {
		return o
	}
	if t, o.afterErr = s.open(zdb.Open, dir, op.options...); o.afterErr == nil {
		o.after, o.afterErr = s.observe(t.DB, op)
		_ = t.Close()
	}
	return o
}
