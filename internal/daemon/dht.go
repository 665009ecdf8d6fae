package daemon

import (
	"context"
	"math/rand/v2"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/zdb/zdb/internal/chore"
)

const (
	locateFor = 3 * time.Second
	guides    = 4 // members dialled to get into the DHT
)

// startDHT lets members alone into the DHT. A peer in it names the addresses that
// a search dials next, and every user has the swarm key.
func (n *instance) startDHT() (err error) {
	n.dht, err = dht.New(membersHost{n.host, n.isMember},
		dht.Mode(dht.ModeServer), dht.ProtocolPrefix("/zdb"), dht.DisableValues(), dht.DisableProviders(),
		dht.RoutingTableFilter(func(_ any, id peer.ID) bool { return n.isMember(id) }),
		dht.QueryFilter(func(_ any, found peer.AddrInfo) bool { return n.isMember(found.ID) }))
	if err == nil {
		n.onClose(n.dht.Close)
	}
	return err
}

// membersHost serves its protocols to members alone.
type membersHost struct {
	host.Host
	isMember func(peer.ID) bool
}

func (h membersHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(stream network.Stream) {
		if h.isMember(stream.Conn().RemotePeer()) {
			handle(stream)
		} else {
			_ = stream.Reset()
		}
	})
}

// mayDial admits members, and the pinning nodes that went on after a recovery.
func (n *instance) mayDial(id peer.ID) bool {
	recovered := n.contact.recovered()
	return n.isMember(id) || (recovered != nil && recovered.IsPinning(id))
}

// locate looks for a member, in case its address has changed.
func (n *instance) locate(id peer.ID) {
	n.greetPeers()
	n.crew.Single("locate "+string(id), func(ctx context.Context) {
		view := n.view.Load()
		n.host.Learn(view.Roster)
		ctx, cancel := context.WithTimeout(ctx, locateFor)
		defer cancel()
		if n.dht.RoutingTable().Size() < guides {
			for _, i := range rand.Perm(len(view.Members))[:min(guides, len(view.Members))] {
				if other := view.Members[i].ID; other != n.id {
					n.pool.Ready(other)
				}
			}
		}
		// The DHT passed over those that connected before they were known as members.
		for _, member := range view.Members {
			if n.connected(member.ID) {
				_, _ = n.dht.RoutingTable().TryAddPeer(member.ID, true, false)
			}
		}
		if found, err := n.dht.FindPeer(ctx, id); err == nil {
			n.host.Peerstore().AddAddrs(id, found.Addrs, peerstore.TempAddrTTL)
		}
		<-ctx.Done() // paces the look-ups
	})
}

func (n *instance) connected(id peer.ID) bool {
	return n.host.Network().Connectedness(id) == network.Connected
}

// greetPeers connects to the members at the addresses that the operator gave.
func (n *instance) greetPeers() {
	for _, addr := range n.peers {
		n.crew.Single("greet "+addr.String(), func(ctx context.Context) {
			pause := locateFor
			switch id, err := n.host.Identify(ctx, addr); {
			case err != nil:
				n.log.Debug("nobody answers at a peer's address", "address", addr, "error", err)
				pause = pollEvery
			case id == n.id:
				pause = time.Hour
			case n.isMember(id):
				n.host.Peerstore().AddAddr(id, addr, peerstore.AddressTTL)
				_, _ = n.pool.Link(ctx, id) // If it fails, the next search greets again.
			default:
				n.log.Warn("the node at an address in --peer is no member that this one knows: give another", "address", addr, "peer", id)
				pause = time.Minute
			}
			chore.Sleep(ctx, pause)
		})
	}
}
