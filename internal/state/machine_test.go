package state_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, fs vfs.FS) *state.Machine {
	folder, err := disk.Open(t.Context(), fs, "node", slog.New(slog.DiscardHandler))
	ok(t, err)
	m, err := state.Open(folder)
	ok(t, err)
	t.Cleanup(func() { _, _ = m.Close(), folder.Close() }) // some tests break the disk
	return m
}

// script returns a log of encoded commands, some of which are refused.
func script(t testing.TB) (log [][]byte) {
	add := func(command state.Command) { log = append(log, state.Encode(command, time.Unix(int64(len(log)), 0))) }
	enrol := wiretest.Enrolment("ada", nil, 0)
	add(&state.Enrol{User: "ada", Account: state.Account{Signer: enrol.Signer, Ways: enrol.Ways}, Genesis: enrol.Genesis})
	first, err := record.Decode(enrol.Genesis)
	ok(t, err)
	w := wiretest.Writer{User: "ada", Frontier: history.Frontier{}.Append(first.Hash())}
	w.Authority, err = record.Genesis(first)
	ok(t, err)
	id, batch := w.Authority.Log, wiretest.Blocks(40, 10)
	for i := range 8 {
		upload := &state.Upload{Log: id, Upload: wire.UploadID{byte(i)}}
		for _, block := range batch[5*i:][:5] {
			upload.Blocks = append(upload.Blocks, state.Stored{ID: block.ID(), Size: len(block)})
		}
		add(upload)
		req := w.Checkpoint(upload.Upload, batch[5*i:][:4], batch[5*max(i-1, 0):][:min(i, 2)])
		for range 2 {
			add(&state.Append{Log: id, Record: req.Record, Upload: req.Upload, Lists: req.Lists})
		}
		r, err := record.Decode(req.Record)
		ok(t, err)
		w.Frontier, w.Trees = w.Frontier.Append(r.Hash()), r.Version
		add(&state.Prune{Log: id, Keep: w.Head() - 1})
	}
	return log
}

func apply(t testing.TB, m *state.Machine, log [][]byte, from, step int) (refused int) {
	for ; from < len(log); from += step {
		var entries []state.Entry
		for i := from; i < min(from+step, len(log)); i++ {
			entry, err := state.Decode(uint64(i+1), log[i])
			ok(t, err)
			entries = append(entries, entry)
		}
		outcomes, err := m.Apply(entries, pebble.NoSync)
		ok(t, err)
		for _, outcome := range outcomes {
			if outcome.Refused != nil {
				refused++
			}
		}
	}
	return refused
}

func dump(t testing.TB, m *state.Machine) []byte {
	var rows bytes.Buffer
	snapshot := m.Snapshot()
	_, err := snapshot.WriteTo(&rows)
	ok(t, err)
	ok(t, snapshot.Close())
	return rows.Bytes()
}

func TestTheSameCommandsGiveTheSameRows(t *testing.T) {
	log, singly, batched, restored := script(t), open(t, vfs.NewMem()), open(t, vfs.NewMem()), open(t, vfs.NewMem())
	if refused := apply(t, singly, log, 0, 1); refused != 8 {
		t.Fatalf("%d commands were refused, want the 8 repeats", refused)
	}
	apply(t, batched, log[:20], 0, 7)
	early := dump(t, batched)
	apply(t, batched, log, 11, 100) // as after a restart, from before where it is

	apply(t, restored, log[:6], 0, 1)
	if restored.Restore(bytes.NewReader(early[:len(early)-1])) == nil || restored.Applied() != 6 {
		t.Error("a cut snapshot was taken")
	}
	ok(t, restored.Restore(bytes.NewReader(early)))
	apply(t, restored, log, 20, 3)
	ok(t, restored.Restore(bytes.NewReader(early))) // too old to matter
	if want := dump(t, singly); !bytes.Equal(dump(t, batched), want) || !bytes.Equal(dump(t, restored), want) {
		t.Error("the rows differ")
	}
}

// onSync calls a function before each sync of a file.
func onSync(sync func() error) vfs.FS {
	return errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSyncData {
			return sync()
		}
		return nil
	}))
}

func invite(n byte) *state.Invite {
	return &state.Invite{Ticket: state.Ticket{n}, Invitation: state.Invitation{Expires: time.Now().Add(time.Hour)}}
}

func shown(m *state.Machine, n byte) bool {
	return m.Read(func(r *state.Reader) error {
		_, err := r.Invitation(state.Ticket{n}, 0)
		return err
	}) == nil
}

func TestCommandsShareASyncAndShowOnlyAfterIt(t *testing.T) {
	var slow atomic.Bool
	var syncs atomic.Int64
	syncing, resume := make(chan bool), make(chan bool)
	m := open(t, onSync(func() error {
		if slow.Load() && syncs.Add(1) == 1 {
			syncing <- true
			<-resume
		}
		return nil
	}))
	slow.Store(true)
	direct := &state.Direct{Machine: m}
	var committing sync.WaitGroup
	for n := range byte(50) {
		committing.Go(func() { _, _ = direct.Commit(invite(n)) })
		if n == 0 {
			<-syncing
		}
	}
	time.Sleep(100 * time.Millisecond) // Pebble shows the batch meanwhile, and the others queue up
	if shown(m, 0) {
		t.Error("a command is shown before it is synced")
	}
	close(resume)
	committing.Wait()
	if !shown(m, 0) || !shown(m, 49) || syncs.Load() > 25 {
		t.Errorf("50 commands took %d syncs, or some are missing", syncs.Load())
	}
}

func TestAFailedSyncEndsWritesButNotReads(t *testing.T) {
	var failing atomic.Bool
	m := open(t, onSync(func() error {
		if failing.Swap(false) {
			return errorfs.ErrInjected
		}
		return nil
	}))
	direct := &state.Direct{Machine: m}
	_, err := direct.Commit(invite(0))
	ok(t, err)
	failing.Store(true)
	for n := range byte(2) {
		if _, err := direct.Commit(invite(n + 1)); err == nil || shown(m, n+1) || !shown(m, 0) {
			t.Errorf("write %d after a failed sync gave %v", n, err)
		}
	}
}

func FuzzCommand(f *testing.F) {
	log, m := script(f), open(f, vfs.NewMem())
	apply(f, m, log[:6], 0, 1)
	for _, encoded := range log[:9] {
		f.Add(encoded)
	}
	f.Fuzz(func(_ *testing.T, encoded []byte) {
		if entry, err := state.Decode(1, encoded); err == nil {
			_, _ = m.Try(entry.Command, "ada", clock.Reading{}) // anything but a panic
		}
	})
}

func FuzzSnapshot(f *testing.F) {
	m := open(f, vfs.NewMem())
	apply(f, m, script(f)[:3], 0, 1)
	f.Add(dump(f, m))
	f.Fuzz(func(t *testing.T, snapshot []byte) {
		m := open(t, vfs.NewMem())
		if empty := dump(t, m); m.Restore(bytes.NewReader(snapshot)) != nil && !bytes.Equal(dump(t, m), empty) {
			t.Error("part of a snapshot was taken")
		}
	})
}

// FuzzRow replaces the value of one stored row, then reads and goes on applying.
func FuzzRow(f *testing.F) {
	log, m := script(f), open(f, vfs.NewMem())
	apply(f, m, log[:9], 0, 1)
	name, rest, _ := bytes.Cut(dump(f, m), []byte("\n"))
	var fields [][]byte
	for len(rest) > 0 {
		end := 4 + binary.BigEndian.Uint32(rest)
		fields, rest = append(fields, rest[4:end]), rest[end:]
	}
	for row := range len(fields) / 2 {
		if row == 0 || fields[2*row][1] != fields[2*row-2][1] {
			f.Add(uint8(row), fields[2*row+1])
		}
	}
	f.Fuzz(func(t *testing.T, row uint8, value []byte) {
		snapshot := fmt.Appendf(nil, "%s\n", name)
		for i, field := range fields {
			if i == (2*int(row)+1)%len(fields) {
				field = value
			}
			snapshot = append(binary.BigEndian.AppendUint32(snapshot, uint32(len(field))), field...)
		}
		m := open(t, vfs.NewMem())
		if m.Restore(bytes.NewReader(snapshot)) != nil {
			return
		}
		// What follows may do anything but panic or hang.
		_ = m.Read(func(r *state.Reader) error {
			r.Users(func(_ string, account *state.Account) { r.Used(account) })
			for _, id := range r.Logs() {
				if l, found := r.Log(id); found {
					r.Missed(l, wire.Position{})
					r.Frees(l, r.Expiry(l, l.Head, clock.Reading{Earliest: time.Unix(0, 0)}).Keep)
					_, _ = r.Past(l, &wire.Past{At: l.Floor, Until: l.Head, Snapshot: true})
				}
			}
			return nil
		})
		for i := 9; i < 13; i++ {
			entry, err := state.Decode(uint64(i+1), log[i])
			ok(t, err)
			_, _ = m.Apply([]state.Entry{entry}, pebble.NoSync)
		}
	})
}
