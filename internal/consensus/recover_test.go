package consensus

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/state"
)

func TestRecoveryResumesAfterAllThatTheStateHolds(t *testing.T) {
	ok := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	log := slog.New(slog.DiscardHandler)
	folder, err := disk.Open(t.Context(), vfs.NewMem(), "node", log)
	ok(err)
	machine, err := state.Open(folder)
	ok(err)
	defer func() { ok(errors.Join(machine.Close(), folder.Close())) }()

	// As after a leader's snapshot that was noted at 3 and sent at 10.
	_, err = machine.Apply([]state.Entry{{Index: 10, Command: &state.Invite{}}}, pebble.Sync)
	ok(err)
	stored, err := openStore(folder, machine)
	ok(err)
	ok(stored.note(&raft.SnapshotMeta{Version: 1, Index: 3, Term: 2}, true))

	ok(Recover(folder, machine, "self", log, func() (state.Command, error) { return &state.Invite{}, nil }))
	stored, err = openStore(folder, machine)
	ok(err)
	if last, err := stored.LastIndex(); err != nil || last != 10 || stored.snapshot.Index != 10 {
		t.Errorf("the log resumes after %d and its snapshot is at %d, want 10: %v", last, stored.snapshot.Index, err)
	}
}
