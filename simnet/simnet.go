// Package simnet simulates a zdb swarm, for tests of programs that use one.
//
// Nodes and clients are the real ones, with the real encryption and protocol,
// on links and disks in memory. Inside [testing/synctest] a slow link costs no
// real time.
//
//	swarm, err := simnet.Start(ctx, simnet.Config{})
//	defer swarm.Close()
//	client := swarm.NewClient(simnet.Link{Latency: 50 * time.Millisecond})
//	db, err := client.Init(ctx, t.TempDir())
//	defer db.Close()
package simnet

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

// A Link is one machine's line to the network. The zero value is a perfect one.
type Link struct {
	Latency   time.Duration // that it adds to each round trip
	Bandwidth int64         // bytes a second each way, or 0 for no limit
}

// Config describes a swarm. The zero value is one pinning node.
type Config struct {
	Pinning, Storage int
	Link             Link // of each node
	// SocketBuffer is how many bytes a node's socket queues before a write waits, or 0 for no limit.
	SocketBuffer int

	// These are as in package node.
	Replicas    int
	RepairAfter time.Duration
	ScrubEvery  time.Duration
	Logger      *slog.Logger
}

// A Swarm is a network with nodes and clients on it. It is safe for concurrent use.
type Swarm struct {
	sim *sim.Swarm

	mu    sync.Mutex
	nodes map[*sim.Node]*Node
}

// Start returns a swarm that serves.
func Start(ctx context.Context, config Config) (*Swarm, error) {
	s, err := sim.Start(ctx, sim.Config{
		Pinning: config.Pinning, Storage: config.Storage, Link: sim.Link(config.Link), SocketBuffer: config.SocketBuffer,
		Node: daemon.Config{Replicas: config.Replicas, RepairAfter: config.RepairAfter, ScrubEvery: config.ScrubEvery, Log: config.Logger},
	})
	if err != nil {
		return nil, err
	}
	return &Swarm{sim: s, nodes: map[*sim.Node]*Node{}}, nil
}

// Close stops all nodes and breaks all connections.
func (s *Swarm) Close() error { return s.sim.Close() }

// Nodes returns the nodes in the order that they joined. Start's pinning nodes come first.
func (s *Swarm) Nodes() []*Node {
	var nodes []*Node
	for _, n := range s.sim.Nodes() {
		nodes = append(nodes, s.wrap(n))
	}
	return nodes
}

// Leader waits for one running node, and no other, to lead.
func (s *Swarm) Leader(ctx context.Context) (*Node, error) {
	n, err := s.sim.Leader(ctx)
	return s.wrap(n), err
}

// AddStorage starts one more storage peer.
func (s *Swarm) AddStorage(ctx context.Context) (*Node, error) {
	n, err := s.sim.Add(ctx, wire.RoleStorage)
	return s.wrap(n), err
}

// AddPinning starts one more pinning node.
func (s *Swarm) AddPinning(ctx context.Context) (*Node, error) {
	n, err := s.sim.Add(ctx, wire.RolePinning)
	return s.wrap(n), err
}

// Remove drains a node, waits until it is no member, and stops it.
func (s *Swarm) Remove(ctx context.Context, leaving *Node) error {
	return s.sim.Remove(ctx, leaving.sim)
}

// Replace loses a node with its disk. As an operator would, it then removes the
// node and adds a new one in its role. For that the swarm must have a leader.
func (s *Swarm) Replace(ctx context.Context, lost *Node) (*Node, error) {
	n, err := s.sim.Replace(ctx, lost.sim)
	return s.wrap(n), err
}

func (s *Swarm) wrap(n *sim.Node) *Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n != nil && s.nodes[n] == nil {
		s.nodes[n] = &Node{Machine: Machine{n.Machine, s.sim}, sim: n}
		n.SetHook(s.nodes[n].hook)
	}
	return s.nodes[n]
}

// Invite returns a user's token, for [zdb.Join].
func (s *Swarm) Invite(ctx context.Context) (string, error) { return s.sim.Invite(ctx, wire.RoleUser) }

// Settle waits until repair has put every block where it belongs.
func (s *Swarm) Settle(ctx context.Context) error { return s.sim.Settle(ctx) }

// Partition cuts some machines off from all others, though not from each other.
// Nothing tells either side: what they send just waits.
func (s *Swarm) Partition(machines ...Machine) {
	var side []*sim.Machine
	for _, m := range machines {
		side = append(side, m.place)
	}
	s.sim.Partition(side...)
}

// Heal ends all partitions.
func (s *Swarm) Heal() { s.sim.Heal() }

// A Machine is a node's or a client's place on the network.
type Machine struct {
	place *sim.Machine
	swarm *sim.Swarm
}

// SetLink changes the machine's line.
func (m Machine) SetLink(link Link) { m.place.SetLink(sim.Link(link)) }

// SetClock puts the machine's clock ahead, or behind if offset is negative. Its timers are not affected.
func (m Machine) SetClock(offset time.Duration) { m.place.SetClock(offset) }

// Isolate puts the machine in a partition of its own, until [Swarm.Heal].
func (m Machine) Isolate() { m.swarm.Partition(m.place) }

// Disconnect breaks the machine's connections. It may make new ones.
func (m Machine) Disconnect() { m.place.Disconnect() }
