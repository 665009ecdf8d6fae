package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/zdb/zdb/internal/fault"
)

var silent = slog.New(slog.DiscardHandler)

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func rowKey(n int) []byte   { return fmt.Appendf(nil, "s%04d", n) }
func rowValue(n int) []byte { return bytes.Repeat(rowKey(n), 40) }

func expectRows(t *testing.T, d *Disk, count int) {
	t.Helper()
	for n := range count {
		if value, _, err := d.Get(rowKey(n)); err != nil || !bytes.Equal(value, rowValue(n)) {
			t.Fatalf("row %d of %d is lost: %v", n, count, err)
		}
	}
}

func TestTheLockHolds(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs links, and to read a locked file")
	}
	synctest.Test(t, func(t *testing.T) {
		base := t.TempDir()
		dir := filepath.Join(base, "db")
		held, err := Open(t.Context(), nil, dir, silent)
		ok(t, err)
		ok(t, os.Symlink(dir, filepath.Join(base, "link")))
		ok(t, os.CopyFS(filepath.Join(base, "copy"), os.DirFS(dir)))
		for _, spelling := range []string{dir, filepath.Join(base, "link"), base + "/copy/../db"} {
			if _, err := Lock(t.Context(), nil, spelling, silent); err == nil || !strings.Contains(err.Error(), "in use by process") {
				t.Errorf("locking %s again gave %v", spelling, err)
			}
		}
		if earlier, err := pebble.LockDirectory(filepath.Join(dir, StateDir), vfs.Default); err == nil {
			t.Error("an earlier zdb could lock the folder too", earlier.Close())
		}
		ok(t, held.Close())
		again, err := Open(t.Context(), nil, filepath.Join(base, "link"), silent)
		ok(t, err)
		ok(t, again.Close())
	})
}

// fill writes rows until one is refused, and erases now and then so that Pebble flushes and compacts.
func fill(d *Disk, count int) (acknowledged int) {
	for ; acknowledged < count && d.Set(rowKey(acknowledged), rowValue(acknowledged)) == nil; acknowledged++ {
		if acknowledged%8 == 3 {
			_ = d.Erase(rowKey(0), rowKey(count))
		}
	}
	return acknowledged
}

// failing returns files whose writes fail from the nth on, or only that one.
func failing(files vfs.FS, nth *atomic.Int64, once bool) vfs.FS {
	return errorfs.Wrap(files, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpLock && op.Kind != errorfs.OpMkdirAll && op.Kind != errorfs.OpFileClose {
			if left := nth.Add(-1); left == 0 || (left < 0 && !once) {
				return syscall.EIO
			}
		}
		return nil
	}))
}

func TestAnyWriteMayFail(t *testing.T) {
	const rows = 14
	failures := 0
	for nth := int64(1); ; nth++ {
		var left atomic.Int64
		synctest.Test(t, func(t *testing.T) {
			files := vfs.NewCrashableMem()
			d, err := Open(t.Context(), files, "db", silent)
			ok(t, err)
			ok(t, d.Set(rowKey(0), rowValue(0)))
			ok(t, d.Close())

			left.Store(nth)
			d, err = Open(t.Context(), failing(files, &left, nth%2 == 0), "db", silent)
			ok(t, err)
			acknowledged := max(fill(d, rows), 1)
			if acknowledged < rows {
				failures++
				if err := d.Failure(); err == nil || !strings.Contains(err.Error(), "mend the disk") {
					t.Fatalf("write %d failed, and the disk says: %v", nth, err)
				}
			}
			expectRows(t, d, acknowledged)
			ok(t, d.Close())

			for _, after := range []vfs.FS{files.CrashClone(vfs.CrashCloneCfg{}), files} {
				f, err := Lock(t.Context(), after, "db", silent)
				ok(t, err)
				ok(t, f.Audit())
				d, err = f.Load()
				ok(t, err)
				expectRows(t, d, acknowledged)
				ok(t, errors.Join(d.Verify(t.Context()), d.Close(), f.Unlock()))
			}
		})
		if left.Load() > 0 || t.Failed() {
			break
		}
	}
	if failures < 50 {
		t.Errorf("only %d failures were tried", failures)
	}
}

func content(t *testing.T, files vfs.FS, path string) []byte {
	file, err := files.Open(path)
	ok(t, err)
	all, err := io.ReadAll(file)
	ok(t, errors.Join(err, file.Close()))
	return all
}

func replace(t *testing.T, files vfs.FS, path string, with []byte) {
	file, err := files.Create(path, vfs.WriteCategoryUnspecified)
	ok(t, err)
	_, err = file.Write(bytes.Clone(with)) // Under the race detector, Pebble's files spoil what they are given.
	ok(t, errors.Join(err, file.Close()))
}

// Whatever happens to a file, the state is found damaged, or has all its rows.
func TestDamageIsNeverSilent(t *testing.T) {
	const rows = 40
	whole := vfs.NewCrashableMem()
	d, err := Open(t.Context(), whole, "db", silent)
	ok(t, err)
	fill(d, rows)
	ok(t, d.Close())
	names, err := whole.List("db/state")
	ok(t, err)
	random := rand.New(rand.NewPCG(1, 2))
	found := 0
	for _, name := range names {
		path := "db/state/" + name
		for harm := range 12 {
			files := whole.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: random})
			switch spoilt := content(t, files, path); {
			case harm == 0:
				ok(t, files.Remove(path))
			case len(spoilt) == 0:
				continue
			case harm == 1:
				replace(t, files, path, spoilt[:len(spoilt)/2])
			default:
				spoilt[random.IntN(len(spoilt))] ^= 1
				replace(t, files, path, spoilt)
			}
			if isDamaged(t, files, rows) {
				found++
			}
		}
	}
	if found < 30 {
		t.Errorf("only %d harms were found", found)
	}
}

func isDamaged(t *testing.T, files vfs.FS, rows int) bool {
	f, err := Lock(t.Context(), files, "db", silent)
	ok(t, err)
	defer func() { ok(t, f.Unlock()) }()
	var d *Disk
	if err = f.Audit(); err == nil {
		d, err = f.Load()
	}
	if err == nil {
		if err = d.Verify(t.Context()); err == nil {
			expectRows(t, d, rows)
		}
		ok(t, d.Close())
	}
	if err == nil {
		return false
	}
	if !errors.Is(err, fault.Corrupt) {
		t.Fatal(err)
	}
	d, err = f.LoadFrozen(err)
	ok(t, err)
	ok(t, d.Close())
	d, err = f.Renew()
	ok(t, err)
	ok(t, errors.Join(d.Set(rowKey(0), nil), d.Close(), f.Audit()))
	return true
}

func TestALostStateIsNotMadeAnew(t *testing.T) {
	files := vfs.NewMem()
	d, err := Open(t.Context(), files, "db", silent)
	ok(t, err)
	fill(d, 3)
	ok(t, d.Close())
	ok(t, files.Rename("db/state", "elsewhere"))
	if _, err := Open(t.Context(), files, "db", silent); !errors.Is(err, ErrLost) || !errors.Is(err, fault.Corrupt) {
		t.Fatalf("a folder without its state gave %v", err)
	}
	ok(t, errors.Join(files.RemoveAll("db/state"), files.Rename("elsewhere", "db/state")))
	d, err = Open(t.Context(), files, "db", silent)
	ok(t, err)
	expectRows(t, d, 3)
	ok(t, d.Close())
}

func TestAnOnlyCopyIsKeptAsItIsFound(t *testing.T) {
	files := vfs.NewCrashableMem()
	d, err := Open(t.Context(), files, "db", silent)
	ok(t, err)
	fill(d, 5)
	ok(t, d.Close())
	names, err := files.List("db/state")
	ok(t, err)
	manifest := "db/state/" + names[slices.IndexFunc(names, func(name string) bool { return strings.HasPrefix(name, manifestPrefix) })]
	whole := content(t, files, manifest)
	replace(t, files, manifest, whole[:len(whole)-3])
	if _, err := Open(t.Context(), files, "db", silent); !errors.Is(err, fault.Corrupt) {
		t.Fatalf("a manifest that is cut short gave %v", err)
	}
	replace(t, files, manifest, whole)
	putBack := files.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(1, 2))})
	d, err = Open(t.Context(), files, "db", silent)
	ok(t, err)
	expectRows(t, d, 5)
	ok(t, d.Close())

	// The state alone is put back, and the witness is that of the later run.
	replace(t, putBack, "db/"+witnessFile, content(t, files, "db/"+witnessFile))
	d, err = Open(t.Context(), putBack, "db", silent)
	ok(t, err)
	expectRows(t, d, 5)
	ok(t, d.Close())
}

// Any part of what was not synced may survive a power cut.
func TestAPowerCutIsNoDamage(t *testing.T) {
	files := vfs.NewCrashableMem()
	random := rand.New(rand.NewPCG(1, 2))
	var mu sync.Mutex
	var acknowledged int
	cuts := map[*vfs.MemFS]int{}
	cutting := errorfs.Wrap(files, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		for i := 0; i < 3 && op.Kind.ReadOrWrite() == errorfs.OpIsWrite; i++ {
			cuts[files.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: random})] = acknowledged
		}
		return nil
	}))
	for run := range 8 {
		d, err := Open(t.Context(), cutting, "db", silent)
		ok(t, err)
		ok(t, d.Set(rowKey(run), rowValue(run)))
		mu.Lock()
		acknowledged++
		mu.Unlock()
		ok(t, d.Close())
	}
	for cut, rows := range cuts {
		d, err := Open(t.Context(), cut, "db", silent)
		ok(t, err)
		expectRows(t, d, rows)
		ok(t, d.Close())
	}
}

type unmeasurable struct{ vfs.FS }

func (unmeasurable) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{}, syscall.ENOSYS
}

func TestADiskNeedNotTellItsSize(t *testing.T) {
	d, err := Open(t.Context(), unmeasurable{vfs.NewMem()}, "db", silent)
	ok(t, err)
	if rows := fill(d, 5); rows != 5 {
		t.Errorf("it took %d rows: %v", rows, d.Failure())
	}
	ok(t, d.Close())
}

func TestAnEarlierReleaseMayUseTheFolderInBetween(t *testing.T) {
	files := vfs.NewMem()
	d, err := Open(t.Context(), files, "db", silent)
	ok(t, err)
	fill(d, 3)
	ok(t, d.Close())
	db, err := pebble.Open("db/state", &pebble.Options{FS: files, Logger: pebbleLog{silent}})
	ok(t, err)
	ok(t, errors.Join(db.Set(rowKey(3), rowValue(3), pebble.Sync), db.Close()))
	if isDamaged(t, files, 4) {
		t.Error("the folder counts as damaged")
	}
}

func TestEraseReachesRowsThatASnapshotOnceKept(t *testing.T) {
	files := vfs.NewMem()
	d, err := Open(t.Context(), files, "db", silent)
	ok(t, err)
	defer func() { ok(t, d.Close()) }()
	fill(d, 3)
	snapshot := d.DB.NewSnapshot()
	ok(t, d.DB.Delete(rowKey(1), pebble.Sync))
	ok(t, d.Erase(rowKey(0), rowKey(3)))
	ok(t, snapshot.Close())
	ok(t, d.Erase(rowKey(0), rowKey(3)))
	names, err := files.List("db/state")
	ok(t, err)
	for _, name := range names {
		if bytes.Contains(content(t, files, "db/state/"+name), rowValue(1)) {
			t.Errorf("%s still has the row", name)
		}
	}
}

func FuzzWitness(f *testing.F) {
	files := vfs.NewMem()
	d, err := Open(f.Context(), files, "db", silent)
	ok(f, err)
	fill(d, 3)
	ok(f, d.Close())
	sound, err := d.ReadFile(witnessFile)
	ok(f, err)
	f.Add(sound)
	f.Fuzz(func(t *testing.T, file []byte) {
		replace(t, files, "db/"+witnessFile, file)
		if err := d.Audit(); err != nil && !errors.Is(err, fault.Corrupt) {
			t.Fatal(err)
		}
	})
}
