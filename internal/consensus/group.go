// Package consensus replicates the state of pinning nodes with hashicorp/raft
// over libp2p streams. A lone pinning node is a group of one, so that it can
// grow while it serves.
package consensus

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/gostream"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
)

const (
	protocolID = "/zdb/raft/1"

	// A dead leader is replaced within about four of these.
	heartbeatTimeout = 500 * time.Millisecond
	streamTimeout    = 10 * time.Second
	trailingEntries  = 1024
)

// Config is what a Group is made of.
type Config struct {
	Disk    *disk.Disk
	Machine *state.Machine
	Host    *swarm.Host
	Pool    *rpc.Pool
	Log     *slog.Logger
	Founder bool               // start a group of one, if the folder has none
	Admit   func(peer.ID) bool // whether a peer is a pinning node
	Failed  func(error)        // the state can no longer follow the log
}

// A Group is one pinning node's part in the agreement.
type Group struct {
	Config
	raft      *raft.Raft
	transport *raft.NetworkTransport
	crew      *chore.Crew
	erasing   chore.Turnstile
}

func settings(self peer.ID, log *slog.Logger) *raft.Config {
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(self.String())
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = heartbeatTimeout, heartbeatTimeout, heartbeatTimeout
	config.CommitTimeout = 200 * time.Millisecond
	config.BatchApplyCh = true // commands that wait together share a sync
	config.MaxAppendEntries = 32
	config.ShutdownOnRemove = false // it goes on serving blocks until it is drained
	config.TrailingLogs, config.SnapshotThreshold, config.SnapshotInterval = trailingEntries, trailingEntries, 5*time.Second
	config.NoSnapshotRestoreOnStart = true
	config.NoLegacyTelemetry = true
	level := hclog.Off
	if log.Enabled(context.Background(), slog.LevelDebug) {
		level = hclog.Info
	}
	config.Logger = hclog.New(&hclog.LoggerOptions{Level: level, Output: debugLog{log}, DisableTime: true})
	return config
}

type debugLog struct{ log *slog.Logger }

func (l debugLog) Write(line []byte) (int, error) {
	l.log.Debug("raft", "line", strings.TrimSpace(string(line)))
	return len(line), nil
}

func alone(self peer.ID) raft.Configuration {
	return raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(self.String()), Address: raft.ServerAddress(self.String())}}}
}

// Start takes the node's place in its group.
func Start(config Config) (_ *Group, err error) {
	g := &Group{Config: config, crew: chore.NewCrew(), erasing: chore.NewTurnstile()}
	stored, err := openStore(g.Disk, g.Machine)
	if err != nil {
		return nil, err
	}
	listener, err := gostream.Listen(g.Host, protocolID)
	if err != nil {
		return nil, err
	}
	conf := settings(g.Host.ID(), g.Log)
	g.transport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: streams{listener, g}, MaxPool: 3, Timeout: streamTimeout, Logger: conf.Logger,
		// No pipeline. Raft stops reading one after a refusal, and a send that is
		// under way then waits for good, and that follower with it.
		MaxRPCsInFlight: 1,
	})
	defer func() {
		if err != nil {
			err = errors.Join(err, g.transport.Close())
		}
	}()
	if g.Founder {
		if err := raft.BootstrapCluster(conf, stored, stored, stored, g.transport, alone(g.Host.ID())); err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
			return nil, err
		}
	}
	cached, err := raft.NewLogCache(64, stored)
	if err != nil {
		return nil, err
	}
	erased := chore.NewBell()
	conf.HeartbeatTimeout++ // taken off again below
	conf.ElectionTimeout++
	if g.raft, err = raft.NewRaft(conf, &fsm{machine: g.Machine, erased: erased.Ring, failed: g.Failed}, cached, stored, stored, g.transport); err != nil {
		return nil, err
	}
	g.crew.Go(func(ctx context.Context) { g.eraseWhenRung(ctx, erased) })
	g.crew.Go(func(ctx context.Context) { g.noteWhenRung(ctx, stored.sent) })
	if voters, _ := g.Servers(); len(voters) == 1 {
		// A shorter timeout starts the election now. Alone, there is nobody to wait for.
		g.reload(func(c *raft.ReloadableConfig) { c.HeartbeatTimeout-- })
	}
	return g, nil
}

func (g *Group) reload(change func(*raft.ReloadableConfig)) {
	config := g.raft.ReloadableConfig()
	change(&config)
	if err := g.raft.ReloadConfig(config); err != nil {
		g.Log.Error("cannot change Raft's settings", "error", err)
	}
}

// Leadership tells of each change in whether this node leads. Two may come as one.
func (g *Group) Leadership() <-chan bool { return g.raft.LeaderCh() }

// Term returns the latest term that this node has heard of.
func (g *Group) Term() uint64 { return g.raft.CurrentTerm() }

// Servers returns the nodes that vote, and those that only follow.
func (g *Group) Servers() (voters, learners []peer.ID) {
	for _, server := range g.raft.GetConfiguration().Configuration().Servers {
		switch id, err := peer.Decode(string(server.ID)); {
		case err != nil:
		case server.Suffrage == raft.Voter:
			voters = append(voters, id)
		default:
			learners = append(learners, id)
		}
	}
	return voters, learners
}

// noteWhenRung takes a new snapshot after one was sent. A follower refuses one
// that is older than its own, and the next try must not be.
func (g *Group) noteWhenRung(ctx context.Context, sent chore.Bell) {
	for sent.Heard(ctx) {
		if err := g.raft.Snapshot().Error(); err != nil {
			g.Log.Debug("no new snapshot", "error", err)
		}
	}
}

func (g *Group) eraseWhenRung(ctx context.Context, rung chore.Bell) {
	for rung.Heard(ctx) {
		for g.erase(ctx) != nil && chore.Sleep(ctx, time.Second) {
			g.Log.Debug("erasing pruned records from Raft's log is put off")
		}
	}
}

// erase gets pruned records out of Raft's log too, by cutting all of it.
func (g *Group) erase(ctx context.Context) error {
	if err := g.erasing.Enter(ctx); err != nil {
		return err
	}
	defer g.erasing.Leave()
	g.reload(func(c *raft.ReloadableConfig) { c.TrailingLogs = 0 })
	defer g.reload(func(c *raft.ReloadableConfig) { c.TrailingLogs = trailingEntries })
	if err := g.raft.Snapshot().Error(); err != nil {
		return err
	}
	return g.Machine.Erase(entryKey(0), entriesEnd)
}

// Close follows the end of any [Term], and of the host. Raft leaves calls
// unanswered that are under way when it stops.
func (g *Group) Close() error {
	g.crew.Stop()
	return errors.Join(g.transport.Close(), g.raft.Shutdown().Error())
}

// Recover makes a stopped node the only voter of its group, with every command
// in its log applied, and then applies one more.
func Recover(folder *disk.Disk, machine *state.Machine, self peer.ID, log *slog.Logger, last func() (state.Command, error)) error {
	stored, err := openStore(folder, machine)
	if err != nil {
		return err
	}
	_, unused := raft.NewInmemTransport("")
	machineOf := &fsm{machine: machine, erased: func() {}, failed: func(error) {}}
	if err := raft.RecoverCluster(settings(self, log), machineOf, stored, stored, stored, unused, alone(self)); err != nil {
		return err
	}
	// A leader's snapshot can hold more than its note says, and new commands must come after all of it.
	if note := *stored.snapshot; note.Index < machine.Applied() {
		note.Index = machine.Applied()
		if err := stored.note(&note, true); err != nil {
			return err
		}
	}
	// Nodes that join later start from a snapshot, so this need not be in the log.
	command, err := last()
	if err != nil {
		return err
	}
	outcomes, err := machine.Apply([]state.Entry{{Time: time.Now(), Command: command}}, pebble.Sync)
	if err != nil {
		return err
	}
	return outcomes[0].Refused
}

// streams gives Raft connections to pinning nodes, named by their peer ids.
type streams struct {
	net.Listener
	group *Group
}

func (s streams) Accept() (net.Conn, error) {
	for {
		conn, err := s.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if id, err := peer.Decode(conn.RemoteAddr().String()); err == nil && s.group.Admit(id) {
			return conn, nil
		}
		_ = conn.Close()
	}
}

func (s streams) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	id, err := peer.Decode(string(address))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(s.group.crew.Context(), timeout)
	defer cancel()
	if _, err := s.group.Host.Reach(ctx, id); err != nil {
		return nil, err
	}
	return gostream.Dial(ctx, s.group.Host, id, protocolID)
}
