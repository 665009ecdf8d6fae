package embedded_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func open(t testing.TB, fs vfs.FS, dir string) *embedded.Conn {
	t.Helper()
	conn, err := embedded.Open(t.Context(), dir, embedded.Options{FS: fs})
	ok(t, err)
	t.Cleanup(func() { ok(t, conn.Close()) })
	return conn
}

func enrol(t testing.TB, conn wire.Conn, user wiretest.Key, retention time.Duration) *wiretest.Writer {
	t.Helper()
	w, err := wiretest.Enrol(t.Context(), conn, wiretest.Enrolment(user, nil, retention))
	ok(t, err)
	return w
}

// another returns a second connection of the same user.
func another(t testing.TB, w *wiretest.Writer) *wiretest.Writer {
	t.Helper()
	conn := w.Conn.(*embedded.Conn).Another()
	t.Cleanup(func() { ok(t, conn.Close()) })
	other, err := w.On(t.Context(), conn)
	ok(t, err)
	return other
}

// inMemory runs a test with one user on a new node, in simulated time.
func inMemory(t *testing.T, retention time.Duration, test func(*testing.T, *wiretest.Writer)) {
	synctest.Test(t, func(t *testing.T) { test(t, enrol(t, open(t, vfs.NewMem(), "db"), "ada", retention)) })
}

func call[R wire.Reply](t testing.TB, w *wiretest.Writer, req wire.Asks[R]) R {
	t.Helper()
	reply, err := wire.Call(t.Context(), w.Conn, req)
	ok(t, err)
	return reply
}

func holds(t testing.TB, conn wire.Conn, batch []blocks.Block, want bool) {
	t.Helper()
	for _, block := range batch {
		got, err := conn.Get(t.Context(), []blocks.ID{block.ID()})
		if !want {
			fails(t, err, blocks.ErrMissing)
		} else if err != nil || !bytes.Equal(got[0], block) {
			t.Fatalf("a block is not held: %v", err)
		}
	}
}

func readFolder(t *testing.T, dir string) (content []byte) {
	ok(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var file []byte
			file, err = os.ReadFile(path)
			content = append(content, file...)
		}
		return err
	}))
	return content
}

func TestLoadIsStoredOnce(t *testing.T) {
	dir, load := t.TempDir(), wiretest.Blocks(21_000_000/wiretest.BlockSize, wiretest.BlockSize)
	w := enrol(t, open(t, nil, dir), "ada", time.Hour)
	ok(t, w.Replace(t.Context(), load, nil))
	ok(t, w.Conn.Close())
	if size := len(readFolder(t, dir)); size > 22.5e6 {
		t.Errorf("21 MB of blocks take %d bytes", size)
	}
	holds(t, open(t, nil, dir), load, true)
}

func TestCollectErasesFromDisk(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	w := enrol(t, open(t, nil, dir), "ada", 0)
	batch, delta := wiretest.Blocks(1000, wiretest.BlockSize), wiretest.Blocks(1, 100)[0]
	// The first pack loses one block and is wiped; the second loses most and is rewritten.
	freed := slices.Concat(batch[:1], batch[600:])
	ok(t, w.Replace(ctx, batch, nil))
	ok(t, w.Delta(ctx, delta))
	ok(t, w.Replace(ctx, nil, freed))
	call(t, w, &wire.Collect{Position: w.Position()})
	holds(t, w.Conn, batch[1:600], true)
	holds(t, w.Conn, freed, false)
	ok(t, w.Conn.Close())

	content := readFolder(t, dir)
	for i, gone := range [][]byte{delta, batch[0], batch[600], batch[999]} {
		if bytes.Contains(content, gone[:64]) {
			t.Errorf("deleted item %d is still on the disk", i)
		}
	}
	if !bytes.Contains(content, batch[599]) || len(content) > 700*wiretest.BlockSize {
		t.Errorf("600 blocks take %d bytes, or one is lost", len(content))
	}
}

func TestCrashKeepsWhatWasAcknowledged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := vfs.NewCrashableMem()
		w := enrol(t, open(t, disk, "a/db"), "ada", 0)
		var live []blocks.Block
		for round := range 12 {
			next := wiretest.Blocks(20, 500)
			ok(t, w.Replace(t.Context(), next, live[:len(live)/2]))
			live = slices.Concat(live[len(live)/2:], next)
			ok(t, w.Delta(t.Context(), []byte{byte(round)}))

			disk = disk.CrashClone(vfs.CrashCloneCfg{})
			var err error
			w, err = w.On(t.Context(), open(t, disk, "a/db"))
			ok(t, err)
			_, err = w.Sync(t.Context())
			ok(t, err)
			holds(t, w.Conn, live, true)
		}
	})
}

func TestSecondOpenNamesTheHolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		first := open(t, nil, dir)
		_, err := embedded.Open(t.Context(), dir, embedded.Options{})
		if want := fmt.Sprintf("in use by process %d (embedded.test", os.Getpid()); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
		time.AfterFunc(time.Second, func() { _ = first.Close() })
		open(t, nil, dir)
	})
}

func TestFullDiskFailsWritesOnly(t *testing.T) {
	disk, batch := vfs.NewMem(), wiretest.Blocks(3, 100)
	w := enrol(t, open(t, disk, "db"), "ada", 0)
	ok(t, w.Replace(t.Context(), batch, nil))
	disk.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: 1 << 20, TotalBytes: 1 << 30})
	for _, err := range []error{w.Delta(t.Context(), nil), w.Replace(t.Context(), wiretest.Blocks(1, 9), nil)} {
		if err == nil || !strings.Contains(err.Error(), "is full") {
			t.Errorf("a write on a full disk gave %v", err)
		}
	}
	holds(t, w.Conn, batch, true)
	disk.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: 1 << 29, TotalBytes: 1 << 30})
	ok(t, w.Delta(t.Context(), nil))
}

func TestAccounts(t *testing.T) {
	inMemory(t, 0, func(t *testing.T, w *wiretest.Writer) {
		ctx := t.Context()
		call(t, w, wiretest.Enrolment("ada", nil, 0)) // a repeat

		sameName := wiretest.Enrolment("bob", nil, 0)
		sameName.User = "ada"
		othersKey := wiretest.Enrolment("eve", nil, 0)
		othersKey.Signer = wiretest.Key("bob").PublicKey()
		replayed := wiretest.Enrolment("ada", nil, 0)
		replayed.User = "eve"
		for _, req := range []*wire.Enrol{sameName, othersKey, replayed} {
			_, err := wire.Call(ctx, w.Conn, req)
			fails(t, err, fault.Denied)
		}
		_, err := wire.Call(ctx, w.Conn, wiretest.Enrolment("a/b", nil, 0))
		fails(t, err, fault.Invalid)
		_, err = w.Conn.Login(ctx, "ada", wiretest.Key("guess"))
		fails(t, err, fault.Denied)
		_, err = wire.Call(ctx, w.Conn, wire.Binding{Node: "embedded", Client: "another"}.Login("ada", w.User))
		fails(t, err, fault.Denied)
		_, err = wire.Call(ctx, w.Conn, &wire.Ways{User: "nobody"})
		fails(t, err, fault.NotFound)
	})
}

func TestOnlyWritersReachALog(t *testing.T) {
	inMemory(t, 0, func(t *testing.T, ada *wiretest.Writer) {
		stranger := ada.Conn.(*embedded.Conn).Another()
		defer func() { ok(t, stranger.Close()) }()
		bob := enrol(t, another(t, ada).Conn, "bob", 0)
		for _, op := range wire.Ops {
			if op.Who == wire.Anyone || op.Who == wire.User {
				continue
			}
			req := op.NewRequest()
			if op.Who == wire.Writer || op.Who == wire.Reader {
				reflect.ValueOf(req).Elem().FieldByName("Log").Set(reflect.ValueOf(ada.Authority.Log))
			}
			for _, conn := range []wire.Conn{stranger, bob.Conn} {
				if _, err := conn.Start(t.Context(), req)(); !errors.Is(err, fault.Denied) {
					t.Errorf("%s: got %v, want a refusal", op.Name, err)
				}
			}
		}

		policy := ada.Authority.Policy
		policy.Writers = append(policy.Writers, record.Writer{Signer: bob.User.PublicKey()})
		ok(t, ada.Append(t.Context(), ada.Request(record.Header{Kind: record.KindPolicy}, policy.Encode())))
		guest := *ada
		guest.Conn, guest.User = bob.Conn, bob.User
		fails(t, guest.Append(t.Context(), guest.Request(record.Header{Kind: record.KindPolicy}, policy.Encode())), fault.Denied)
		ok(t, guest.Delta(t.Context(), nil))
	})
}

func BenchmarkIdleSync(b *testing.B) {
	w := enrol(b, open(b, vfs.NewMem(), "db"), "ada", 0)
	req := &wire.Sync{Position: w.Position()}
	for b.Loop() {
		_, _ = wire.Call(b.Context(), w.Conn, req)
	}
}

func BenchmarkLoad(b *testing.B) {
	load := wiretest.Blocks(21_000_000/wiretest.BlockSize, wiretest.BlockSize)
	for b.Loop() {
		w := enrol(b, open(b, nil, b.TempDir()), "ada", 0)
		ok(b, w.Replace(b.Context(), load, nil))
		ok(b, w.Conn.Close())
	}
}

func BenchmarkReopen(b *testing.B) {
	dir := b.TempDir()
	for b.Loop() {
		ok(b, open(b, nil, dir).Close())
	}
}
