package daemon

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// recoveryEpochs puts a recovered roster ahead of any that the lost nodes made.
const recoveryEpochs = 1 << 32

// Recover makes a stopped pinning node the only one of its swarm, and returns the others.
func Recover(ctx context.Context, files vfs.FS, dir string) (dropped []peer.ID, err error) {
	log := slog.New(slog.DiscardHandler)
	if files == nil {
		files = vfs.Default
	}
	notPinning := fault.Invalid.Errorf("%s is not the folder of a pinning node", dir)
	if _, err := files.Stat(files.PathJoin(dir, keyFile)); err != nil {
		return nil, notPinning
	}
	folder, err := disk.Open(ctx, files, dir, log)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	self, _, id, err := readIdentity(folder)
	if err != nil || self.Roster == nil || !self.Roster.IsPinning(id) {
		return nil, cmp.Or(err, notPinning)
	}
	machine, err := state.Open(folder)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, machine.Close()) }()
	if machine.Applied() == 0 {
		return nil, fault.Invalid.Errorf("the node in %s never got the swarm's state: recover from another pinning node", dir)
	}
	err = consensus.Recover(folder, machine, id, log, func() (state.Command, error) {
		roster, err := storedRoster(machine)
		if roster.Epoch < self.Roster.Epoch {
			roster = self.Roster
		}
		dropped = slices.DeleteFunc(roster.Pinning(), func(other peer.ID) bool { return other == id })
		roster.Members = slices.DeleteFunc(roster.Members, func(m wire.Member) bool { return slices.Contains(dropped, m.ID) })
		for i := range roster.Members {
			if roster.Members[i].ID == id {
				roster.Members[i].Standing = wire.Active
			}
		}
		roster.Removed = append(roster.Removed, dropped...)
		roster.Epoch += recoveryEpochs
		self.Roster = roster
		return &state.SetRoster{Roster: *roster}, err
	})
	if err != nil {
		return nil, err
	}
	return dropped, self.save(folder)
}

func storedRoster(machine *state.Machine) (*wire.Roster, error) {
	roster := new(wire.Roster)
	return roster, machine.Read(func(r *state.Reader) error {
		*roster = r.Roster()
		return nil
	})
}
