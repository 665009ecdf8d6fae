package simnet

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

func (n *Node) ID() peer.ID  { return n.sim.ID() }
func (n *Node) Addr() string { return n.sim.Addr() }

// Status is what `zdbnode status` gets from the leader.
func (s *Swarm) Status(ctx context.Context) (*wire.StatusReply, error) {
	return sim.Operate(ctx, s.sim, &wire.Status{})
}

func (n *Node) Leading() bool {
	d := n.sim.Daemon()
	return d != nil && d.Leading()
}

// Applied returns how far the node is in Raft's log.
func (n *Node) Applied() uint64 {
	if d := n.sim.Daemon(); d != nil {
		return d.Applied()
	}
	return 0
}

// Reaches reports whether no partition lies between two nodes.
func (n *Node) Reaches(other *Node) bool { return n.sim.Reaches(other.sim.Machine) }

// RottenBlocks reads all that the node holds.
func (n *Node) RottenBlocks() (rotten int) {
	d := n.sim.Daemon()
	for block, err := range d.Blocks() {
		if err != nil {
			return rotten + 1
		}
		if size, _ := d.Depot().Size(block.ID()); size == 0 {
			rotten++
		}
	}
	return rotten
}
