package consensus

import (
	"log/slog"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/state"
)

// A Position is the place of an entry in Raft's log.
type Position struct{ Term, Index uint64 }

// End returns how far a node's log or its state reaches.
func End(folder *disk.Disk, machine *state.Machine) (Position, error) {
	stored, err := openStore(folder, machine)
	if err != nil {
		return Position{}, err
	}
	note := stored.latest()
	end := Position{note.Term, note.Index}
	last, err := stored.LastIndex()
	if err == nil && last > end.Index {
		var entry raft.Log
		err = stored.GetLog(last, &entry)
		end = Position{max(entry.Term, end.Term), last}
	}
	end.Index = max(end.Index, machine.Applied())
	return end, err
}

// LastCommit returns the index of the last entry that this node has applied, or
// that stores data. It cannot tell whether such an entry was acknowledged.
func (g *Group) LastCommit() uint64 {
	applied := g.Machine.Applied()
	for index := g.raft.LastIndex(); index > applied; index-- {
		var entry raft.Log
		if g.store.GetLog(index, &entry) == nil && storesData(&entry) {
			return index
		}
	}
	return applied
}

// Recover makes a stopped node the only voter of its group, with every command
// in its log applied, and then applies one more.
func Recover(folder *disk.Disk, machine *state.Machine, self peer.ID, log *slog.Logger, last func() (state.Command, error)) error {
	stored, err := openStore(folder, machine)
	if err != nil {
		return err
	}
	_, unused := raft.NewInmemTransport("")
	machineOf := &fsm{store: stored, breaker: new(breaker)}
	if err := raft.RecoverCluster(settings(self, DefaultTimeout, log), machineOf, stored, stored, stored, unused, alone(self)); err != nil {
		return err
	}
	// A leader's snapshot can hold more than its note says, and new commands must come after all of it.
	if note := stored.latest(); note.Index < machine.Applied() {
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
