package embedded_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

// withoutRoom returns the same files on a disk where no byte can be written.
func withoutRoom(files *vfs.MemFS) vfs.FS {
	files.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: 1 << 30})
	return errorfs.Wrap(files, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWrite || op.Kind == errorfs.OpFileWriteAt {
			return syscall.ENOSPC
		}
		return nil
	}))
}

func TestAFolderOpensOnAFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files, batch := vfs.NewMem(), wiretest.Blocks(3, 100)
		w := enrol(t, open(t, files, "db"), "ada", time.Hour)
		ok(t, w.Replace(t.Context(), batch, nil))
		ok(t, w.Conn.Close())

		w, err := w.On(t.Context(), open(t, withoutRoom(files), "db"))
		ok(t, err)
		_, err = w.Sync(t.Context())
		ok(t, err)
		holds(t, w.Conn, batch, true)
		if err := w.Delta(t.Context(), nil); err == nil || !strings.Contains(err.Error(), "is full") {
			t.Errorf("a write gave %v", err)
		}
		ok(t, w.Conn.Close())

		files.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: 1 << 29, TotalBytes: 1 << 30})
		w, err = w.On(t.Context(), open(t, files, "db"))
		ok(t, err)
		ok(t, w.Delta(t.Context(), nil))
		holds(t, w.Conn, batch, true)
	})
}

func TestExpiryGoesOnOnceTheClockIsRight(t *testing.T) {
	const year = 365 * 24 * time.Hour
	synctest.Test(t, func(t *testing.T) {
		var ahead atomic.Int64
		now := func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
		conn, err := embedded.Open(t.Context(), "db", embedded.Options{FS: vfs.NewMem(), Now: now})
		ok(t, err)
		defer func() { ok(t, conn.Close()) }()
		w := enrol(t, conn, "ada", time.Hour)
		ahead.Store(int64(year))
		ok(t, w.Delta(t.Context(), nil))
		ahead.Store(0)

		old := wiretest.Blocks(3, 50)
		ok(t, w.Replace(t.Context(), old, nil))
		ok(t, w.Replace(t.Context(), nil, old))
		time.Sleep(50 * time.Minute)
		call(t, w, &wire.Collect{Position: w.Position()})
		holds(t, conn, old, true)
		time.Sleep(15 * time.Minute)
		holds(t, conn, old, false)
	})
}

func TestAnErasureThatMeetsDamageLocksNobodyOut(t *testing.T) {
	dir, batch := t.TempDir(), wiretest.Blocks(3, 100)
	deltas := wiretest.Blocks(21, 8<<10)
	w := enrol(t, open(t, nil, dir), "ada", 0)
	ok(t, w.Replace(t.Context(), batch, nil))
	for _, delta := range deltas {
		ok(t, w.Delta(t.Context(), delta))
	}
	ok(t, w.Conn.Close())
	ok(t, open(t, nil, dir).Close()) // This moves the records into a table.
	tables, err := filepath.Glob(filepath.Join(dir, "state", "*.sst"))
	ok(t, err)
	for _, table := range tables {
		content, err := os.ReadFile(table)
		ok(t, err)
		if i := bytes.Index(content, deltas[10]); i >= 0 {
			content[i] ^= 1
			ok(t, os.WriteFile(table, content, 0o600))
		}
	}

	w, err = w.On(t.Context(), open(t, nil, dir))
	ok(t, err)
	ok(t, w.Replace(t.Context(), wiretest.Blocks(1, 9), nil))
	_, err = wire.Call(t.Context(), w.Conn, &wire.Collect{Position: w.Position()})
	fails(t, err, fault.Corrupt)
	ok(t, w.Conn.Close())
	holds(t, open(t, nil, dir), batch, true)
}
