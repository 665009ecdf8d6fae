package swarm

import (
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
)

// relayLimiter lets a relay open more streams than another peer may, since each
// connection that it carries arrives as one of its streams.
type relayLimiter struct {
	rcmgr.Limiter
	isRelay func(peer.ID) bool
}

func (l relayLimiter) GetPeerLimits(id peer.ID) rcmgr.Limit {
	usual := l.Limiter.GetPeerLimits(id)
	if l.isRelay != nil && l.isRelay(id) {
		return relayLimit{usual}
	}
	return usual
}

type relayLimit struct{ rcmgr.Limit }

func (l relayLimit) GetStreamLimit(direction network.Direction) int {
	if direction == network.DirInbound {
		return maxPeerStreams + MaxRelayed
	}
	return l.Limit.GetStreamLimit(direction)
}

// AdmitRelay raises the limits of a peer that connected before it was known to be a relay.
func (h *Host) AdmitRelay(id peer.ID) {
	// The view fails only if its function does.
	_ = h.swarm.ResourceManager().ViewPeer(id, func(scope network.PeerScope) error {
		if limited, ok := scope.(rcmgr.ResourceScopeLimiter); ok {
			if _, raised := limited.Limit().(relayLimit); !raised {
				limited.SetLimit(relayLimit{limited.Limit()})
			}
		}
		return nil
	})
}
