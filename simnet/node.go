package simnet

import (
	"context"
	"iter"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/sim"
)

// A Node is a machine on which a node runs, or has run.
type Node struct {
	Machine
	sim *sim.Node

	mu      sync.Mutex
	conduct conduct
}

// Crash stops the node at once, and loses the writes that it had not synced.
// Its peers see their connections break, unless it was isolated first.
func (n *Node) Crash() { n.sim.Crash() }

// Restart starts a node again that has crashed.
func (n *Node) Restart(ctx context.Context) error { return n.sim.Restart(ctx) }

// Blocks returns the blocks that a running node holds.
func (n *Node) Blocks() iter.Seq2[blocks.Block, error] {
	if d := n.sim.Daemon(); d != nil {
		return d.Depot().All()
	}
	return func(yield func(blocks.Block, error) bool) {
		yield(nil, fault.Unreachable.Errorf("the node is not running"))
	}
}
