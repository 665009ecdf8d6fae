// Package remote is a client's connection to a swarm.
package remote

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	// maxAttempts ends a request that a leader is found for but never answers.
	maxAttempts = 10
	// The first attempts follow each other at once, which mends a broken connection.
	quickAttempts = 3
	// Each later one waits a step longer than the last, 8.4 seconds in all. That
	// outlasts a handover, in which a node says that it leads but serves nothing.
	pauseStep = 300 * time.Millisecond
)

// A Network stands in for the operating system's, in a simulation.
type Network interface {
	swarm.Network
	// Attach is told of each Conn that uses the network.
	Attach(wire.Conn)
}

// Options are all optional.
type Options struct {
	Network Network
	Log     *slog.Logger
	// Now is the device's wall clock.
	Now func() time.Time
	// Changed is given each new description of the swarm, one at a time, to
	// store for the next Dial. It must not use the Conn.
	Changed func(swarm.Description)
}

// A Conn is a [wire.Conn] to a swarm.
type Conn struct {
	Options
	host    *swarm.Host
	pool    *rpc.Pool
	holders holders
	clock   swarmClock

	closed  context.Context
	close   context.CancelFunc
	running sync.WaitGroup

	changing sync.Mutex // keeps calls of Changed in order

	mu        sync.Mutex
	swarm     swarm.Description
	placement *placement.Map
	leader    *leader
	reached   bool // whether any leader ever was
	user      *credentials
	awaited   trips
}

// trips is the length of the longest chain of waits on the network that leads to an answer.
type trips = int64

type credentials struct {
	name string
	way  record.Signer
}

// Dial returns a connection, which reaches out with its first request.
func Dial(description swarm.Description, opts Options) (*Conn, error) {
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	host, err := swarm.NewClient(description.Key, opts.Network)
	if err != nil {
		return nil, err
	}
	c := &Conn{Options: opts, host: host, pool: rpc.NewPool(host), swarm: description, placement: description.Roster.Placement()}
	host.Learn(&description.Roster)
	c.closed, c.close = context.WithCancel(context.Background())
	if opts.Network != nil {
		opts.Network.Attach(c)
	}
	return c, nil
}

// spawn runs work that Close waits for, unless the connection is closed.
func (c *Conn) spawn(work func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.spawnLocked(work)
}

func (c *Conn) spawnLocked(work func()) bool {
	if c.closed.Err() == nil {
		c.running.Go(work)
	}
	return c.closed.Err() == nil
}

// await notes that the caller has waited for an answer, and returns the total.
func (c *Conn) await(depth trips) trips {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.awaited = max(c.awaited, depth)
	return c.awaited
}

// Start implements [wire.Conn].
func (c *Conn) Start(ctx context.Context, req wire.Request) wire.Pending {
	var a answer
	done, depth := make(chan struct{}), c.await(0)
	if !c.spawn(func() {
		defer close(done)
		a = c.askLeader(ctx, depth, func(peer.ID) wire.Request { return req })
	}) {
		return func() (wire.Reply, error) { return nil, wire.ErrClosed }
	}
	return func() (wire.Reply, error) {
		<-done
		c.await(a.depth)
		return a.reply, a.err
	}
}

// Login implements [wire.Conn].
func (c *Conn) Login(ctx context.Context, user string, way record.Signer) (*wire.LoginReply, error) {
	who := &credentials{user, way}
	a := c.askLeader(ctx, c.await(0), func(node peer.ID) wire.Request { return c.login(node, who) })
	c.await(a.depth)
	if a.err != nil {
		return nil, a.err
	}
	// The hello went out first, so this costs no round trip. Without it a brief
	// process could end before it has learnt the roster, or that its clock is wrong.
	if a.from.greeted != nil {
		select {
		case <-a.from.greeted:
		case <-ctx.Done():
		case <-c.closed.Done():
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.user, a.from.user = who, who
	return a.reply.(*wire.LoginReply), nil
}

func (c *Conn) login(node peer.ID, who *credentials) *wire.Login {
	return wire.Binding{Node: string(node), Client: string(c.host.ID())}.Login(who.name, who.way)
}

type answer struct {
	reply wire.Reply
	err   error
	from  *leader
	depth trips
}

// askLeader repeats a request until a leader answers it, or none is found.
func (c *Conn) askLeader(ctx context.Context, depth trips, request func(peer.ID) wire.Request) (a answer) {
	a.depth = depth
	repeated := false
	defer func() {
		// However the last attempt failed, an earlier one may have been served.
		if a.err != nil && repeated {
			a.err = fault.Mark(a.err, fault.ErrMaybeServed)
		}
	}()
	for attempt := range maxAttempts {
		if a.err = c.pauseBefore(ctx, attempt); a.err != nil {
			return a
		}
		if a.from, a.err = c.findLeader(ctx, a.depth); a.from != nil {
			a.depth = max(a.depth, a.from.depth)
		}
		if a.err != nil {
			return a
		}
		c.watchClock(a.from)
		c.mu.Lock()
		if a.from.user != c.user {
			// The node serves this first. Should it fail, so do the requests behind it.
			a.from.link.Start(c.login(a.from.id, c.user))
			a.from.user = c.user
		}
		c.mu.Unlock()
		if a.reply, a.err = a.from.link.Start(request(a.from.id))(ctx); ctx.Err() == nil {
			a.depth++
		}
		if a.from.link.Err() != nil || errors.Is(a.err, rpc.ErrNotLeader) {
			c.forget(a.from)
		}
		if !errors.Is(a.err, rpc.ErrBroken) && !errors.Is(a.err, rpc.ErrNotLeader) {
			return a
		}
		repeated = true
		c.Log.Debug("repeating a request", "node", a.from.id, "error", a.err)
	}
	a.err = fault.Unreachable.Errorf("the connection to the swarm keeps failing: %w; try again, and if it lasts, have the operator look at `zdbnode status`", a.err)
	return a
}

// Reach returns once there is a connection to a leader that is not known to be
// broken. A writer that fails here knows that it has sent nothing.
func (c *Conn) Reach(ctx context.Context) error {
	l, err := c.findLeader(ctx, c.await(0))
	if err == nil && l.link.Err() != nil {
		c.forget(l)
		l, err = c.findLeader(ctx, c.await(0))
	}
	if l != nil {
		c.await(l.depth)
	}
	return err
}

// pauseBefore waits until an attempt is due. The first has the number 0.
func (c *Conn) pauseBefore(ctx context.Context, attempt int) error {
	if attempt < quickAttempts {
		return nil
	}
	select {
	case <-time.After(time.Duration(attempt-quickAttempts+1) * pauseStep):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-c.closed.Done():
		return wire.ErrClosed
	}
}

// Traffic implements [wire.Conn].
func (c *Conn) Traffic() wire.Traffic {
	in, out := c.host.Bytes()
	return wire.Traffic{RoundTrips: c.await(0), BytesIn: in, BytesOut: out}
}

// Close fails the requests in flight. It does not wait for the network.
func (c *Conn) Close() error {
	c.mu.Lock()
	again := c.closed.Err() != nil
	c.close()
	c.mu.Unlock()
	if again {
		return nil
	}
	err := c.host.Leave()
	c.pool.Close()
	c.running.Wait()
	return err
}
