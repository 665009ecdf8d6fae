package consensus

import (
	"errors"
	"io"
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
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

func TestAFollowerWithALaterSnapshotGetsANewerOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		identity, _, err := crypto.GenerateEd25519Key(nil)
		must(t, err)
		host, err := swarm.NewNode(swarm.NodeConfig{Key: swarm.NewKey(), Identity: identity})
		must(t, err)
		folder, machine := newFolder(t)
		group, err := Start(Config{Disk: folder, Machine: machine, Host: host, Log: slog.New(slog.DiscardHandler), Founder: true})
		must(t, err)
		defer func() { must(t, errors.Join(group.Close(), host.Close())) }()
		if _, err := group.transport.AppendEntriesPipeline("", ""); !errors.Is(err, raft.ErrPipelineReplicationNotSupported) {
			t.Errorf("pipelines can deadlock, but asking for one gave %v", err)
		}
		<-group.Leadership()
		term, err := group.Lead()
		must(t, err)
		defer term.End()
		commit := func() {
			_, err := term.Commit(&state.Invite{})
			must(t, err)
		}
		commit()
		taken := group.raft.Snapshot()
		must(t, taken.Error())
		commit()

		follower, err := openStore(newFolder(t))
		must(t, err)
		must(t, follower.note(&raft.SnapshotMeta{Version: 1, Index: machine.Applied(), Term: group.Term()}, true))
		send := func(meta *raft.SnapshotMeta, rows io.ReadCloser, err error) error {
			must(t, err)
			sink, err := follower.Create(meta.Version, meta.Index, meta.Term, meta.Configuration, meta.ConfigurationIndex, nil)
			must(t, err)
			_, err = io.Copy(sink, rows)
			must(t, errors.Join(err, rows.Close()))
			return sink.Close()
		}
		if send(taken.Open()) == nil {
			t.Fatal("the follower went back to an older snapshot")
		}
		synctest.Wait()
		leader, err := openStore(folder, machine)
		must(t, err)
		must(t, send(leader.Open("")))
	})
}
