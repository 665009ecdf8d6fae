package daemon

import (
	"cmp"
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
// The recovered node, for its part, watches for a dropped node with a leader. That is
// its rival, and goes into its roster. Until an operator removes the rival, the
// recovered node turns users away and nobody follows it, also at times when the
// other side has no leader. And it keeps the blocks that its ledger lacks for as
// long as any dropped node has neither joined again nor been removed.

// followRecovery moves the node to a recovered roster, if it is time to.
func (n *instance) followRecovery(ctx context.Context, recovered *wire.Roster) {
	if time.Since(n.started) < heardFor || n.sideWorks() || recovered.Rival() != "" || n.isAheadOf(recovered) || n.isUnknownTo(recovered) {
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
	if n.votes() {
		voters++
	}
	return n.leading() || n.contact.led() || voters > len(n.view.Load().Pinning())/2
}

// isAheadOf reports whether this node has commits that a recovered one may lack.
func (n *instance) isAheadOf(recovered *wire.Roster) bool {
	at := recovered.Recovery
	if n.group == nil || at == nil {
		return false
	}
	end, err := consensus.End(n.disk, n.machine)
	return err != nil || n.group.LastCommit() > at.Index || end.Term > at.Term
}

// isUnknownTo reports whether this node joined after a recovered one last heard of the roster.
func (n *instance) isUnknownTo(recovered *wire.Roster) bool {
	_, member := recovered.Member(n.id)
	// A recovery by an earlier zdb has the dropped nodes among those removed.
	return !member && !slices.Contains(slices.Concat(recovered.Dropped(), recovered.Removed), n.id)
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

// pollDropped asks a node that the last recovery dropped whether its side has a leader.
func (n *instance) pollDropped(ctx context.Context, id peer.ID) {
	reply, err := rpc.Ask(ctx, n.pool, id, &wire.Hello{})
	if err != nil || (!reply.Leading && !reply.Led) {
		return
	}
	if reply.Roster == nil || n.holder.Follows(reply.Roster.Epoch) == nil {
		return // It has just come over to this side.
	}
	n.contact.sawRival(id)
	if r := n.enterReign(); r != nil {
		defer r.crew.Leave()
		_ = r.steward.NoteRival(r.crew.Context(), id) // If it fails, the next poll tries again.
	}
}

// rival returns a node that the last recovery dropped and that has had a leader since, or "".
func (n *instance) rival() peer.ID { return cmp.Or(n.view.Load().Rival(), n.contact.rival()) }
