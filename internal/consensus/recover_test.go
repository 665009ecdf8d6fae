package consensus

import (
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/state"
)

func TestRecoveryResumesAfterAllThatTheStateHolds(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	folder, machine := newFolder(t)

	// As after a leader's snapshot that was noted at 3 and sent at 10.
	_, err := machine.Apply([]state.Entry{{Index: 10, Command: &state.Invite{}}}, pebble.Sync)
	must(t, err)
	stored, err := openStore(folder, machine)
	must(t, err)
	must(t, stored.note(&raft.SnapshotMeta{Version: 1, Index: 3, Term: 2}, true))

	must(t, Recover(folder, machine, "self", log, func() (state.Command, error) { return &state.Invite{}, nil }))
	stored, err = openStore(folder, machine)
	must(t, err)
	if last, err := stored.LastIndex(); err != nil || last != 10 || stored.latest().Index != 10 {
		t.Errorf("the log resumes after %d and its snapshot is at %d, want 10: %v", last, stored.latest().Index, err)
	}
}
