// Package daemon puts a node together: its folder, its host, and the parts
// that its role calls for.
//
// A [Daemon] holds the folder, and runs one instance of the node in it at a time.
// An instance that finds its state damaged, or its role changed, ends, and the
// Daemon starts the next. One whose disk takes no more writes ends the Daemon.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// A disk that spoils the state this often in an hour will not get better.
const maxRebuilds = 5

// ErrRemoved is why a node stops that is no longer a member.
var ErrRemoved = fault.Denied.Errorf("this node was removed from its swarm")

var errClosed = errors.New("the node is closed")

// A Daemon is a running node.
type Daemon struct {
	config Config
	addresses
	folder *disk.Folder
	clock  *clock.Clock
	crew   *chore.Crew

	current  atomic.Pointer[instance] // the last that started, which may have ended
	rebuilds []time.Time

	stopped context.Context
	stop    context.CancelCauseFunc
	closing sync.Once
}

// A restart ends an instance, and says how the next one is to start.
type restart struct {
	damage error // that the state has, if any
	renew  bool  // the damaged state may be deleted
}

func (restart) Error() string { return "the node is restarting" }

// Start returns once the node serves. It waits for ctx only until then.
func Start(ctx context.Context, config Config) (*Daemon, error) {
	config.setDefaults()
	parsed, err := config.check()
	if err != nil {
		return nil, err
	}
	folder, err := disk.Lock(ctx, config.FS, config.Dir, config.Log)
	if err != nil {
		return nil, err
	}
	d := &Daemon{config: config, addresses: parsed, folder: folder, clock: clock.New(config.Now), crew: chore.NewCrew()}
	d.stopped, d.stop = context.WithCancelCause(context.Background())
	err = d.launch(ctx, restart{})
	if err == nil {
		d.crew.Go(d.supervise)
		if config.FS == nil {
			err = d.listenControl()
		}
	}
	if err == nil {
		err = d.awaitReady(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// launch starts an instance, and another if that finds damage as it starts.
func (d *Daemon) launch(ctx context.Context, how restart) error {
	for {
		if how.renew {
			if err := d.countRebuild(how.damage); err != nil {
				return err
			}
		}
		n := newInstance(d)
		err := n.start(ctx, how)
		if err == nil {
			d.current.Store(n)
			return nil
		}
		err = n.ending(err)
		if closeErr := n.close(); closeErr != nil || !errors.As(err, &how) {
			return errors.Join(err, closeErr)
		}
	}
}

func (d *Daemon) countRebuild(damage error) error {
	d.rebuilds = slices.DeleteFunc(d.rebuilds, func(at time.Time) bool { return time.Since(at) > time.Hour })
	if len(d.rebuilds) == maxRebuilds {
		return fmt.Errorf("%w, as it was %d times before in this hour: replace the disk", damage, maxRebuilds)
	}
	d.rebuilds = append(d.rebuilds, time.Now())
	return nil
}

// supervise starts each next instance, until one ends for good.
func (d *Daemon) supervise(ctx context.Context) {
	for {
		n := d.current.Load()
		select {
		case <-n.stopped.Done():
		case <-ctx.Done():
			return
		}
		err := n.ending(context.Cause(n.stopped))
		closeErr := n.close() // Close reports it too.
		var how restart
		if errors.As(err, &how) {
			if err = closeErr; err == nil {
				err = d.launch(ctx, how)
			}
		}
		if err != nil {
			d.stop(err)
			return
		}
	}
}

// awaitReady waits until a lone pinning node leads, or a new one votes. Any
// other must not wait, since the nodes that it needs may be started after it.
func (d *Daemon) awaitReady(ctx context.Context) error {
	// A node that takes longer serves all the same, and its status says what it waits for.
	const patience = 30 * time.Second
	for giveUp := time.Now().Add(patience); !d.current.Load().ready() && time.Now().Before(giveUp); {
		if !chore.Sleep(ctx, 5*time.Millisecond) {
			return ctx.Err()
		}
		if err := d.Err(); err != nil {
			return err
		}
	}
	return nil
}

// ID returns the node's peer id.
func (d *Daemon) ID() peer.ID { return d.current.Load().id }

// Addrs returns the addresses that others learn.
func (d *Daemon) Addrs() []string { return d.current.Load().addrs() }

// Depot returns the node's blocks. They can be read until the node is closed or rebuilds its state.
func (d *Daemon) Depot() *depot.Depot { return d.current.Load().depot }

// Blocks returns the blocks that the node holds, and ends after an error.
func (d *Daemon) Blocks() iter.Seq2[blocks.Block, error] {
	return func(yield func(blocks.Block, error) bool) {
		n := d.current.Load()
		for from := depot.Mark(0); ; {
			entries, next, err := n.walk(from)
			if err != nil {
				yield(nil, err)
			}
			if err != nil || next == from {
				return
			}
			for _, e := range entries {
				if !yield(e.Block, nil) {
					return
				}
			}
			from = next
		}
	}
}

// Leading reports whether the node acts as the leader.
func (d *Daemon) Leading() bool { return d.current.Load().leading() }

// Applied returns how far a pinning node is in Raft's log.
func (d *Daemon) Applied() uint64 { return d.current.Load().applied() }

// Problems says why the node cannot do all of its job, and what to do. It is empty while all is well.
func (d *Daemon) Problems() []string {
	if err := d.Err(); err != nil {
		return []string{err.Error()}
	}
	problems, _ := split(d.current.Load().concerns())
	return problems
}

// Operate answers the node's operator, and asks the leader if need be.
func (d *Daemon) Operate(ctx context.Context, req wire.Request) (wire.Reply, error) {
	// The next instance is there within moments.
	const patience = 10 * time.Second
	for giveUp := time.Now().Add(patience); ; {
		n := d.current.Load()
		reply, err := n.operate(ctx, req)
		if err == nil || n.stopped.Err() == nil || d.Err() != nil || time.Now().After(giveUp) {
			return reply, err
		}
		if !chore.Sleep(ctx, 20*time.Millisecond) {
			return nil, ctx.Err()
		}
	}
}

// Done is closed when the node can no longer serve, and should be closed.
func (d *Daemon) Done() <-chan struct{} { return d.stopped.Done() }

// Err says why Done is closed.
func (d *Daemon) Err() error { return context.Cause(d.stopped) }

// Close stops the node. A leader first passes the lead on.
func (d *Daemon) Close() (err error) {
	d.closing.Do(func() {
		d.stop(errClosed)
		d.crew.Stop()
		if n := d.current.Load(); n != nil {
			err = n.close()
		}
		err = errors.Join(err, d.folder.Unlock())
	})
	return err
}
