package sim

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/wire"
)

// Dir is a node's folder on its disk.
const Dir = "node"

// A Hook stands between a node and the requests that reach it over the network.
type Hook func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error)

// A Node is a machine with a disk, on which a node runs or has run.
type Node struct {
	*Machine
	Role wire.Role

	swarm   *Swarm
	drive   drive
	running atomic.Pointer[daemon.Daemon]
	hook    atomic.Pointer[Hook]

	mu    sync.Mutex
	id    peer.ID
	token string
	peers []string
	disk  *vfs.MemFS
}

// Daemon returns the running node, or nil.
func (n *Node) Daemon() *daemon.Daemon { return n.running.Load() }

// ID returns the node's peer id.
func (n *Node) ID() peer.ID {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.id
}

// Disk returns the node's disk.
func (n *Node) Disk() *vfs.MemFS {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.disk
}

// CopyDisk returns what is synced on the node's disk.
func (n *Node) CopyDisk() *vfs.MemFS { return n.Disk().CrashClone(vfs.CrashCloneCfg{}) }

// SetDisk gives a stopped node another disk.
func (n *Node) SetDisk(disk *vfs.MemFS) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.disk = disk
}

// SetHook replaces the node's hook, which outlasts restarts. It may be nil.
func (n *Node) SetHook(hook Hook) { n.hook.Store(&hook) }

// Crash stops the node at once, and loses what it had not synced.
func (n *Node) Crash() {
	n.powerOff()
	n.SetDisk(n.CopyDisk())
	n.swarm.bury(n.running.Swap(nil))
}

// Stop shuts the node down cleanly.
func (n *Node) Stop() error {
	if d := n.running.Swap(nil); d != nil {
		return d.Close()
	}
	return nil
}

// Move gives a stopped node a new address.
func (n *Node) Move() { n.net.change(n.takeAddress) }

// SetPeers gives the node's next start the addresses of other members.
func (n *Node) SetPeers(addrs ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.peers = addrs
}

// SetToken replaces the token of the node's next start.
func (n *Node) SetToken(token string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.token = token
}

// Problems says why the node cannot do all of its job.
func (n *Node) Problems() []string {
	if d := n.Daemon(); d != nil {
		return d.Problems()
	}
	return []string{"the node is not running"}
}

// Recover is [daemon.Recover] on the stopped node.
func (n *Node) Recover(ctx context.Context) ([]peer.ID, error) {
	return daemon.Recover(ctx, daemon.Recovery{Dir: Dir, FS: n.drive.mount(n.Disk()), Network: n.sockets()})
}

// Restart starts the node from its disk, unless it is running and has not given up.
func (n *Node) Restart(ctx context.Context) error {
	if d := n.Daemon(); d != nil && d.Err() == nil {
		return nil
	}
	if err := n.Stop(); err != nil {
		return err
	}
	config := n.swarm.config.Node
	config.Dir = Dir
	config.FS = n.drive.mount(n.Disk())
	config.Now = n.Now
	n.mu.Lock()
	config.Join = n.token
	config.Peers = n.peers
	n.mu.Unlock()
	config.Listen, config.Network = []string{n.Addr()}, n.sockets()
	config.Log, config.Intercept = n.swarm.logger(n.Machine), n.intercept
	d, err := daemon.Start(ctx, config)
	if err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.id = d.ID()
	n.running.Store(d)
	return nil
}

func (n *Node) intercept(addr ma.Multiaddr, next rpc.Handler) rpc.Handler {
	from := n.net.machineAt(addr)
	return func(ctx context.Context, req wire.Request) (reply wire.Reply, err error) {
		if hook := n.hook.Load(); hook != nil && *hook != nil {
			reply, err = (*hook)(ctx, req, next)
		} else {
			reply, err = next(ctx, req)
		}
		if appended, ok := reply.(*wire.AppendReply); ok && err == nil && appended.Accepted && n.swarm.loseAnswer(from) {
			from.Disconnect()
		}
		return reply, err
	}
}
