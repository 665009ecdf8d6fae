package sim_test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

var paperLink = sim.Link{Latency: 50 * time.Millisecond, Bandwidth: 1e6}

// A world is a swarm in simulated time, with one user.
type world struct {
	*testing.T
	*sim.Swarm
	client *sim.Client
	ada    *wiretest.Writer
	log    *journal
}

// A journal keeps the nodes' log.
type journal struct {
	mu    sync.Mutex
	lines []string
}

func (j *journal) Write(line []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.lines = append(j.lines, string(line))
	return len(line), nil
}

// count returns the number of lines that have all the words.
func (j *journal) count(words ...string) (count int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, line := range j.lines {
		if !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(line, word) }) {
			count++
		}
	}
	return count
}

const repairAfter = 10 * time.Second

func simulate(t *testing.T, config sim.Config, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		inRealTime(t, config, func(w *world) {
			// Joins and commits return before the last node has heard of them. A test
			// that stopped nodes at once would begin from a different state in each run.
			// So would one that began just as the nodes' timers fire, hence the odd time.
			time.Sleep(777 * time.Millisecond)
			test(w)
		})
	})
}

func inRealTime(t *testing.T, config sim.Config, test func(*world)) {
	w := &world{T: t, log: new(journal)}
	config.Node.Log = slog.New(slog.NewTextHandler(io.MultiWriter(t.Output(), w.log), nil))
	config.Node.RepairAfter = repairAfter
	var err error
	w.Swarm, err = sim.Start(t.Context(), config)
	w.ok(err)
	defer func() { w.ok(w.Close()) }()
	w.client = w.NewClient(sim.Link{})
	conn, invitation, err := w.client.Connect(t.Context())
	w.ok(err)
	w.ada, err = wiretest.Enrol(t.Context(), conn, wiretest.Enrolment("ada", invitation, 0))
	w.ok(err)
	test(w)
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) fails(err, want error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("got the error %v, want %v", err, want)
	}
}

// within fails unless work takes at most some simulated time.
func (w *world) within(limit time.Duration, work func()) {
	w.Helper()
	start := time.Now()
	if work(); time.Since(start) > limit {
		w.Fatalf("took %v, want at most %v", time.Since(start), limit)
	}
}

// eventually fails unless something comes to hold within some simulated time.
func (w *world) eventually(limit time.Duration, what string, holds func() bool) {
	w.Helper()
	for giveUp := time.Now().Add(limit); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(giveUp) {
			w.Fatalf("not within %v: %s", limit, what)
		}
	}
}

func (w *world) allWell(limit time.Duration) {
	w.Helper()
	w.eventually(limit, "all nodes are healthy", func() bool {
		return !slices.ContainsFunc(w.Nodes(), func(n *sim.Node) bool { return len(n.Problems()) > 0 })
	})
}

// expectProblem looks for a problem in a node's health check, its status and its log.
func (w *world) expectProblem(n *sim.Node, words string) {
	w.Helper()
	reply, err := n.Daemon().Operate(w.Context(), &wire.Status{})
	w.ok(err)
	status := reply.(*wire.StatusReply)
	shown := [][]string{n.Problems(), status.Self.Problems}
	if survey := status.Survey; survey != nil {
		shown = append(shown, survey.Reached[slices.IndexFunc(survey.Reached, func(r wire.Reached) bool { return r.ID == n.ID() })].Problems)
	}
	for _, problems := range shown {
		if !strings.Contains(strings.Join(problems, "\n"), words) {
			w.Fatalf("the problems %q lack %q", problems, words)
		}
	}
	if lines := w.log.count("impaired", words, n.Addr()); lines != 1 {
		w.Fatalf("%d lines of the log say %q, want 1", lines, words)
	}
}

// device logs the user in from another machine.
func (w *world) device(link sim.Link) (*sim.Client, *wiretest.Writer) {
	w.Helper()
	client := w.NewClient(link)
	conn, _, err := client.Connect(w.Context())
	w.ok(err)
	writer, err := w.ada.On(w.Context(), conn)
	w.ok(err)
	synctest.Wait() // for the roster, which came with the login
	return client, writer
}

func (w *world) token(role wire.Role) swarm.Token {
	w.Helper()
	text, err := w.Invite(w.Context(), role)
	w.ok(err)
	token, err := swarm.ParseToken(text)
	w.ok(err)
	return token
}

func (w *world) leader() *sim.Node {
	w.Helper()
	leader, err := w.Leader(w.Context())
	w.ok(err)
	return leader
}

func (w *world) status() *wire.StatusReply {
	w.Helper()
	status, err := sim.Operate(w.Context(), w.Swarm, &wire.Status{})
	w.ok(err)
	return status
}

// store commits n small blocks, and waits for their last copies.
func (w *world) store(n int) []blocks.Block {
	w.Helper()
	batch := wiretest.Blocks(n, 200)
	w.ok(w.ada.Replace(w.Context(), batch, nil))
	synctest.Wait()
	return batch
}

func (w *world) read(from *wiretest.Writer, batch []blocks.Block) {
	w.Helper()
	got, err := from.Conn.Get(w.Context(), wiretest.IDs(batch))
	w.ok(err)
	if !slices.EqualFunc(got, batch, func(a, b blocks.Block) bool { return bytes.Equal(a, b) }) {
		w.Fatal("a read gave other blocks")
	}
}

func held(n *sim.Node) int64 { return n.Daemon().Depot().Summary().Blocks }

// files returns the content of all files under a path of a node's disk.
func (w *world) files(n *sim.Node, path string) (content []byte) {
	disk := n.Disk()
	if info, err := disk.Stat(path); err == nil && !info.IsDir() {
		content, _ = disk.UnsafeGetFileDataBuffer(path)
		return content
	}
	names, _ := disk.List(path)
	for _, name := range names {
		content = append(content, w.files(n, disk.PathJoin(path, name))...)
	}
	return content
}
