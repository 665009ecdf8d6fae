// Package node runs a member of a zdb swarm.
//
// A node keeps sealed blocks and signed records. It never holds plaintext or a
// user's key. [Start] founds a swarm or joins one, and an [Operator] invites
// users and further nodes, reports on the swarm, and removes members.
//
// Errors match those of package zdb, such as its ErrDenied, with [errors.Is].
package node

import (
	"context"
	"crypto/x509"
	"iter"
	"log/slog"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/daemon"
)

// ErrRemoved is why a node stops, or does not start, once it is no longer a member.
var ErrRemoved = daemon.ErrRemoved

// Config describes a node. Only Dir is needed.
type Config struct {
	// Dir is the node's folder. A new one founds a swarm, unless Join is set.
	Dir string
	// Listen has TCP multiaddrs, by default loopback. Port 0 picks a free port,
	// and the same one again on later runs.
	Listen []string
	// Announce, if set, has the only addresses that others learn.
	Announce []string
	// Peers has TCP multiaddrs of other members, for when none is where this node
	// last knew it. One member that all can reach is enough.
	Peers []string
	// Join is a token for a storage peer or a pinning node. Later runs do not need it.
	Join string

	// Replicas is the number of copies of each block, 3 in a new swarm. If set,
	// it becomes the swarm's number whenever this node leads.
	Replicas int
	// RepairAfter is how long a member may be silent, while this node leads,
	// before its blocks are copied elsewhere. The default is a minute.
	RepairAfter time.Duration
	// RepairRate limits the bytes a second that repair and scrub take on this
	// node. The default is 32 MB.
	RepairRate int64
	// ScrubEvery is the pause between readings of all blocks, by default a week.
	ScrubEvery time.Duration
	// ElectionTimeout is how long a pinning node waits for the leader before it
	// calls an election, from 100 ms to 30 s. The default, 500 ms, suits round trips
	// of up to 150 ms between pinning nodes. Give them all the same.
	ElectionTimeout time.Duration

	// Authorities, if set, must have issued a certificate to each new user. Give
	// every pinning node the same.
	Authorities *x509.CertPool
	// Logger is silent if nil.
	Logger *slog.Logger
}

// A Node is a running member of a swarm. It is safe for concurrent use.
type Node struct {
	Operator
	daemon *daemon.Daemon
}

// Start returns once the node serves. It runs until [Node.Close], whatever becomes of ctx.
func Start(ctx context.Context, config Config) (*Node, error) {
	d, err := daemon.Start(ctx, daemon.Config{
		Dir: config.Dir, Listen: config.Listen, Announce: config.Announce, Join: config.Join, Replicas: config.Replicas,
		RepairAfter: config.RepairAfter, RepairRate: config.RepairRate, ScrubEvery: config.ScrubEvery,
		Peers: config.Peers, ElectionTimeout: config.ElectionTimeout, Authorities: config.Authorities, Log: config.Logger,
	})
	if err != nil {
		return nil, err
	}
	return &Node{Operator{d.Operate}, d}, nil
}

// Addr returns a multiaddr of the node, which ends in its peer id.
func (n *Node) Addr() string {
	addrs := append(n.daemon.Addrs(), "")
	return addrs[0] + "/p2p/" + n.daemon.ID().String()
}

// Blocks returns the blocks that the node holds. It must not be closed meanwhile.
func (n *Node) Blocks() iter.Seq2[blocks.Block, error] { return n.daemon.Blocks() }

// Wait returns nil when ctx ends, or else the reason why the node can no longer serve.
func (n *Node) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-n.daemon.Done():
		return n.daemon.Err()
	}
}

// Close stops the node. A leader first passes the lead on.
func (n *Node) Close() error { return n.daemon.Close() }

// Recover is for a swarm that has lost most of its pinning nodes for good. It
// makes the stopped pinning node in dir the only one, and returns the peer ids
// of those that it drops. Commits that had not reached this node are lost.
//
// It asks the other members first, and is denied if the swarm has a leader or
// could elect one. Those that it cannot reach may be running all the same.
func Recover(ctx context.Context, dir string) ([]string, error) {
	dropped, err := daemon.Recover(ctx, daemon.Recovery{Dir: dir})
	ids := make([]string, len(dropped))
	for i, id := range dropped {
		ids[i] = id.String()
	}
	return ids, err
}

// Healthy reports whether the node can do all of its job.
func (n *Node) Healthy() bool { return len(n.Problems()) == 0 }

// Problems says why the node is not healthy, and what to do. Unlike
// [Operator.Status], it asks no other node.
func (n *Node) Problems() []string { return n.daemon.Problems() }
