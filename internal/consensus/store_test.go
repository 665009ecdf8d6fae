package consensus

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
)

// FuzzStore reads a store that has any one row.
func FuzzStore(f *testing.F) {
	term := []byte("CurrentTerm")
	entry := codec.Append(nil, raft.Log{Index: 7, Term: 2, Data: []byte("command")})
	f.Add(entryKey(7)[1:], entry)
	f.Add(entryKey(8)[1:], entry)
	f.Add([]byte{rowEntry, 1}, entry)
	f.Add([]byte{rowSnapshot}, codec.Append(nil, raft.SnapshotMeta{Version: 1, Index: 3, Term: 2}))
	f.Add(valueKey(term)[1:], codec.Append(nil, 2))
	folder, err := disk.Open(f.Context(), vfs.NewMem(), "node", slog.New(slog.DiscardHandler))
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = folder.Close() })
	f.Fuzz(func(t *testing.T, name, row []byte) {
		check := func(err error) bool {
			if err != nil && !errors.Is(err, fault.Corrupt) {
				t.Fatal(err)
			}
			return err == nil
		}
		key := append([]byte{disk.SpaceRaft}, name...)
		check(folder.Set(key, row))
		defer func() { check(folder.DB.Delete(key, pebble.NoSync)) }()
		s, err := openStore(folder, nil)
		check(err)
		_, err = s.GetUint64(term)
		check(err)
		first, firstErr := s.FirstIndex()
		last, lastErr := s.LastIndex()
		if first != last {
			t.Errorf("one row gives a log from %d to %d", first, last)
		}
		var entry raft.Log
		if check(firstErr) && check(lastErr) && last > 0 && check(s.GetLog(last, &entry)) && entry.Index != last {
			t.Errorf("entry %d was read as %d", last, entry.Index)
		}
	})
}
