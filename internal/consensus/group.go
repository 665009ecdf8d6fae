// Package consensus replicates the state of pinning nodes with hashicorp/raft
// over libp2p streams. A lone pinning node is a group of one, so that it can
// grow while it serves.
package consensus

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/gostream"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
)

// DefaultTimeout is how long a follower waits for its leader. A dead leader is
// replaced within about four of these.
const DefaultTimeout = 500 * time.Millisecond

const trailingEntries = 1024

// Config is what a Group is made of.
type Config struct {
	Disk    *disk.Disk
	Machine *state.Machine
	Host    *swarm.Host
	Lanes   *swarm.Lanes
	Clock   *clock.Clock
	Log     *slog.Logger
	Timeout time.Duration
	Founder bool // start a group of one, if the folder has none

	Admit   func(peer.ID) bool                             // whether a peer is a pinning node
	AskTerm func(context.Context, peer.ID) (uint64, error) // for another pinning node's [Group.Term]
	Failed  func(error)                                    // the node can no longer take part
}

// A Group is one pinning node's part in the agreement.
type Group struct {
	Config
	breaker
	store     *store
	transport *transport
	crew      *chore.Crew
	erasing   chore.Turnstile

	// readers keeps Raft's reads away from a disk that is closed, where Pebble would panic.
	// A leader reads its oldest entry every ten seconds, for a metric. Raft's shutdown
	// does not wait for the goroutine that does so, and it can read once more afterwards.
	readers *chore.Crew

	started chan struct{} // closed once raft is set
	raft    *raft.Raft
}

func settings(self peer.ID, timeout time.Duration, log *slog.Logger) *raft.Config {
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(self.String())
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = timeout, timeout, timeout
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
	g := &Group{
		Config:  config,
		crew:    chore.NewCrew(),
		erasing: chore.NewTurnstile(),
		readers: chore.NewCrew(),
		started: make(chan struct{}),
	}
	g.report = config.Failed
	if g.store, err = openStore(g.Disk, g.Machine); err != nil {
		return nil, err
	}
	if err := g.store.verifyLog(); err != nil {
		return nil, err
	}
	listener, err := gostream.Listen(g.Host, protocolID)
	if err != nil {
		return nil, err
	}
	conf := settings(g.Host.ID(), g.Timeout, g.Log)
	g.transport = newTransport(g, streams{listener, g}, conf)
	if err := g.startRaft(conf); err != nil {
		return nil, errors.Join(err, g.transport.Close())
	}
	close(g.started)
	g.crew.Go(g.transport.receive)
	g.store.indebted.Ring() // A crash may have cut an erasure short.
	g.crew.Go(g.eraseWhenRung)
	g.crew.Go(g.trimWhenRung)
	if voters, _ := g.Servers(); len(voters) == 1 {
		// A shorter timeout starts the election now. Alone, there is nobody to wait for.
		shorter := g.raft.ReloadableConfig()
		shorter.HeartbeatTimeout--
		if err := g.raft.ReloadConfig(shorter); err != nil {
			return nil, errors.Join(err, g.Close())
		}
	}
	return g, nil
}

func (g *Group) startRaft(conf *raft.Config) (err error) {
	if g.Founder {
		err := raft.BootstrapCluster(conf, g.store, g.store, g.store, g.transport, alone(g.Host.ID()))
		if err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
			return err
		}
	}
	conf.HeartbeatTimeout++ // so that Start can shorten it
	conf.ElectionTimeout++
	// There is no cache in front of the log, since snapshots and erasure cut it behind Raft's back.
	stored := failStop{g.store, g}
	g.raft, err = raft.NewRaft(conf, &fsm{g.store, &g.breaker}, stored, stored, g.store, g.transport)
	return err
}

// unfit says why this node may no longer speak in its group, if so.
func (g *Group) unfit() error { return cmp.Or(g.failure(), g.Disk.Failure(), g.crew.Context().Err()) }

// Hung fails while a write to Raft's log does not return.
func (g *Group) Hung() error { return g.store.stalled() }

// LastContact returns when this node last heard from its leader through Raft.
func (g *Group) LastContact() time.Time {
	if g.raft.State() == raft.Leader {
		return time.Now()
	}
	return g.raft.LastContact()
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

// Close follows the end of any [Term]. Raft leaves calls unanswered that are under
// way when it stops, so the node first falls silent, and waits until a leader has
// stepped down and failed them.
func (g *Group) Close() error {
	g.crew.Stop()
	defer g.readers.Stop()
	return errors.Join(g.transport.Close(), g.raft.Shutdown().Error())
}
