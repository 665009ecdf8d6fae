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

// Stop shuts the node down cleanly.
func (n *Node) Stop() error { return n.sim.Stop() }

// Problems says why the node cannot do all of its job, as its health check would.
func (n *Node) Problems() []string { return n.sim.Problems() }

// Restart starts a node again that has crashed, or has stopped, as it does when a write fails.
func (n *Node) Restart(ctx context.Context) error { return n.sim.Restart(ctx) }

// Blocks returns the blocks that a running node holds.
func (n *Node) Blocks() iter.Seq2[blocks.Block, error] {
	if d := n.sim.Daemon(); d != nil {
		return d.Blocks()
	}
	return func(yield func(blocks.Block, error) bool) {
		yield(nil, fault.Unreachable.Errorf("the node is not running"))
	}
}
