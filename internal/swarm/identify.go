package swarm

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"
	ma "github.com/multiformats/go-multiaddr"
)

// Identify returns the peer that answers at an address. libp2p dials only peers
// whose ids it is told, so this asks for a wrong one and reads the refusal.
func (h *Host) Identify(ctx context.Context, addr ma.Multiaddr) (peer.ID, error) {
	caller, err := NewClient(h.key, h.over)
	if err != nil {
		return "", err
	}
	defer func() { _ = caller.Close() }() // It has nothing to lose.
	caller.Peerstore().AddAddr(h.ID(), addr, peerstore.TempAddrTTL)
	_, err = caller.Reach(ctx, h.ID())
	var mismatch sec.ErrPeerIDMismatch
	if errors.As(err, &mismatch) {
		return mismatch.Actual, nil
	}
	return h.ID(), err
}
