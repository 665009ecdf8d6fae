package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	pollEvery      = time.Second
	reserveEvery   = 10 * time.Minute
	leaderPatience = 10 * time.Second
)

// A reservation at a relay lasts as long as the connection that it was made on.
type reservation struct {
	conn network.Conn
	made time.Time
}

// adopt takes a later roster. It must come from a pinning node, since it says who those are.
func (n *instance) adopt(roster *wire.Roster) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !roster.AllNamed() || (n.self.Roster != nil && roster.Epoch <= n.self.Roster.Epoch) {
		return
	}
	wasPinning := n.self.Roster != nil && n.self.Roster.IsPinning(n.id)
	n.self.Roster = roster
	n.view.Store(holder.NewView(roster))
	removed := slices.Contains(roster.Removed, n.id)
	demoted := wasPinning && !roster.IsPinning(n.id)
	if err := n.saveRoster(removed || demoted); err != nil {
		n.log.Error("cannot store the roster: check the disk", "error", err)
	}
	n.heed(roster)
	switch {
	case removed:
		n.stop(ErrRemoved)
	case demoted:
		n.stop(restart{damage: n.damage})
	}
	for news := range n.audience {
		news.Ring()
	}
	n.polling.Ring()
}

// saveRoster leaves a full disk alone, unless the node's own standing has changed.
func (n *instance) saveRoster(must bool) error {
	switch {
	case n.damage != nil:
		return n.self.saveCopy(n.folder)
	case must || n.disk.Room(disk.StateDir, -disk.Reserve/2) == nil:
		return n.self.save(n.disk)
	}
	return nil
}

// heed tells the node's parts who the members are.
func (n *instance) heed(roster *wire.Roster) {
	n.host.Learn(roster)
	for _, id := range roster.Removed {
		n.dht.RoutingTable().RemovePeer(id)
		n.host.Peerstore().ClearAddrs(id)
	}
	clocks := clock.Members{Self: n.id}
	for _, member := range roster.Members {
		if member.Role != wire.RolePinning {
			clocks.Witnesses = append(clocks.Witnesses, member.ID)
			continue
		}
		n.host.AdmitRelay(member.ID)
		if member.Standing == wire.Active || member.ID == n.id {
			clocks.Voters = append(clocks.Voters, member.ID)
		}
	}
	n.clock.SetMembers(clocks)
}

// pollAll keeps the node in touch with every pinning node. Its own dials are
// what lets them reach it behind NAT.
func (n *instance) pollAll(context.Context) {
	if n.machine != nil {
		if roster, err := storedRoster(n.machine); err == nil {
			n.adopt(roster)
		}
	}
	view := n.view.Load()
	for _, id := range view.Pinning() {
		if id != n.id {
			n.crew.Single("poll "+string(id), func(ctx context.Context) { n.poll(ctx, id) })
		}
	}
	for _, id := range view.Dropped() {
		if n.pinning && n.connected(id) {
			n.crew.Single("poll "+string(id), func(ctx context.Context) { n.pollDropped(ctx, id) })
		}
	}
	if recovered := n.contact.recovered(); recovered != nil {
		n.crew.Single("follow", func(ctx context.Context) { n.followRecovery(ctx, recovered) })
	}
}

func (n *instance) poll(ctx context.Context, id peer.ID) {
	epoch := n.view.Load().Epoch
	asked := time.Now()
	answer, err := n.askMember(ctx, id, &wire.Hello{Epoch: epoch})
	if err != nil {
		n.locate(id)
		return
	}
	reply := answer.(*wire.HelloReply)
	roster := reply.Roster
	if roster != nil && wire.Generation(roster.Epoch) != wire.Generation(epoch) {
		if roster.Epoch > epoch && roster.AllNamed() && n.isPinning(id) {
			n.contact.sawRecovery(id, roster)
		}
		return
	}
	n.clock.Note(id, reply.Clock, asked)
	n.contact.answered(id, reply)
	if roster != nil && n.isPinning(id) {
		n.adopt(roster)
	}
	if !n.pinning {
		n.reserve(ctx, id)
	}
}

// reserve lets others reach this peer through a pinning node. Every storage peer
// does, so nobody needs to find out whether it is behind NAT.
func (n *instance) reserve(ctx context.Context, relay peer.ID) {
	n.mu.Lock()
	held := n.reserved[relay]
	n.mu.Unlock()
	conns := n.host.Network().ConnsToPeer(relay)
	if len(conns) == 0 || (slices.Contains(conns, held.conn) && time.Since(held.made) < reserveEvery) {
		return
	}
	n.host.Learn(n.view.Load().Roster) // addresses expire
	if _, err := circuit.Reserve(ctx, n.host, peer.AddrInfo{ID: relay}); err != nil {
		n.log.Debug("no reservation at a relay", "peer", relay, "error", err)
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.reserved[relay] = reservation{conns[0], time.Now()}
}

// hello adds the addresses that this node has learned since the leader last did.
func (n *instance) hello(req *wire.Hello) *wire.HelloReply {
	known := n.view.Load().Roster
	reply := &wire.HelloReply{
		Leading: n.leading() && n.rival() == "", Led: n.contact.led(), NoVote: n.pinning && !n.votes(),
		Clock: n.clock.Own(), Time: n.clock.Read().Now,
	}
	if req.Epoch == known.Epoch {
		return reply
	}
	if reply.Roster = known; reply.Leading {
		return reply
	}
	reply.Roster = new(*known)
	reply.Roster.Members = slices.Clone(known.Members)
	for i, member := range known.Members {
		if member.ID == n.id {
			reply.Roster.Members[i].Addrs = n.addrs()
		} else if member.Role == wire.RolePinning && n.connected(member.ID) {
			reply.Roster.Members[i].Addrs = swarm.Texts(n.host.Peerstore().Addrs(member.ID))
		}
	}
	return reply
}

func (n *instance) join(ctx context.Context) error {
	n.greetPeers()
	reply, err := n.askLeader(ctx, leaderPatience, &wire.Join{Invitation: n.token.Invitation, Addrs: n.addrs(), Format: record.Newest})
	if err != nil {
		return err
	}
	roster := &reply.(*wire.JoinReply).Roster
	n.adopt(roster)
	n.joined = true
	n.log.Info("joined a swarm", "members", len(roster.Members))
	return n.self.save(n.disk)
}

// askLeader tries the pinning nodes in turn, the last leader first.
func (n *instance) askLeader(ctx context.Context, patience time.Duration, req wire.Request) (wire.Reply, error) {
	wrongKey := map[peer.ID]bool{}
	for giveUp := time.Now().Add(patience); ; {
		last := n.contact.leader()
		if last == "" && n.token != nil {
			last = n.token.Swarm.Leader
		}
		pinning := slices.DeleteFunc(n.view.Load().Pinning(), n.contact.wentApart)
		if i := slices.Index(pinning, last); i > 0 {
			pinning[0], pinning[i] = last, pinning[0]
		}
		for _, id := range pinning {
			reply, err := n.askPinning(ctx, id, req)
			if errors.Is(err, swarm.ErrWrongKey) {
				wrongKey[id] = true
			}
			if !errors.Is(err, rpc.ErrNotLeader) && !errors.Is(err, rpc.ErrBroken) {
				return reply, err
			}
		}
		switch {
		case len(wrongKey) > 0 && len(wrongKey) == len(pinning):
			return nil, fault.Denied.Errorf("the pinning nodes do not share this swarm key: the token is probably for another swarm")
		case time.Now().After(giveUp):
			return nil, fault.Unreachable.Errorf("no leader answers: most of the swarm's pinning nodes must be running and within reach")
		case !chore.Sleep(ctx, pollEvery/5):
			return nil, ctx.Err()
		}
	}
}

func (n *instance) askPinning(ctx context.Context, id peer.ID, req wire.Request) (wire.Reply, error) {
	if id == n.id {
		return n.lead(ctx, id, req)
	}
	link, err := n.pool.Link(ctx, id)
	if err != nil {
		return nil, err
	}
	return link.Start(req)(ctx)
}
