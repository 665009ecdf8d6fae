package consensus

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/state"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newFolder(t *testing.T) (*disk.Disk, *state.Machine) {
	folder, err := disk.Open(t.Context(), vfs.NewMem(), "node", slog.New(slog.DiscardHandler))
	must(t, err)
	machine, err := state.Open(folder)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(machine.Close(), folder.Close())) })
	return folder, machine
}
