package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
)

var errStopped = fault.Unreachable.Errorf("the node has stopped")

// An instance is the node from one opening of its state to the closing.
type instance struct {
	config Config
	addresses
	log     *slog.Logger
	folder  *disk.Folder
	clock   *clock.Clock
	started time.Time

	id      peer.ID
	key     swarm.Key
	pinning bool  // its role
	joined  bool  // in this instance
	damage  error // if set, the state is frozen, and the node waits to rebuild it

	disk   *disk.Disk
	depot  *depot.Depot
	host   *swarm.Host
	pool   *rpc.Pool
	door   *rpc.Door
	dht    *dht.IpfsDHT
	holder *holder.Holder

	// These are nil on a storage peer, and while the state is damaged.
	machine *state.Machine
	group   *consensus.Group
	lanes   *swarm.Lanes
	urgent  *rpc.Pool // over the urgent lane

	crew     *chore.Crew
	serving  chan struct{} // closed once all parts are there
	polling  chore.Bell
	view     atomic.Pointer[holder.View]
	reign    atomic.Pointer[reign]
	contact  contact
	turnover turnover
	// obstacle says what a damaged node waits for, if that is not a leader.
	obstacle atomic.Pointer[string]
	closers  []func() error
	close    func() error

	stopped context.Context
	stop    context.CancelCauseFunc

	mu       sync.Mutex
	self     identity
	reserved map[peer.ID]reservation
	audience map[chore.Bell]bool // the streams to tell of a new roster
}

func newInstance(d *Daemon) *instance {
	n := &instance{
		config: d.config, addresses: d.addresses, log: d.config.Log, folder: d.folder, clock: d.clock, started: time.Now(),
		crew: chore.NewCrew(), serving: make(chan struct{}), polling: chore.NewBell(),
		reserved: map[peer.ID]reservation{}, audience: map[chore.Bell]bool{},
	}
	n.stopped, n.stop = context.WithCancelCause(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	return n
}

func (n *instance) start(ctx context.Context, how restart) error {
	identityKey, err := n.openFolder(how)
	if err != nil {
		return err
	}
	if err := n.startHost(identityKey); err != nil {
		return err
	}
	if n.token != nil {
		n.host.Learn(&n.token.Swarm.Roster)
	}
	if n.self.Roster == nil {
		if err := n.join(ctx); err != nil {
			return err
		}
	}
	n.pinning = n.view.Load().IsPinning(n.id)
	n.heed(n.view.Load().Roster)
	n.holder = holder.Start(holder.Config{
		Disk: n.disk, Depot: n.depot, Host: n.host, Pool: n.pool, View: n.view.Load, Clock: n.clock, Log: n.log,
		Rate: n.config.RepairRate, ScrubEvery: n.config.ScrubEvery,
	})
	n.onClose(n.holder.Close)
	switch {
	case n.damage != nil:
		n.crew.Go(n.askToRebuild)
	case n.pinning:
		err = n.startPinning()
	default:
		err = n.forgetSwarmState()
	}
	if err != nil {
		return err
	}
	if n.damage == nil {
		n.crew.Go(n.watchDisk)
		n.crew.Repeat(verifyEvery, nil, n.verifyDisk)
	}
	close(n.serving)
	n.crew.Repeat(pollEvery, n.polling, n.pollAll)
	n.crew.Go(n.logConcerns)
	return nil
}

func (n *instance) startHost(identityKey crypto.PrivKey) (err error) {
	n.host, err = swarm.NewNode(swarm.NodeConfig{
		Key: n.key, Identity: identityKey, Network: n.config.Network, Announce: n.announce, MayDial: n.mayDial, IsRelay: n.isPinning,
	})
	if err != nil {
		return err
	}
	n.pool = rpc.NewPool(n.host)
	n.onClose(closing(n.pool.Close))
	n.door = rpc.NewDoor()
	n.host.Learn(n.view.Load().Roster)
	n.host.SetStreamHandler(rpc.Protocol, n.serveStream)
	if err := n.startDHT(); err != nil {
		return err
	}
	return n.listen()
}

func (n *instance) isPinning(id peer.ID) bool { return n.view.Load().IsPinning(id) }

func (n *instance) isMember(id peer.ID) bool {
	_, member := n.view.Load().Member(id)
	return member
}

// ready is false while a lone pinning node has yet to lead, or a new one to vote.
func (n *instance) ready() bool {
	if n.stopped.Err() != nil {
		return false
	}
	if n.group == nil {
		return true
	}
	voters, _ := n.group.Servers()
	if !slices.Contains(voters, n.id) {
		return !n.joined
	}
	return len(voters) > 1 || n.leading()
}

func (n *instance) addrs() []string { return swarm.Texts(n.host.Addrs()) }

// leading is false for a leader whose disk hangs, if the others can elect
// another. Raft cannot step down before the write returns.
func (n *instance) leading() bool {
	return n.reign.Load() != nil && (n.group.Hung() == nil || len(n.view.Load().Pinning()) == 1)
}

func (n *instance) votes() bool {
	if n.group == nil {
		return false
	}
	voters, _ := n.group.Servers()
	return slices.Contains(voters, n.id)
}

// walk is [depot.Depot.Walk] for as long as the instance runs.
func (n *instance) walk(from depot.Mark) ([]depot.Entry, depot.Mark, error) {
	if !n.crew.Enter() {
		return nil, from, errStopped
	}
	defer n.crew.Leave()
	return n.depot.Walk(from)
}

// ending returns the true reason why the instance cannot go on, given the first
// error that showed. That is a [restart] if another instance can do better.
func (n *instance) ending(err error) error {
	switch {
	case errors.As(err, new(restart)) || n.disk == nil:
		return err
	case errors.Is(err, ErrRemoved):
		return n.removal()
	case n.damage != nil && errors.Is(err, fault.Corrupt) && !errors.Is(n.damage, errUnreadable):
		return restart{damage: fmt.Errorf("%w; %w", n.damage, errUnreadable)}
	case n.damage != nil:
		return err
	case n.disk.Damage() != nil && n.canRebuild():
		return restart{damage: n.disk.Damage()}
	case n.disk.Failure() != nil:
		return n.disk.Failure()
	case n.disk.Damage() != nil:
		return fmt.Errorf("%w; %s", n.disk.Damage(), onlyCopyAdvice)
	}
	return err
}

// removal never says that a folder with blocks can be deleted: after a removal
// by force they may be last copies.
func (n *instance) removal() error {
	listed, unlisted, err := n.depot.OldPacks()
	if held := n.depot.Summary().Blocks; held > 0 || n.damage != nil || err != nil || len(listed)+len(unlisted) > 0 {
		return fmt.Errorf("%w, but its folder still holds blocks, which may be last copies: keep it while `zdbnode status` on the swarm shows blocks that lack a copy; %s", ErrRemoved, rejoinAdvice)
	}
	return fmt.Errorf("%w and holds no blocks: to join again, use an empty folder and a new token", ErrRemoved)
}

func (n *instance) onClose(closer func() error) { n.closers = append(n.closers, closer) }

func closing(closer func()) func() error {
	return func() error {
		closer()
		return nil
	}
}

// shutDown lets a leader pass the lead on first.
func (n *instance) shutDown() (err error) {
	if r := n.enterReign(); r != nil {
		_ = r.steward.HandOver() // else the others hold an election
		r.crew.Leave()
	}
	n.stop(errStopped)
	n.crew.Cancel()
	if n.lanes != nil {
		err = n.lanes.Close()
	}
	if n.host != nil {
		err = errors.Join(err, n.host.Close())
	}
	n.crew.Stop()
	for _, closer := range slices.Backward(n.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
