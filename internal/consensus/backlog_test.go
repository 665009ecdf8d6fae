package consensus

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/disk"
)

func TestTheLogKeepsWhatFollowsASnapshotUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ok := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		folder, err := disk.Open(t.Context(), vfs.NewMem(), "node", slog.New(slog.DiscardHandler))
		ok(err)
		defer func() { ok(folder.Close()) }()
		s, err := openStore(folder, nil)
		ok(err)
		for index := range uint64(50) {
			ok(s.StoreLog(&raft.Log{Index: index + 1, Term: 1}))
		}
		ok(s.note(&raft.SnapshotMeta{Index: 40, Term: 1}, false))
		trimsTo := func(want uint64) {
			t.Helper()
			ok(s.DeleteRange(0, 39))
			if first, err := s.FirstIndex(); err != nil || first != want {
				t.Errorf("the log begins at %d, want %d: %v", first, want, err)
			}
		}

		s.backlogs.begin("follower", 10)
		trimsTo(10)
		s.backlogs.keepFor("follower", time.Minute)
		s.backlogs.advance("follower", 20, 40)
		trimsTo(20)
		ok(s.DeleteRange(45, 50))
		if last, _ := s.LastIndex(); last != 44 {
			t.Errorf("entries that were never committed stay, up to %d", last)
		}
		time.Sleep(time.Minute)
		trimsTo(40)
	})
}
