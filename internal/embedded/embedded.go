// Package embedded runs a node inside the client's process. Requests go to the
// same handlers as in a swarm, by direct calls.
package embedded

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/pin"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// Options are all optional.
type Options struct {
	FS  vfs.FS           // instead of the operating system's, such as vfs.NewMem()
	Log *slog.Logger     // silent if nil
	Now func() time.Time // instead of the system's clock
}

// A Conn is a [wire.Conn] to a node in this process.
type Conn struct {
	node    *node
	binding wire.Binding
	session *pin.Session

	mu      sync.Mutex
	closed  context.Context
	close   context.CancelFunc
	running sync.WaitGroup
}

// A node lives as long as any of its connections.
type node struct {
	disk    *disk.Disk
	keeper  *keeper
	service *pin.Service

	mu           sync.Mutex
	made, active int
}

// Open starts the node in the folder dir, which it makes if need be. If
// another process holds the folder, Open waits briefly and then names it.
func Open(ctx context.Context, dir string, opts Options) (*Conn, error) {
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	folder, err := disk.Open(ctx, opts.FS, dir, opts.Log)
	if err != nil {
		return nil, err
	}
	k := new(keeper)
	if k.depot, err = depot.Open(folder); err == nil {
		k.machine, err = state.Open(folder)
	}
	if err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	wall := clock.New(opts.Now)
	direct := &state.Direct{Machine: k.machine, Clock: wall}
	// What a crash left undone can wait for a sound disk, and reads cannot.
	if err := errors.Join(k.dropLeftovers(ctx), direct.AwaitErasure(ctx)); errors.Is(err, fault.Corrupt) {
		opts.Log.Warn("deleted data cannot be erased from a damaged folder: make a backup, and restore it into another", "error", err)
	}
	service := pin.Start(pin.Config{Machine: k.machine, Committer: direct, Keeper: k, Clock: wall, Log: opts.Log, Private: true})
	return (&node{disk: folder, keeper: k, service: service}).connect(), nil
}

// Another returns a further connection to an open node, with a login and
// leases of its own. The node stops when the last one is closed.
func (c *Conn) Another() *Conn { return c.node.connect() }

func (n *node) connect() *Conn {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.made++
	n.active++
	c := &Conn{node: n, binding: wire.Binding{Node: "embedded", Client: strconv.Itoa(n.made)}}
	c.session = n.service.Open(c.binding)
	c.closed, c.close = context.WithCancel(context.Background())
	return c
}

// begin admits a call, which must end with c.running.Done.
func (c *Conn) begin(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Err() != nil {
		return wire.ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	c.running.Add(1)
	return nil
}

// Get implements [blocks.Getter].
func (c *Conn) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	if err := c.begin(ctx); err != nil {
		return nil, err
	}
	defer c.running.Done()
	found, err := c.node.keeper.depot.Get(ids)
	for i, block := range found {
		if block == nil {
			return nil, blocks.Missing(ids[i])
		}
	}
	return found, err
}

// Start implements [wire.Conn].
func (c *Conn) Start(ctx context.Context, req wire.Request) wire.Pending {
	if err := c.begin(ctx); err != nil {
		return func() (wire.Reply, error) { return nil, err }
	}
	// Every read starts with a Sync, which takes less time than a goroutine.
	if sync, ok := req.(*wire.Sync); ok && !sync.Wait {
		defer c.running.Done()
		reply, err := c.session.Serve(ctx, req)
		return func() (wire.Reply, error) { return reply, err }
	}
	var reply wire.Reply
	var err error
	done := make(chan struct{})
	go func() {
		defer c.running.Done()
		defer close(done)
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.closed, cancel)()
		if reply, err = c.session.Serve(ctx, req); errors.Is(err, context.Canceled) && c.closed.Err() != nil {
			err = wire.ErrClosed
		}
	}()
	return func() (wire.Reply, error) {
		<-done
		return reply, err
	}
}

// Login implements [wire.Conn].
func (c *Conn) Login(ctx context.Context, user string, way record.Signer) (*wire.LoginReply, error) {
	return wire.Call(ctx, c, c.binding.Login(user, way))
}

// Traffic implements [wire.Conn]. There is no network, so it is zero.
func (c *Conn) Traffic() wire.Traffic { return wire.Traffic{} }

// Close waits for the requests under way.
func (c *Conn) Close() error {
	c.mu.Lock()
	again := c.closed.Err() != nil
	c.close()
	c.mu.Unlock()
	if again {
		return nil
	}
	c.running.Wait()
	c.session.Close(true)

	n := c.node
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.active--; n.active > 0 {
		return nil
	}
	n.service.Stop()
	// A process may end before any timer fires, so each collects as it leaves.
	err := n.service.Sweep(context.Background())
	if n.disk.Failure() != nil || n.disk.Damage() != nil || n.disk.Room(disk.StateDir, 0) != nil {
		err = nil // Writes have said so, and a process that only read has not failed.
	}
	return errors.Join(err, n.keeper.machine.Close(), n.disk.Close())
}
