package daemon

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	pollEvery      = time.Second
	locateFor      = 3 * time.Second
	reserveEvery   = 10 * time.Minute
	leaderPatience = 10 * time.Second
	healthyFor     = 5 * time.Second // after the leader's last answer
	guides         = 4               // members dialled to get into the DHT
)

// A reservation at a relay lasts as long as the connection that it was made on.
type reservation struct {
	conn network.Conn
	made time.Time
}

// adopt takes a later roster. It must come from a pinning node, since it says who those are.
func (d *Daemon) adopt(roster *wire.Roster) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !roster.AllNamed() || (d.self.Roster != nil && roster.Epoch <= d.self.Roster.Epoch) {
		return
	}
	d.self.Roster = roster
	if d.disk.Room(0) == nil {
		if err := d.self.save(d.disk); err != nil {
			d.log.Error("cannot store the roster", "error", err)
		}
	}
	d.view.Store(holder.NewView(roster))
	d.host.Learn(roster)
	for _, id := range roster.Removed {
		d.dht.RoutingTable().RemovePeer(id)
		d.host.Peerstore().ClearAddrs(id)
	}
	if slices.Contains(roster.Removed, d.ID()) {
		d.stop(ErrRemoved)
	}
	for news := range d.audience {
		news.Ring()
	}
	d.polling.Ring()
}

// pollAll keeps the node in touch with every pinning node. Its own dials are
// what lets them reach it behind NAT.
func (d *Daemon) pollAll(context.Context) {
	if d.machine != nil {
		if roster, err := storedRoster(d.machine); err == nil {
			d.adopt(roster)
		}
	}
	for _, id := range d.view.Load().Pinning() {
		if id != d.ID() {
			d.crew.Single("poll "+string(id), func(ctx context.Context) { d.poll(ctx, id) })
		}
	}
}

func (d *Daemon) poll(ctx context.Context, id peer.ID) {
	reply, err := rpc.Ask(ctx, d.pool, id, &wire.Hello{Epoch: d.view.Load().Epoch})
	if err != nil {
		d.locate(id)
		return
	}
	if reply.Leading {
		d.mu.Lock()
		d.leader, d.ledAt = id, time.Now()
		d.mu.Unlock()
	}
	if reply.Roster != nil && d.view.Load().IsPinning(id) {
		d.adopt(reply.Roster)
	}
	if d.machine == nil {
		d.reserve(ctx, id)
	}
}

// reserve lets others reach this peer through a pinning node. Every storage peer
// does, so nobody needs to find out whether it is behind NAT.
func (d *Daemon) reserve(ctx context.Context, relay peer.ID) {
	d.mu.Lock()
	held := d.reserved[relay]
	d.mu.Unlock()
	conns := d.host.Network().ConnsToPeer(relay)
	if len(conns) == 0 || (slices.Contains(conns, held.conn) && time.Since(held.made) < reserveEvery) {
		return
	}
	d.host.Learn(d.view.Load().Roster) // addresses expire
	if _, err := circuit.Reserve(ctx, d.host, peer.AddrInfo{ID: relay}); err != nil {
		d.log.Debug("no reservation at a relay", "peer", relay, "error", err)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.reserved[relay] = reservation{conns[0], time.Now()}
}

// locate looks a member up in the DHT, in case its address has changed.
func (d *Daemon) locate(id peer.ID) {
	d.crew.Single("locate "+string(id), func(ctx context.Context) {
		view := d.view.Load()
		d.host.Learn(view.Roster)
		ctx, cancel := context.WithTimeout(ctx, locateFor)
		defer cancel()
		if d.dht.RoutingTable().Size() < guides {
			for _, i := range rand.Perm(len(view.Members))[:min(guides, len(view.Members))] {
				if other := view.Members[i].ID; other != d.ID() {
					d.pool.Ready(other)
				}
			}
		}
		if found, err := d.dht.FindPeer(ctx, id); err == nil {
			d.host.Peerstore().AddAddrs(id, found.Addrs, peerstore.TempAddrTTL)
		}
		<-ctx.Done() // paces the look-ups
	})
}

// hello adds the addresses that this node has learned since the leader last did.
func (d *Daemon) hello(req *wire.Hello) *wire.HelloReply {
	reply, known := &wire.HelloReply{Leading: d.Leading(), Clock: time.Now(), Time: time.Now()}, d.view.Load().Roster
	if req.Epoch == known.Epoch {
		return reply
	}
	if reply.Roster = known; reply.Leading {
		return reply
	}
	reply.Roster = new(*known)
	reply.Roster.Members = slices.Clone(known.Members)
	for i, member := range known.Members {
		if member.ID == d.ID() {
			reply.Roster.Members[i].Addrs = d.Addrs()
		} else if member.Role == wire.RolePinning && d.host.Network().Connectedness(member.ID) == network.Connected {
			reply.Roster.Members[i].Addrs = swarm.Texts(d.host.Peerstore().Addrs(member.ID))
		}
	}
	return reply
}

// Healthy reports whether the node leads, or has just heard from the leader.
func (d *Daemon) Healthy() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stopped.Err() == nil && (d.Leading() || time.Since(d.ledAt) < healthyFor)
}

func (d *Daemon) join(ctx context.Context, token *swarm.Token) error {
	d.leader = token.Swarm.Leader
	reply, err := d.askLeader(ctx, leaderPatience, &wire.Join{Invitation: token.Invitation, Addrs: d.Addrs()})
	if err != nil {
		return err
	}
	roster := &reply.(*wire.JoinReply).Roster
	d.adopt(roster)
	d.log.Info("joined a swarm", "members", len(roster.Members))
	return d.self.save(d.disk)
}

// askLeader tries the pinning nodes in turn, the last leader first.
func (d *Daemon) askLeader(ctx context.Context, patience time.Duration, req wire.Request) (wire.Reply, error) {
	wrongKey := map[peer.ID]bool{}
	for giveUp := time.Now().Add(patience); ; {
		d.mu.Lock()
		last := d.leader
		d.mu.Unlock()
		pinning := d.view.Load().Pinning()
		if i := slices.Index(pinning, last); i > 0 {
			pinning[0], pinning[i] = last, pinning[0]
		}
		for _, id := range pinning {
			reply, err := d.askPinning(ctx, id, req)
			if errors.Is(err, swarm.ErrWrongKey) {
				wrongKey[id] = true
			}
			if !errors.Is(err, rpc.ErrNotLeader) && !errors.Is(err, rpc.ErrBroken) {
				return reply, err
			}
		}
		switch {
		case len(wrongKey) == len(pinning):
			return nil, fault.Denied.Errorf("the pinning nodes do not share this swarm key: the token is probably for another swarm")
		case time.Now().After(giveUp):
			return nil, fault.Unreachable.Errorf("no leader answers: most of the swarm's pinning nodes must be running and within reach")
		case !chore.Sleep(ctx, pollEvery/5):
			return nil, ctx.Err()
		}
	}
}

func (d *Daemon) askPinning(ctx context.Context, id peer.ID, req wire.Request) (wire.Reply, error) {
	if id == d.ID() {
		return d.lead(ctx, id, req)
	}
	link, err := d.pool.Link(ctx, id)
	if err != nil {
		return nil, err
	}
	return link.Start(req)(ctx)
}
