package daemon

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/pin"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const statusPatience = 2 * time.Second

// A caller is the other end of one stream.
type caller struct {
	*Daemon
	id peer.ID

	mu      sync.Mutex
	reign   *reign // that session belongs to
	session *pin.Session
	// turnedAway stays set: a later request might lack the login that was turned away.
	turnedAway bool
}

type resetting struct{ network.Stream }

func (s resetting) Close() error { return s.Reset() }

func (d *Daemon) serveStream(stream network.Stream) {
	if !d.crew.Enter() {
		_ = stream.Reset()
		return
	}
	defer d.crew.Leave()
	select {
	case <-d.serving:
	case <-d.crew.Context().Done():
		return
	}
	c := &caller{Daemon: d, id: stream.Conn().RemotePeer()}
	handle := c.serve
	if d.config.Intercept != nil {
		handle = d.config.Intercept(stream.Conn().RemoteMultiaddr(), handle)
	}
	news := chore.NewBell()
	d.mu.Lock()
	d.audience[news] = true
	d.mu.Unlock()
	err := d.admit(stream, handle, news)
	d.mu.Lock()
	delete(d.audience, news)
	d.mu.Unlock()
	if c.session != nil {
		c.session.Close(swarm.IsGoodbye(err))
	}
}

// admit serves a stream. Pinning nodes stand outside the limits that all other
// callers share, so that no crowd of clients can stop replication.
func (d *Daemon) admit(stream network.Stream, handle rpc.Handler, news chore.Bell) error {
	id := stream.Conn().RemotePeer()
	if d.view.Load().IsPinning(id) {
		return rpc.Serve(d.crew.Context(), resetting{stream}, handle, news)
	}
	from := rpc.Caller{Peer: string(id)}
	if host, _ := ma.SplitFirst(stream.Conn().RemoteMultiaddr()); host != nil {
		from.Address = host.Value()
	}
	return d.door.Serve(d.crew.Context(), from, resetting{stream}, handle, news)
}

// serve enforces [wire.Ops] for peers, and leaves users' rights to their session.
func (c *caller) serve(ctx context.Context, req wire.Request) (wire.Reply, error) {
	who := wire.OpOf(req).Who
	if (who == wire.Pinning || who == wire.Operator) && !c.view.Load().IsPinning(c.id) {
		return nil, wire.Refuse(req)
	}
	switch who {
	case wire.Pinning:
		return c.serveMember(ctx, req)
	case wire.Operator:
		return c.lead(ctx, c.id, req)
	}
	switch req := req.(type) {
	case *wire.Hello:
		return c.hello(req), nil
	case *wire.Mix:
		return c.mix(ctx, req)
	case *wire.Join:
		return c.lead(ctx, c.id, req)
	case *wire.Get:
		if req.Anywhere {
			return c.lead(ctx, c.id, req)
		}
		return c.holder.Serve(ctx, req)
	}
	return c.serveUser(ctx, req)
}

func (c *caller) serveUser(ctx context.Context, req wire.Request) (wire.Reply, error) {
	reply, err := c.asLeader(ctx, func(ctx context.Context, r *reign) (wire.Reply, error) {
		c.mu.Lock()
		if c.session == nil {
			c.reign, c.session = r, r.service.Open(wire.Binding{Node: string(c.ID()), Client: string(c.id)})
		}
		stale := c.turnedAway || c.reign != r
		c.mu.Unlock()
		if stale {
			return nil, rpc.ErrNotLeader
		}
		return c.session.Serve(ctx, req)
	})
	if errors.Is(err, rpc.ErrNotLeader) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.turnedAway = true
	}
	return reply, err
}

// serveMember answers a pinning node, which may be this one.
func (d *Daemon) serveMember(ctx context.Context, req wire.Request) (wire.Reply, error) {
	switch req := req.(type) {
	case *wire.Probe:
		if req.Epoch > d.view.Load().Epoch {
			d.polling.Ring()
		}
		return new(d.report()), nil
	case *wire.Term:
		if d.group != nil {
			return &wire.TermReply{Term: d.group.Term()}, nil
		}
	}
	return d.holder.Serve(ctx, req)
}

func (d *Daemon) report() wire.ProbeReply {
	report := d.holder.Report()
	if report.Addrs = d.Addrs(); d.machine != nil {
		report.Applied = d.machine.Applied()
	}
	return report
}

// Operate answers the node's operator, and asks the leader if need be.
func (d *Daemon) Operate(ctx context.Context, req wire.Request) (wire.Reply, error) {
	if wire.OpOf(req).Who != wire.Operator {
		return nil, wire.Refuse(req)
	}
	if !d.crew.Enter() {
		return nil, fault.Unreachable.Errorf("the node has stopped")
	}
	defer d.crew.Leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.crew.Context(), cancel)()
	if _, ok := req.(*wire.Status); ok {
		return d.status(ctx), nil
	}
	if d.group == nil {
		return nil, fault.Denied.Errorf("this is a storage peer: give the command on a pinning node")
	}
	return d.askLeader(ctx, leaderPatience, req)
}

func (d *Daemon) status(ctx context.Context) *wire.StatusReply {
	status := &wire.StatusReply{ID: d.ID(), Roster: *d.view.Load().Roster}
	if d.group != nil {
		if reply, err := d.askLeader(ctx, statusPatience, &wire.Status{}); err == nil {
			status.Roster, status.Survey = reply.(*wire.StatusReply).Roster, reply.(*wire.StatusReply).Survey
		}
	}
	status.Self = d.report()
	return status
}
