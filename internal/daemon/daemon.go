// Package daemon puts a node together: its folder, its host, and the parts
// that its role calls for.
package daemon

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
)

// The settings that a zero in [Config] stands for.
const (
	DefaultListen      = "/ip4/127.0.0.1/tcp/0"
	DefaultReplicas    = 3
	DefaultRepairAfter = time.Minute
	DefaultRepairRate  = 32_000_000
	DefaultScrubEvery  = 7 * 24 * time.Hour
)

const maxReplicas = 9

// ErrRemoved is why a node stops that is no longer a member.
var ErrRemoved = fault.Denied.Errorf("this node was removed from its swarm: to join again, use an empty folder and a new token")

// Config describes a node. Package node explains the public fields.
type Config struct {
	Dir              string
	Listen, Announce []string
	Join             string
	Replicas         int
	RepairAfter      time.Duration
	RepairRate       int64
	ScrubEvery       time.Duration
	Authorities      *x509.CertPool
	Log              *slog.Logger

	// These are for simulations.
	FS        vfs.FS
	Network   swarm.Network
	Intercept func(from ma.Multiaddr, next rpc.Handler) rpc.Handler
}

// A Daemon is a running node.
type Daemon struct {
	config Config
	log    *slog.Logger
	key    swarm.Key

	disk    *disk.Disk
	depot   *depot.Depot
	host    *swarm.Host
	pool    *rpc.Pool
	door    *rpc.Door
	dht     *dht.IpfsDHT
	holder  *holder.Holder
	machine *state.Machine   // nil on a storage peer,
	group   *consensus.Group // and so is this

	crew    *chore.Crew
	serving chan struct{} // closed once all parts are there
	polling chore.Bell
	view    atomic.Pointer[holder.View]
	reign   atomic.Pointer[reign]
	closers []func() error
	closing sync.Once

	stopped context.Context
	stop    context.CancelCauseFunc

	mu       sync.Mutex
	self     identity
	leader   peer.ID
	ledAt    time.Time // when it last said so
	reserved map[peer.ID]reservation
	audience map[chore.Bell]bool // the streams to tell of a new roster
}

// Start returns once the node serves. It waits for ctx only until then.
func Start(ctx context.Context, config Config) (*Daemon, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	config.RepairAfter = cmp.Or(config.RepairAfter, DefaultRepairAfter)
	config.RepairRate = cmp.Or(config.RepairRate, DefaultRepairRate)
	config.ScrubEvery = cmp.Or(config.ScrubEvery, DefaultScrubEvery)
	if len(config.Listen) == 0 {
		config.Listen = []string{DefaultListen}
	}
	d := &Daemon{config: config, log: config.Log, crew: chore.NewCrew(), polling: chore.NewBell(), reserved: map[peer.ID]reservation{}}
	d.audience = map[chore.Bell]bool{}
	d.stopped, d.stop = context.WithCancelCause(context.Background())
	if err := d.start(ctx); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (c *Config) check() (token *swarm.Token, announce []ma.Multiaddr, err error) {
	switch {
	case c.Dir == "":
		return nil, nil, fault.Invalid.Errorf("a node needs a folder")
	case c.Replicas < 0 || c.Replicas > maxReplicas:
		return nil, nil, fault.Invalid.Errorf("the number of replicas must be from 1 to %d", maxReplicas)
	case c.RepairAfter < 0 || c.RepairRate < 0 || c.ScrubEvery < 0:
		return nil, nil, fault.Invalid.Errorf("the periods and the rate of repair cannot be negative")
	}
	for i, text := range slices.Concat(c.Announce, c.Listen) {
		addr, err := swarm.ParseAddr(text)
		if err != nil {
			return nil, nil, err
		}
		if i < len(c.Announce) {
			announce = append(announce, addr)
		}
	}
	if c.Join == "" {
		return nil, announce, nil
	}
	parsed, err := swarm.ParseToken(c.Join)
	return &parsed, announce, err
}

func (d *Daemon) start(ctx context.Context) error {
	token, announce, err := d.config.check()
	if err != nil {
		return err
	}
	if d.disk, err = disk.Open(ctx, d.config.FS, d.config.Dir, d.log); err != nil {
		return err
	}
	d.onClose(d.disk.Close)
	if d.depot, err = depot.Open(d.disk); err != nil {
		return err
	}
	identityKey, err := d.loadIdentity(token)
	if err != nil {
		return err
	}
	if err := d.startHost(identityKey, announce); err != nil {
		return err
	}
	if token != nil {
		d.host.Learn(&token.Swarm.Roster)
	}
	joining := d.self.Roster == nil
	if joining {
		if err := d.join(ctx, token); err != nil {
			return err
		}
	}
	d.holder = holder.Start(holder.Config{
		Disk: d.disk, Depot: d.depot, Host: d.host, Pool: d.pool, View: d.view.Load, Log: d.log,
		Rate: d.config.RepairRate, ScrubEvery: d.config.ScrubEvery,
	})
	d.onClose(d.holder.Close)
	if d.view.Load().IsPinning(d.ID()) {
		if err := d.startPinning(); err != nil {
			return err
		}
	}
	close(d.serving)
	d.crew.Repeat(pollEvery, d.polling, d.pollAll)
	if d.config.FS == nil {
		if err := d.listenControl(); err != nil {
			return err
		}
	}
	return d.awaitReady(ctx, joining)
}

func (d *Daemon) startHost(identityKey crypto.PrivKey, announce []ma.Multiaddr) (err error) {
	notRemoved := func(id peer.ID) bool { return !slices.Contains(d.view.Load().Removed, id) }
	d.host, err = swarm.NewNode(swarm.NodeConfig{Key: d.key, Identity: identityKey, Network: d.config.Network, Announce: announce, MayDial: notRemoved})
	if err != nil {
		return err
	}
	d.pool, d.door = rpc.NewPool(d.host), rpc.NewDoor()
	d.onClose(func() error {
		d.pool.Close()
		return nil
	})
	d.host.Learn(d.view.Load().Roster)
	d.serving = make(chan struct{})
	d.host.SetStreamHandler(rpc.Protocol, d.serveStream)
	d.dht, err = dht.New(d.host, dht.Mode(dht.ModeServer), dht.ProtocolPrefix("/zdb"), dht.DisableValues(), dht.DisableProviders(),
		dht.RoutingTableFilter(func(_ any, id peer.ID) bool { return notRemoved(id) }))
	if err != nil {
		return err
	}
	d.onClose(d.dht.Close)
	return d.listen()
}

// awaitReady waits until a lone pinning node leads, or a new one votes. Any
// other must not wait, since the nodes that it needs may be started after it.
func (d *Daemon) awaitReady(ctx context.Context, joining bool) error {
	for d.group != nil {
		voters, _ := d.group.Servers()
		votes := slices.Contains(voters, d.ID())
		if alone := votes && len(voters) == 1; (alone && d.reign.Load() != nil) || (!alone && (votes || !joining)) {
			break
		}
		if chore.Sleep(ctx, 5*time.Millisecond); ctx.Err() != nil || d.stopped.Err() != nil {
			return cmp.Or(ctx.Err(), d.Err())
		}
	}
	return nil
}

func (d *Daemon) onClose(closer func() error) { d.closers = append(d.closers, closer) }

// ID returns the node's peer id.
func (d *Daemon) ID() peer.ID { return d.host.ID() }

// Addrs returns the addresses that others learn.
func (d *Daemon) Addrs() []string { return swarm.Texts(d.host.Addrs()) }

// Depot returns the node's blocks.
func (d *Daemon) Depot() *depot.Depot { return d.depot }

// Leading reports whether the node acts as the leader.
func (d *Daemon) Leading() bool { return d.reign.Load() != nil }

// Done is closed when the node can no longer serve, and should be closed.
func (d *Daemon) Done() <-chan struct{} { return d.stopped.Done() }

// Err says why Done is closed.
func (d *Daemon) Err() error { return context.Cause(d.stopped) }

// Close stops the node. A leader first passes the lead on.
func (d *Daemon) Close() (err error) {
	d.closing.Do(func() {
		if r := d.enterReign(); r != nil {
			_ = r.steward.HandOver() // else the others hold an election
			r.crew.Leave()
		}
		d.stop(errors.New("the node is closed"))
		d.crew.Cancel()
		if d.host != nil {
			err = d.host.Close()
		}
		d.crew.Stop()
		for _, closer := range slices.Backward(d.closers) {
			err = errors.Join(err, closer())
		}
	})
	return err
}
