package zdb_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/simnet"
)

type rowEvents = []zdb.Event[row]

// watchFor returns what a watch gives in some time, and the error if it ends earlier.
func (w workbench) watchFor(limit time.Duration, scope zdb.Scope, options zdb.WatchOptions) (events rowEvents, _ error) {
	ctx, cancel := context.WithTimeout(w.ctx, limit)
	defer cancel()
	for event, err := range rows(scope).WatchWith(ctx, options) {
		if errors.Is(err, context.DeadlineExceeded) {
			break
		} else if err != nil {
			return events, err
		}
		events = append(events, event)
	}
	return events, nil
}

// watched returns all that there is to catch up with.
func (w workbench) watched(scope zdb.Scope, options zdb.WatchOptions) rowEvents {
	w.Helper()
	events, err := w.watchFor(3*time.Second, scope, options)
	w.must(err)
	return events
}

func (w workbench) refuses(scope zdb.Scope, options zdb.WatchOptions, kind error, message string) {
	w.Helper()
	events, err := w.watchFor(3*time.Second, scope, options)
	w.fails(err, kind, message)
	if len(events) > 0 {
		w.Errorf("%d events came before the refusal", len(events))
	}
}

func (w workbench) cursorNow(scope zdb.Scope) string {
	w.Helper()
	return w.watched(scope, zdb.WatchOptions{Marks: true})[0].Cursor
}

func (w workbench) sawIDs(events rowEvents, want ...int) {
	w.Helper()
	var got []int
	for _, e := range events {
		got = append(got, int(e.ID.Value().(int64)))
	}
	if !slices.Equal(got, want) {
		w.Errorf("the watch gave the ids %v, want %v", got, want)
	}
}

func withoutMarks(events rowEvents) rowEvents {
	return slices.DeleteFunc(slices.Clone(events), func(e zdb.Event[row]) bool { return e.Op == zdb.OpMark })
}

func TestAWatchResumesAfterAnyEvent(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", settings.Func(func(s *settings.Client) { s.NewestFormat = record.Format1 }))
		w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "rank", Covering: true}))
		ada, err := w.reopen(ada)
		w.must(err)
		w.enrol("bob")
		whole := w.share(ada, "bob", zdb.ShareOptions{Collection: "rows"})
		some := w.share(ada, "bob", part("rank >= 0"))
		logins := [][]zdb.Option{{zdb.User("ada")}, {zdb.User("bob"), zdb.ReadShare(whole)}, {zdb.User("bob"), zdb.ReadShare(some)}}
		login := func(i int) device {
			d, err := w.try((*simnet.Client).Login, logins[i]...)
			w.must(err)
			return d
		}
		var starts []string
		for i := range logins {
			starts = append(starts, w.cursorNow(login(i)))
		}

		w.must(errorOf(rows(ada).PutMany(w.ctx, rowsOf(0, 3))))
		w.must(errorOf(memos(ada).Put(w.ctx, memo{})))
		w.must(loadRows(w.ctx, ada, 3, 6))
		var early []rowEvents
		for i := range logins {
			early = append(early, withoutMarks(w.watched(login(i), zdb.WatchOptions{Resume: starts[i]})))
		}
		w.must(errors.Join(ada.Upgrade(w.ctx), ada.Rekey(w.ctx, nil)))
		w.must(errorOf(rows(ada).UpdateWhere(w.ctx, zdb.Where("_id < 2"), zdb.Increment("rank", 1))))
		w.must(errorOf(rows(ada).Delete(w.ctx, 4)))

		for i := range logins {
			all := w.watched(login(i), zdb.WatchOptions{Resume: starts[i], Marks: true})
			w.sawIDs(withoutMarks(all), 0, 1, 2, 3, 4, 5, 0, 1, 4)
			if !slices.Equal(withoutMarks(all)[:6], early[i]) {
				t.Errorf("consumer %d: new keys or the upgrade have changed its events", i)
			}
			another := login(i)
			for n, e := range all {
				if next := all[min(n+1, len(all)-1)]; e.Op != zdb.OpMark && next.Version != e.Version {
					t.Errorf("consumer %d: no mark ends version %d", i, e.Version)
				}
				if got := w.watched(another, zdb.WatchOptions{Resume: e.Cursor}); !slices.Equal(got, withoutMarks(all[n+1:])) {
					t.Errorf("consumer %d: after event %d come %v", i, n, got)
				}
			}
		}
	})
}

func TestACursorServesOnlyItsOwnCollection(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.must(errorOf(rows(ada).PutMany(w.ctx, rowsOf(0, 2))))
		cursor := w.watched(ada, zdb.WatchOptions{After: 1})[0].Cursor

		w.refuses(w.enrol("bob"), zdb.WatchOptions{Resume: cursor}, zdb.ErrNotFound, "another database")
		w.refuses(ada, zdb.WatchOptions{Resume: cursor, After: 1}, zdb.ErrInvalid, "not both")
		for _, err := range memos(ada).WatchWith(w.ctx, zdb.WatchOptions{Resume: cursor}) {
			w.fails(err, zdb.ErrInvalid, "another collection")
			break
		}
		damaged := []string{cursor + "A", cursor + "\n", "12", "=", zdb.ForgeCursor(cursor, 2)}
		for i := 1; i < len(cursor); i++ {
			damaged = append(damaged, cursor[:i], cursor[:i]+string(cursor[i]^1)+cursor[i+1:])
		}
		for _, text := range damaged {
			w.refuses(ada, zdb.WatchOptions{Resume: text}, zdb.ErrInvalid, "not a cursor")
		}
	})
}

func TestACursorKnowsItsHistory(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.put(ada, 1, "in both histories")
		disk := w.node.CopyDisk()
		w.put(ada, 2, "lost")
		w.must(errorOf(memos(ada).Put(w.ctx, memo{})))
		old := w.watched(ada, zdb.WatchOptions{After: 1})
		w.must(ada.Close())
		w.must(w.node.RestoreDisk(w.ctx, disk))
		ada, err := w.reopen(ada, zdb.AcceptRollback())
		w.must(err)

		// The new history is behind the cursor, then level with it, and then past it.
		var added []int
		for id := 11; id <= 14; id++ {
			w.refuses(ada, zdb.WatchOptions{Resume: old[1].Cursor}, zdb.ErrNotFound, "another history")
			w.sawIDs(w.watched(ada, zdb.WatchOptions{Resume: old[0].Cursor}), added...)
			w.put(ada, id, "new")
			added = append(added, id)
		}
	})
}

func TestAQuietCollectionsWatchOutlastsRetention(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(ada.Retain(w.ctx, time.Minute))
		w.must(errorOf(rows(ada).PutMany(w.ctx, rowsOf(0, 2))))
		var marked, plain rowEvents
		var watches sync.WaitGroup
		withMarks := w.login("ada")
		watches.Go(func() { marked, _ = w.watchFor(4*time.Minute, withMarks, zdb.WatchOptions{After: 1, Marks: true}) })
		watches.Go(func() { plain, _ = w.watchFor(4*time.Minute, ada, zdb.WatchOptions{After: 1}) })
		for range 20 {
			w.must(errorOf(zdb.Collection[row](ada, "busy").PutMany(w.ctx, rowsOf(0, 50))))
			time.Sleep(10 * time.Second)
		}
		watches.Wait()
		w.sawIDs(plain, 0, 1)
		w.put(ada, 2, "at last")

		stranger := w.login("ada")
		w.sawIDs(w.watched(stranger, zdb.WatchOptions{Resume: marked[len(marked)-1].Cursor}), 2)
		w.refuses(stranger, zdb.WatchOptions{Resume: plain[1].Cursor}, zdb.ErrNotFound, "read the collection again")

		// The device that watched knows that nothing came after the last change, but not after an earlier one.
		ada, err := w.reopen(ada)
		w.must(err)
		w.sawIDs(w.watched(ada, zdb.WatchOptions{Resume: plain[1].Cursor}), 2)
		w.sawIDs(w.watched(ada, zdb.WatchOptions{After: plain[1].Version}), 2)
		w.refuses(ada, zdb.WatchOptions{Resume: plain[0].Cursor}, zdb.ErrNotFound, "no longer kept")
		w.refuses(ada, zdb.WatchOptions{After: plain[1].Version - 1}, zdb.ErrNotFound, "no longer kept")
	})
}

func TestAWatchWaitsOutAnOutage(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		const imported = 6000 // too many for one read
		ada := w.enrol("ada")
		w.must(errorOf(rows(ada).Load(w.ctx, func(yield func(row, error) bool) {
			for id := range imported {
				yield(row{ID: id, Text: rowOf(id).Text + rowOf(-id).Text + rowOf(id+imported).Text + rowOf(-id-imported).Text}, nil)
			}
		}, zdb.LoadOptions{})))
		watcher := w.login("ada")
		var notes []bool
		var repairs sync.WaitGroup
		outage := func(then func() error) {
			w.node.Crash()
			repairs.Go(func() {
				time.Sleep(2 * time.Minute)
				if err := errors.Join(w.node.Restart(w.ctx), then()); err != nil {
					t.Error(err)
				}
			})
		}
		nothing := func() error { return nil }

		// One is at the start, one in the middle of a commit, and one while the watch is idle.
		outage(nothing)
		next := 0
		for event, err := range rows(watcher).WatchWith(w.ctx, zdb.WatchOptions{After: 1, Outage: func(cause error) { notes = append(notes, cause != nil) }}) {
			if next > imported {
				w.fails(err, zdb.ErrClosed, "")
				break
			}
			if err != nil || event.Document.ID != next {
				t.Fatalf("want row %d, got %v, %v", next, event, err)
			}
			switch next {
			case 10:
				outage(nothing)
			case imported - 1:
				outage(func() error { return errorOf(rows(ada).Put(w.ctx, row{ID: imported})) })
			case imported:
				w.node.Crash()
				time.AfterFunc(time.Minute, func() { _ = watcher.Close() })
			}
			next++
		}
		repairs.Wait()
		if got := fmt.Sprint(notes); got != "[true false true false true false true]" {
			t.Errorf("the outages began and ended as %s", got)
		}
	})
}

func TestAVersionFromBeforeARestoreIsNotTakenSilently(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		for id := range 5 {
			r.put(ada, id, "backed up")
		}
		const backedUp = 6
		var file bytes.Buffer
		r.must(ada.Backup(r.ctx, &file, nil))
		restored, err := r.open(func(ctx context.Context, dir string, options ...zdb.Option) (*zdb.DB, error) {
			return zdb.Restore(ctx, dir, bytes.NewReader(file.Bytes()), nil, options...)
		}, r.TempDir(), r.token(), zdb.User("again"))
		r.must(err)
		r.put(restored, 3, "version 3")
		head, err := restored.Head(r.ctx)
		r.must(err)
		for id := 4; id <= 9; id++ {
			r.put(restored, id, "its own version")
		}
		restored, err = r.reopen(restored)
		r.must(err)

		r.refuses(restored, zdb.WatchOptions{After: 4}, zdb.ErrNotFound, "restored")
		_, err = r.watchFor(time.Second, restored, zdb.WatchOptions{After: backedUp})
		r.fails(err, zdb.ErrNotFound, "restored")
		offered := err.Error()[strings.LastIndex(err.Error(), " ")+1:]
		r.warnsOfHistory(false)

		// The earlier history may have gone on after its backup.
		r.sawIDs(r.watched(restored, zdb.WatchOptions{After: 8}), 9)
		r.warnsOfHistory(true)

		// What this device has given out is of the present history.
		r.sawIDs(r.watched(restored, zdb.WatchOptions{Resume: offered}), 7, 8, 9)
		r.sawIDs(r.watched(restored, zdb.WatchOptions{After: head.Version}), 4, 5, 6, 7, 8, 9)
		r.sawIDs(r.watched(restored, zdb.WatchOptions{After: backedUp}), 7, 8, 9)
		r.warnsOfHistory(false)
	})
}

func TestAMarksVersionIsOfThePresentHistory(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		start := w.cursorNow(ada)
		disk := w.node.CopyDisk()
		w.put(ada, 1, "lost")
		w.must(errors.Join(ada.Close(), w.node.RestoreDisk(w.ctx, disk)))
		ada, err := w.reopen(ada, zdb.AcceptRollback())
		w.must(err)
		w.must(errorOf(memos(ada).Put(w.ctx, memo{})))
		marks := w.watched(ada, zdb.WatchOptions{Resume: start, Marks: true})
		w.put(ada, 11, "new")
		w.sawIDs(w.watched(ada, zdb.WatchOptions{After: marks[len(marks)-1].Version}), 11)
	})
}

func (r *rig) warnsOfHistory(want bool) {
	r.Helper()
	if logged := r.warnings.take(); strings.Contains(logged, "restored or put back") != want {
		r.Errorf("the log has %q", logged)
	}
}

func TestAVersionThatARollbackUndidIsNotTakenSilently(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		var logged warnings
		accept := func(d device) device {
			d, err := w.reopen(d, zdb.AcceptRollback(), zdb.Logger(slog.New(slog.NewTextHandler(&logged, nil))))
			w.must(err)
			return d
		}
		warns := func(want bool) {
			w.Helper()
			if text := logged.take(); strings.Contains(text, "put back") != want {
				t.Errorf("the log has %q", text)
			}
		}
		ada := w.enrol("ada")
		late := w.login("ada")
		w.put(ada, 1, "in both histories")
		shared := w.version(ada)
		disk := w.node.CopyDisk()
		w.put(ada, 2, "lost")
		undone := w.version(late)

		ada = accept(ada) // Nothing was put back yet.
		w.sawIDs(w.watched(ada, zdb.WatchOptions{After: shared}), 2)
		warns(false)

		w.must(errors.Join(ada.Close(), late.Close(), w.node.RestoreDisk(w.ctx, disk)))
		ada = accept(ada)
		w.put(ada, 11, "new")
		w.put(ada, 12, "new")
		w.refuses(ada, zdb.WatchOptions{After: undone}, zdb.ErrNotFound, "put back")
		w.sawIDs(w.watched(ada, zdb.WatchOptions{After: shared}), 11, 12)
		logged.take()

		// This one comes too late to tell where the histories part.
		w.sawIDs(w.watched(accept(late), zdb.WatchOptions{After: undone}), 12)
		warns(true)
	})
}
