package daemon

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

// canvassPatience is how long a recovery waits for the other members to answer.
const canvassPatience = 8 * time.Second

// A Recovery describes the recovery of a stopped pinning node.
type Recovery struct {
	Dir string
	// Confirm, if set, is told which of the other pinning nodes answer and which
	// do not, before anything changes. Its error ends the recovery.
	Confirm func(running, silent []peer.ID) error

	// These are for simulations.
	FS      vfs.FS
	Network swarm.Network
}

// Recover makes a stopped pinning node the only one of its swarm, and returns
// the others. It asks them first, and refuses if they could go on without it.
func Recover(ctx context.Context, r Recovery) (dropped []peer.ID, err error) {
	log := slog.New(slog.DiscardHandler)
	files := cmp.Or(r.FS, vfs.Default)
	notPinning := fault.Invalid.Errorf("%s is not the folder of a pinning node", r.Dir)
	if _, err := files.Stat(files.PathJoin(r.Dir, keyFile)); err != nil {
		return nil, notPinning
	}
	folder, err := disk.Open(ctx, r.FS, r.Dir, log)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	self, found, err := readIdentity(folder)
	if err != nil || !found || self.Roster == nil {
		return nil, cmp.Or(err, notPinning)
	}
	key, err := crypto.UnmarshalPrivateKey(self.Key)
	if err != nil {
		return nil, err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil || !self.Roster.IsPinning(id) {
		return nil, cmp.Or(err, notPinning)
	}
	machine, err := state.Open(folder)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, machine.Close()) }()
	if machine.Applied() == 0 {
		return nil, fault.Invalid.Errorf("the node in %s never got the swarm's state: recover from another pinning node", r.Dir)
	}
	end, err := consensus.End(folder, machine)
	if err = cmp.Or(err, folder.Failure()); err != nil {
		return nil, err
	}
	if err := r.askOthers(ctx, folder.Folder, key, self.Roster, end); err != nil {
		return nil, err
	}
	err = consensus.Recover(folder, machine, id, log, func() (state.Command, error) {
		roster, err := storedRoster(machine)
		if roster.Epoch < self.Roster.Epoch {
			roster = self.Roster
		}
		dropped = keepOnly(roster, id, end)
		self.Roster = roster
		return &state.SetRoster{Roster: *roster}, err
	})
	if err != nil {
		return nil, err
	}
	return dropped, self.save(folder)
}

// keepOnly drops all other pinning nodes from a roster, and returns them.
func keepOnly(roster *wire.Roster, id peer.ID, end consensus.Position) []peer.ID {
	dropped := slices.DeleteFunc(roster.Pinning(), func(other peer.ID) bool { return other == id })
	roster.Recovery = &wire.Recovery{Term: end.Term, Index: end.Index, Dropped: slices.Concat(roster.Dropped(), dropped)}
	roster.Members = slices.DeleteFunc(roster.Members, func(m wire.Member) bool { return slices.Contains(dropped, m.ID) })
	for i := range roster.Members {
		if roster.Members[i].ID == id {
			roster.Members[i].Standing = wire.Active
		}
	}
	roster.Epoch += wire.GenerationEpochs
	return dropped
}

func (r Recovery) askOthers(ctx context.Context, folder *disk.Folder, key crypto.PrivKey, roster *wire.Roster, end consensus.Position) error {
	sightings, err := r.canvass(ctx, folder, key, roster)
	// A member may still remember a leader that has only just died.
	for _, s := range sightings {
		if err == nil && s != nil && s.Led && !someLead(sightings) {
			chore.Sleep(ctx, heardFor+pollEvery)
			sightings, err = r.canvass(ctx, folder, key, roster)
			break
		}
	}
	if err != nil {
		return err
	}
	var running, silent []peer.ID
	voters := 1
	for id, s := range sightings {
		switch {
		case s == nil:
			if roster.IsPinning(id) {
				silent = append(silent, id)
			}
		case s.Roster != nil && wire.Generation(s.Roster.Epoch) < wire.Generation(roster.Epoch):
		case s.Leading || s.Led:
			return fault.Denied.Errorf("the swarm has a leader, as %s says, so there is nothing to recover: start this node with `zdbnode run`", id)
		case !roster.IsPinning(id):
		case s.LastCommit > end.Index:
			return fault.Denied.Errorf("the pinning node %s has commits that this one lacks: start this node with `zdbnode run`, and if there is still no leader, recover that one instead", id)
		default:
			running = append(running, id)
			if !s.NoVote {
				voters++
			}
		}
	}
	if voters > 1 && voters > len(roster.Pinning())/2 {
		return fault.Denied.Errorf("with this node, most pinning nodes are there, so there is nothing to recover: start it with `zdbnode run`")
	}
	if r.Confirm == nil {
		return nil
	}
	slices.Sort(running)
	slices.Sort(silent)
	return r.Confirm(running, silent)
}

func someLead(sightings map[peer.ID]*wire.HelloReply) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(sightings)), func(s *wire.HelloReply) bool { return s != nil && s.Leading })
}

// canvass asks all other members at once. One that does not answer has a nil reply.
func (r Recovery) canvass(ctx context.Context, folder *disk.Folder, key crypto.PrivKey, roster *wire.Roster) (_ map[peer.ID]*wire.HelloReply, err error) {
	file, err := folder.ReadFile(keyFile)
	if err != nil {
		return nil, folder.Explain(err)
	}
	swarmKey, err := swarm.ParseKey(file)
	if err != nil {
		return nil, err
	}
	host, err := swarm.NewNode(swarm.NodeConfig{Key: swarmKey, Identity: key, Network: r.Network, MayDial: func(peer.ID) bool { return true }})
	if err != nil {
		return nil, err
	}
	pool := rpc.NewPool(host)
	defer pool.Close()
	defer func() { err = errors.Join(err, host.Close()) }()
	host.Learn(roster)
	others := map[peer.ID]bool{}
	for _, member := range roster.Members {
		if member.ID != host.ID() {
			others[member.ID] = true
		}
	}
	bounded, cancel := context.WithTimeout(ctx, canvassPatience)
	defer cancel()
	sightings := chore.Each(others, func(id peer.ID, _ bool) *wire.HelloReply {
		reply, _ := rpc.Ask(bounded, pool, id, &wire.Hello{})
		return reply
	})
	return sightings, ctx.Err()
}

func storedRoster(machine *state.Machine) (*wire.Roster, error) {
	roster := new(wire.Roster)
	return roster, machine.Read(func(r *state.Reader) error {
		*roster = r.Roster()
		return nil
	})
}
