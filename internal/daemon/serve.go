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
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	// statusPatience is how long a status looks for a leader, and statusLimit how long it takes at most.
	statusPatience = 2 * time.Second
	statusLimit    = 12 * time.Second
)

// A caller is the other end of one stream.
type caller struct {
	*instance
	id peer.ID

	mu      sync.Mutex
	reign   *reign // that session belongs to
	session *pin.Session
	// turnedAway stays set: a later request might lack the login that was turned away.
	turnedAway bool
}

type resetting struct{ network.Stream }

func (s resetting) Close() error { return s.Reset() }

func (n *instance) serveStream(stream network.Stream) {
	if !n.crew.Enter() {
		_ = stream.Reset()
		return
	}
	defer n.crew.Leave()
	select {
	case <-n.serving:
	case <-n.crew.Context().Done():
		return
	}
	c := &caller{instance: n, id: n.lanes.Owner(stream.Conn().RemotePeer())}
	handle := c.serve
	if n.config.Intercept != nil {
		handle = n.config.Intercept(stream.Conn().RemoteMultiaddr(), handle)
	}
	news := chore.NewBell()
	n.mu.Lock()
	n.audience[news] = true
	n.mu.Unlock()
	err := n.admit(c.id, stream, handle, news)
	n.mu.Lock()
	delete(n.audience, news)
	n.mu.Unlock()
	if c.session != nil {
		c.session.Close(swarm.IsGoodbye(err))
	}
}

// admit serves a stream. Pinning nodes stand outside the limits that all other
// callers share, so that no crowd of clients can stop replication.
func (n *instance) admit(id peer.ID, stream network.Stream, handle rpc.Handler, news chore.Bell) error {
	if n.view.Load().IsPinning(id) {
		return rpc.Serve(n.crew.Context(), resetting{stream}, handle, news)
	}
	from := rpc.Caller{Peer: string(id)}
	if host, _ := ma.SplitFirst(stream.Conn().RemoteMultiaddr()); host != nil {
		from.Address = host.Value()
	}
	return n.door.Serve(n.crew.Context(), from, resetting{stream}, handle, news)
}

// serve enforces [wire.Ops] for peers, and leaves users' rights to their session.
func (c *caller) serve(ctx context.Context, req wire.Request) (wire.Reply, error) {
	who := wire.OpOf(req).Who
	if (who == wire.Pinning || who == wire.Operator) && !c.view.Load().IsPinning(c.id) {
		return nil, wire.Refuse(req)
	}
	if _, demote := req.(*wire.Demote); demote {
		return c.lead(ctx, c.id, req)
	}
	switch who {
	case wire.Pinning:
		return c.serveMember(ctx, req)
	case wire.Operator:
		return c.lead(ctx, c.id, req)
	}
	switch req := req.(type) {
	case *wire.Hello:
		reply := c.hello(req)
		if c.group != nil && c.isPinning(c.id) && !reply.Leading {
			reply.LastCommit = c.group.LastCommit()
		}
		return reply, nil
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
			c.reign, c.session = r, r.service.Open(wire.Binding{Node: string(c.instance.id), Client: string(c.id)})
		}
		stale := c.turnedAway || c.reign != r || c.rival() != ""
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
func (n *instance) serveMember(ctx context.Context, req wire.Request) (wire.Reply, error) {
	switch req := req.(type) {
	case *wire.Probe:
		if req.Epoch > n.view.Load().Epoch {
			n.polling.Ring()
		}
		if n.holder.Follows(req.Epoch) != nil {
			return &wire.ProbeReply{Addrs: n.addrs(), Free: -1, Full: true, Problems: []string{otherSideProblem}}, nil
		}
		n.contact.probed(req.Applied, n.applied())
		return new(n.report()), nil
	case *wire.Erase:
		if n.group == nil {
			return nil, fault.Failed.Errorf("its state is damaged, and is yet to be rebuilt")
		}
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		return &wire.Done{}, n.group.AwaitErasure(ctx, req.Applied)
	case *wire.Put:
		// On a slow link a probe waits behind blocks, which show as well that the leader is there.
		if n.holder.Follows(req.Epoch) == nil {
			n.contact.reached()
		}
	case *wire.Term:
		if n.group != nil {
			return &wire.TermReply{Term: n.group.Term()}, nil
		}
	}
	return n.holder.Serve(ctx, req)
}

func (n *instance) report() wire.ProbeReply {
	report := n.holder.Report()
	report.Addrs = n.addrs()
	report.Applied = n.applied()
	report.Format = record.Newest
	report.Clock = n.clock.Own()
	report.Problems, report.Warnings = split(n.concerns())
	return report
}

func (n *instance) applied() uint64 {
	if n.machine == nil {
		return 0
	}
	return n.machine.Applied()
}

func (n *instance) operate(ctx context.Context, req wire.Request) (wire.Reply, error) {
	if wire.OpOf(req).Who != wire.Operator {
		return nil, wire.Refuse(req)
	}
	if !n.crew.Enter() {
		return nil, errStopped
	}
	defer n.crew.Leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.crew.Context(), cancel)()
	if _, ok := req.(*wire.Status); ok {
		return n.status(ctx), nil
	}
	if !n.pinning {
		return nil, fault.Denied.Errorf("this is a storage peer: give the command on a pinning node")
	}
	return n.askLeader(ctx, leaderPatience, req)
}

func (n *instance) status(ctx context.Context) *wire.StatusReply {
	status := &wire.StatusReply{ID: n.id, Roster: *n.view.Load().Roster}
	if n.pinning {
		ctx, cancel := context.WithTimeout(ctx, statusLimit)
		defer cancel()
		if reply, err := n.askLeader(ctx, statusPatience, &wire.Status{}); err == nil {
			status.Roster, status.Survey = reply.(*wire.StatusReply).Roster, reply.(*wire.StatusReply).Survey
		}
	}
	status.Self = n.report()
	return status
}
