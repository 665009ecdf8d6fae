package swarm_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/zdb/zdb/internal/swarm"
)

// deadNetwork counts dials, and completes none.
type deadNetwork struct {
	swarm.Network
	dials atomic.Int64
}

func (n *deadNetwork) Dial(context.Context, ma.Multiaddr) (manet.Conn, error) {
	n.dials.Add(1)
	return nil, errors.New("no route")
}

// Another member may still pass on a removed peer's address.
func TestABarredPeerIsNotDialledThoughItsAddressIsKnown(t *testing.T) {
	var keys [2]crypto.PrivKey
	for i := range keys {
		keys[i], _, _ = crypto.GenerateEd25519Key(nil)
	}
	other, err := peer.IDFromPrivateKey(keys[1])
	if err != nil {
		t.Fatal(err)
	}
	for _, allowed := range []bool{true, false} {
		network := &deadNetwork{}
		host, err := swarm.NewNode(swarm.NodeConfig{Key: swarm.NewKey(), Identity: keys[0], Network: network, MayDial: func(peer.ID) bool { return allowed }})
		if err != nil {
			t.Fatal(err)
		}
		err = host.Connect(t.Context(), peer.AddrInfo{ID: other, Addrs: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")}})
		if dialled := network.dials.Load() > 0; err == nil || dialled != allowed {
			t.Errorf("allowed: %v, dialled: %v, error: %v", allowed, dialled, err)
		}
		if err := host.Close(); err != nil {
			t.Error(err)
		}
	}
}
