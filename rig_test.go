package zdb_test

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

// A rig is a simulated swarm whose nodes' answers a test can change at will.
type rig struct {
	workbench
	swarm    *sim.Swarm
	node     *sim.Node
	warnings warnings
}

// warnings collects what all clients log.
type warnings struct {
	mu   sync.Mutex
	text strings.Builder
}

func (w *warnings) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.text.Write(line)
}

func (w *warnings) take() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	defer w.text.Reset()
	return w.text.String()
}

func onRig(t *testing.T, config sim.Config, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{workbench: workbench{T: t, ctx: t.Context()}}
		var err error
		r.swarm, err = sim.Start(r.ctx, config)
		r.must(err)
		t.Cleanup(func() { r.must(r.swarm.Close()) })
		r.node = r.swarm.Nodes()[0]
		test(r)
	})
}

type rigOpener func(context.Context, string, ...zdb.Option) (*zdb.DB, error)

// A terminal is a database that is open in a folder of its own.
type terminal struct {
	*zdb.DB
	dir string
}

const rigPassphrase = "correct horse"

// open uses rigPassphrase unless the options have a way in.
func (r *rig) open(open rigOpener, dir string, options ...zdb.Option) (terminal, error) {
	client := r.swarm.NewClient(sim.Link{})
	all := []zdb.Option{settings.Func(func(s *settings.Client) {
		s.Network = client
		s.PassphraseCost = 4
		s.Log = slog.New(slog.NewTextHandler(&r.warnings, &slog.HandlerOptions{Level: slog.LevelWarn}))
	})}
	if !slices.ContainsFunc(options, func(o zdb.Option) bool { _, is := o.(zdb.Credential); return is }) {
		all = append(all, zdb.Passphrase(rigPassphrase))
	}
	db, err := open(r.ctx, dir, append(all, options...)...)
	if err == nil {
		r.Cleanup(func() { _ = db.Close() }) // Tests that tamper make it fail.
	}
	return terminal{db, dir}, err
}

func (r *rig) token() zdb.Option {
	token, err := r.swarm.Invite(r.ctx, wire.RoleUser)
	r.must(err)
	return zdb.Join(token)
}

func (r *rig) enrol(user string, options ...zdb.Option) terminal {
	r.Helper()
	t, err := r.open(zdb.Init, r.TempDir(), append(options, r.token(), zdb.User(user))...)
	r.must(err)
	return t
}

func (r *rig) tryLogin(user string, options ...zdb.Option) (terminal, error) {
	return r.open(zdb.Login, r.TempDir(), append(options, r.token(), zdb.User(user))...)
}

func (r *rig) login(user string, options ...zdb.Option) terminal {
	r.Helper()
	t, err := r.tryLogin(user, options...)
	r.must(err)
	return t
}

// reopen is the next process on the same device.
func (r *rig) reopen(t terminal, options ...zdb.Option) (terminal, error) {
	_ = t.Close()
	return r.open(zdb.Open, t.dir, options...)
}

func (r *rig) put(scope zdb.Scope, id int, text string) {
	r.Helper()
	r.must(errorOf(rows(scope).Put(r.ctx, row{ID: id, Text: text})))
}

func (r *rig) has(scope zdb.Scope, id int, text string) {
	r.Helper()
	if got, err := rows(scope).Get(r.ctx, id); err != nil || got.Text != text {
		r.Fatalf("row %d is %q, %v; want %q", id, got.Text, err, text)
	}
}

// answer has the node serve one kind of request by lie, which may call honest.
func answer[Q wire.Request](r *rig, lie func(req Q, honest func() (wire.Reply, error)) (wire.Reply, error)) {
	r.node.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
		if typed, is := req.(Q); is {
			return lie(typed, func() (wire.Reply, error) { return next(ctx, req) })
		}
		return next(ctx, req)
	})
}

// honest is the node's own answer to a request.
type honest = func() (wire.Reply, error)
