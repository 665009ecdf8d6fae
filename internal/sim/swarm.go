package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// Config describes a swarm. Its zero value is one node.
type Config struct {
	Pinning, Storage int
	Link             Link          // of each node
	SocketBuffer     int           // of each node
	Node             daemon.Config // for its settings of replicas, repair and logging
}

// A Swarm is a network with nodes and clients on it. It is safe for concurrent use.
type Swarm struct {
	config  Config
	net     *network
	closing sync.WaitGroup // programs that crashed, and have yet to notice

	mu      sync.Mutex
	nodes   []*Node
	clients []*Client
	sides   int
}

// Start founds a swarm and lets its other nodes join.
func Start(ctx context.Context, config Config) (*Swarm, error) {
	s := &Swarm{config: config, net: newNetwork()}
	for i := range max(config.Pinning, 1) + config.Storage {
		role := wire.RolePinning
		if i >= max(config.Pinning, 1) {
			role = wire.RoleStorage
		}
		if _, err := s.Add(ctx, role); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// Add starts one more node.
func (s *Swarm) Add(ctx context.Context, role wire.Role) (*Node, error) {
	n := &Node{Machine: s.net.newMachine(s.config.Link), Role: role, swarm: s, disk: vfs.NewCrashableMem()}
	n.SetSocketBuffer(s.config.SocketBuffer)
	if len(s.Nodes()) > 0 {
		var err error
		if n.token, err = s.Invite(ctx, role); err != nil {
			return nil, err
		}
	}
	if err := n.Restart(ctx); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nodes = append(s.nodes, n)
	return n, nil
}

// Replace crashes a node for good and has it removed, and starts a new one in its role.
func (s *Swarm) Replace(ctx context.Context, n *Node) (*Node, error) {
	n.Crash()
	if _, err := Operate(ctx, s, &wire.Remove{Peer: n.ID()}); err != nil {
		return nil, err
	}
	s.forget(n)
	return s.Add(ctx, n.Role)
}

// Remove drains a node, waits until it is no member, and stops it. It gives up after ten minutes.
func (s *Swarm) Remove(ctx context.Context, n *Node) error {
	if _, err := Operate(ctx, s, &wire.Remove{Peer: n.ID()}); err != nil {
		return err
	}
	for giveUp := time.Now().Add(10 * time.Minute); time.Now().Before(giveUp) && chore.Sleep(ctx, time.Second); {
		if status, err := Operate(ctx, s, &wire.Status{}); err == nil && slices.Contains(status.Roster.Removed, n.ID()) {
			s.forget(n)
			return n.Stop()
		}
	}
	return cmp.Or(ctx.Err(), fault.Failed.Errorf("the simulated node is not drained"))
}

func (s *Swarm) forget(n *Node) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nodes = slices.DeleteFunc(s.nodes, func(other *Node) bool { return other == n })
}

// Nodes returns the nodes in the order that they joined, stopped ones too.
func (s *Swarm) Nodes() []*Node {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.nodes)
}

// Leader waits some seconds for one running node, and no other, to lead.
func (s *Swarm) Leader(ctx context.Context) (*Node, error) {
	for giveUp := time.Now().Add(10 * time.Second); time.Now().Before(giveUp); chore.Sleep(ctx, 20*time.Millisecond) {
		leaders := slices.DeleteFunc(s.Nodes(), func(n *Node) bool {
			d := n.Daemon()
			return d == nil || !d.Leading()
		})
		if len(leaders) == 1 {
			return leaders[0], nil
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	return nil, fault.Unreachable.Errorf("the simulated swarm has no leader")
}

// Operate gives an operator's request to the leader.
func Operate[R wire.Reply](ctx context.Context, s *Swarm, req wire.Asks[R]) (typed R, err error) {
	leader, err := s.Leader(ctx)
	if err != nil {
		return typed, err
	}
	d := leader.Daemon()
	if d == nil {
		return Operate(ctx, s, req)
	}
	reply, err := d.Operate(ctx, req)
	typed, _ = reply.(R)
	return typed, err
}

// Invite returns a token.
func (s *Swarm) Invite(ctx context.Context, role wire.Role) (string, error) {
	reply, err := Operate(ctx, s, &wire.Invite{Role: role, For: 24 * time.Hour})
	if err != nil {
		return "", err
	}
	return reply.Token, nil
}

// Settle waits until every block is on all of its holders and nowhere else.
// It gives up after ten minutes in which nothing moved.
func (s *Swarm) Settle(ctx context.Context) error {
	var last string
	seemedSettled := false
	for moved := time.Now(); time.Since(moved) < 10*time.Minute; chore.Sleep(ctx, time.Second) {
		status, err := Operate(ctx, s, &wire.Status{})
		if err != nil {
			return err
		}
		survey := status.Survey
		if survey == nil {
			continue
		}
		copies := int64(0)
		for _, member := range survey.Reached {
			copies += member.Blocks
		}
		// A survey's counts are not of one moment. While blocks move they can add up by chance, so it takes two in a row.
		addsUp := survey.UnderReplicated == 0 && copies == survey.Blocks*int64(status.Roster.Placement().Replicas())
		if addsUp && seemedSettled {
			return nil
		}
		seemedSettled = addsUp
		if now := fmt.Sprintf("%d blocks have %d copies, and %d lack one", survey.Blocks, copies, survey.UnderReplicated); now != last {
			last = now
			moved = time.Now()
		}
	}
	return fault.Failed.Errorf("the simulated swarm does not settle: %s", last)
}

// Partition cuts some machines off from all others, though not from each other.
func (s *Swarm) Partition(machines ...*Machine) {
	s.net.change(func() {
		s.sides++
		for _, m := range machines {
			m.side = s.sides
		}
	})
}

// Heal ends all partitions.
func (s *Swarm) Heal() {
	s.net.change(func() {
		for _, m := range s.net.machines {
			m.side = 0
		}
	})
}

// Close stops all nodes, and closes the connections that clients left open.
func (s *Swarm) Close() error {
	s.mu.Lock()
	clients := s.clients
	s.mu.Unlock()
	var err error
	for _, c := range clients {
		for _, conn := range c.connections() {
			err = errors.Join(err, conn.Close())
		}
	}
	for _, n := range s.Nodes() {
		n.powerOff()
		s.bury(n.running.Swap(nil))
	}
	s.closing.Wait()
	s.net.pumps.Wait()
	return err
}

func (s *Swarm) bury(d *daemon.Daemon) {
	if d != nil {
		s.closing.Go(func() { _ = d.Close() }) // its disk is a lost copy
	}
}

func (s *Swarm) logger(m *Machine) *slog.Logger {
	if s.config.Node.Log == nil {
		return nil
	}
	return s.config.Node.Log.With("at", m.Addr())
}
