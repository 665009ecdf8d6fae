package daemon

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/wire"
)

// A recovery forks the swarm's history, and its operator may have been wrong that
// the other pinning nodes are gone. So a member follows the recovered node only
// when its own side cannot go on: it has heard from no leader, nor from most of
// its pinning nodes. Even then a pinning node keeps its state if that has commits
// which the recovered node lacks, since the rest of its majority may be about to
// start. It lends its blocks meanwhile, as it does to anyone.
//
// The recovered node, for its part, turns users away while a node that it dropped
// leads, so that the two histories do not both grow.

// followRecovery moves the node to a recovered roster, if it is time to.
func (n *instance) followRecovery(ctx context.Context, recovered *wire.Roster) {
	if time.Since(n.started) < heardFor || n.sideWorks() || n.isAheadOf(recovered) {
		return
	}
	n.host.Learn(recovered)
	if slices.Contains(recovered.Dropped(), n.id) {
		if recovered = n.rejoin(ctx, recovered); recovered == nil {
			return
		}
	}
	n.log.Warn("most pinning nodes are gone, so this node follows the one that was recovered, as a storage peer")
	n.adopt(recovered)
	n.contact.followed()
}

func (n *instance) sideWorks() bool {
	voters := n.contact.votersHeard()
	if n.group != nil {
		voters++
	}
	return n.leading() || n.contact.led() || voters > len(n.view.Load().Pinning())/2
}

// isAheadOf reports whether this node has commits that a recovered one may lack.
func (n *instance) isAheadOf(recovered *wire.Roster) bool {
	at := recovered.Recovery
	if n.machine == nil || at == nil {
		return false
	}
	end, err := consensus.End(n.disk, n.machine)
	return err != nil || n.machine.Applied() > at.Index || end.Term > at.Term
}

// rejoin returns a roster that has this node as a storage peer, or nil if no leader answers.
func (n *instance) rejoin(ctx context.Context, recovered *wire.Roster) *wire.Roster {
	for _, id := range recovered.Pinning() {
		if reply, err := rpc.Ask(ctx, n.pool, id, &wire.Join{Addrs: n.addrs()}); err == nil {
			return &reply.Roster
		}
	}
	return nil
}

// pollDropped asks a node that the last recovery dropped whether it leads.
func (n *instance) pollDropped(ctx context.Context, id peer.ID) {
	if reply, err := rpc.Ask(ctx, n.pool, id, &wire.Hello{}); err == nil && reply.Leading {
		n.contact.sawRival(id)
	}
}
