package zdb_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/simnet"
)

var paperLink = simnet.Link{Latency: 50 * time.Millisecond, Bandwidth: 1e6}

// world is a simulated swarm in simulated time.
type world struct {
	workbench
	swarm *simnet.Swarm
	node  *simnet.Node
}

func simulate(t *testing.T, config simnet.Config, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{workbench: workbench{T: t, ctx: t.Context()}}
		var err error
		w.swarm, err = simnet.Start(w.ctx, config)
		w.must(err)
		t.Cleanup(func() { w.must(w.swarm.Close()) })
		w.node = w.swarm.Nodes()[0]
		test(w)
	})
}

// smallBlocks makes a little data fill several levels and many tails.
var smallBlocks = settings.Func(func(s *settings.Client) { s.BlockSize, s.TailLimit = 1024, 4000 })

// device is a database open on a machine and in a folder of its own.
type device struct {
	*zdb.DB
	client *simnet.Client
	dir    string
}

type simOpener func(*simnet.Client, context.Context, string, ...zdb.Option) (*zdb.DB, error)

func (w *world) try(open simOpener, options ...zdb.Option) (device, error) {
	d := device{client: w.swarm.NewClient(paperLink), dir: w.TempDir()}
	var err error
	if d.DB, err = open(d.client, w.ctx, d.dir, options...); err == nil {
		w.Cleanup(func() { _ = d.Close() }) // Tests that tamper make it fail.
	}
	return d, err
}

func (w *world) enrol(user string, options ...zdb.Option) device {
	w.Helper()
	d, err := w.try((*simnet.Client).Init, append(options, zdb.User(user))...)
	w.must(err)
	return d
}

func (w *world) login(user string, options ...zdb.Option) device {
	w.Helper()
	d, err := w.try((*simnet.Client).Login, append(options, zdb.User(user))...)
	w.must(err)
	return d
}

// enterBy logs in with nothing but one way in.
func (w *world) enterBy(user string, way zdb.Option) (device, error) {
	token, err := w.swarm.Invite(w.ctx)
	w.must(err)
	return w.try(func(c *simnet.Client, ctx context.Context, dir string, _ ...zdb.Option) (*zdb.DB, error) {
		return zdb.Login(ctx, dir, c.Option(), zdb.Join(token), zdb.User(user), way)
	})
}

// reopen is the next process on the same device.
func (w *world) reopen(d device, options ...zdb.Option) (device, error) {
	_ = d.Close()
	db, err := d.client.Open(w.ctx, d.dir, options...)
	if d.DB = db; err == nil {
		w.Cleanup(func() { _ = db.Close() })
	}
	return d, err
}

type row struct {
	ID   int    `json:"_id"`
	Rank int    `json:"rank"`
	Text string `json:"text"`
}

func rows(scope zdb.Scope) *zdb.CollectionOf[row] { return zdb.Collection[row](scope, "rows") }

func rowOf(id int) row {
	r := rand.New(rand.NewPCG(uint64(id), 0))
	return row{ID: id, Rank: r.IntN(1e6), Text: fmt.Sprintf("%x%x", r.Uint64(), r.Uint64())}
}

func loadRows(ctx context.Context, scope zdb.Scope, from, to int) error {
	return errorOf(rows(scope).Load(ctx, func(yield func(row, error) bool) {
		for id := from; id < to; id++ {
			if !yield(rowOf(id), nil) {
				return
			}
		}
	}, zdb.LoadOptions{Indexes: []zdb.Index{{Fields: "rank"}}}))
}

func (w *world) put(scope zdb.Scope, id int, text string) {
	w.Helper()
	w.must(errorOf(rows(scope).Put(w.ctx, row{ID: id, Text: text})))
}

func (w *world) has(scope zdb.Scope, id int, text string) {
	w.Helper()
	if got, err := rows(scope).Get(w.ctx, id); err != nil || got.Text != text {
		w.Fatalf("row %d is %q, %v; want %q", id, got.Text, err, text)
	}
}

func (w *world) holds(scope zdb.Scope, want int64) {
	w.Helper()
	if got, err := rows(scope).Count(w.ctx, zdb.All()); err != nil || got != want {
		w.Fatalf("there are %d rows, %v; want %d", got, err, want)
	}
}

func (w *world) check(d device) {
	w.Helper()
	w.must(errorOf(d.Check(w.ctx, nil)))
}

func (w *world) version(d device) zdb.Version {
	w.Helper()
	head, err := d.Head(w.ctx)
	w.must(err)
	return head.Version
}

// stored returns the blocks on all nodes.
func (w *world) stored() map[string]bool {
	all := map[string]bool{}
	for _, node := range w.swarm.Nodes() {
		for block, err := range node.Blocks() {
			w.must(err)
			all[string(block)] = true
		}
	}
	return all
}

// onDisk counts the byte strings that are in a file of some node.
func (w *world) onDisk(wanted ...[]byte) (count int) {
	var everything []byte
	for _, node := range w.swarm.Nodes() {
		files, err := node.CopyDisk().Files()
		w.must(err)
		for _, content := range files {
			everything = append(everything, content...)
		}
	}
	for _, part := range wanted {
		if bytes.Contains(everything, part) {
			count++
		}
	}
	return count
}

// settle lets the leases of idle readers lapse, and garbage go.
func (w *world) settle() { time.Sleep(3 * time.Minute) }

// cached returns a piece of each block in a closed device's cache.
func (w *world) cached(d device) (pieces [][]byte) {
	paths, err := filepath.Glob(filepath.Join(d.dir, "cache", "?", "*"))
	w.must(err)
	for _, path := range paths {
		block, err := os.ReadFile(path)
		w.must(err)
		pieces = append(pieces, block[20:52])
	}
	return pieces
}
