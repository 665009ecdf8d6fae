package zdb_test

import (
	"context"
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

// panicOf returns what a call panics with, or else its error.
func panicOf(call func() error) (value any) {
	defer func() {
		if raised := recover(); raised != nil {
			value = raised
		}
	}()
	return call()
}

func TestUpdateNeverShowsAnOldSnapshot(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 500))
		idle := w.login("ada")
		w.has(idle, 0, rowOf(0).Text)
		for id, first := range []func(tx *zdb.Tx, id int) error{
			func(tx *zdb.Tx, id int) error { return errorOf(rows(tx).Get(w.ctx, id)) },
			func(tx *zdb.Tx, id int) error { return errorOf(rows(tx).Update(w.ctx, id, zdb.Set("rank", 1))) },
			func(tx *zdb.Tx, _ int) error { return errorOf(memos(tx).Put(w.ctx, memo{})) },
			func(tx *zdb.Tx, id int) error {
				for _, err := range rows(tx).Find(w.ctx, zdb.Where("_id = ?", id)) {
					return err
				}
				return errors.New("the loop is empty")
			},
		} {
			// Erasing also frees the blocks of the snapshot that the idle process has.
			w.put(ada, 1000+id, "new")
			w.must(loadRows(w.ctx, ada, 0, 500))
			w.settle()
			w.must(ada.Retain(w.ctx, 0))
			runs := 0
			w.must(idle.Update(w.ctx, func(tx *zdb.Tx) error {
				runs++
				w.must(first(tx, 1000+id))
				w.has(tx, 1000+id, "new")
				return nil
			}))
			if runs != 1 {
				t.Errorf("call %d: the function ran %d times", id, runs)
			}
		}
		if n, err := memos(ada).Count(w.ctx, zdb.All()); n != 1 {
			t.Errorf("there are %d memos: %v", n, err)
		}
	})
}

func TestBoundingTheSnapshotsAgeCostsNoFlightOfItsOwn(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.must(loadRows(w.ctx, ada, 0, 3000))
		idle := w.login("ada")
		w.has(idle, 0, rowOf(0).Text)
		update := func(id int) error {
			return idle.Update(w.ctx, func(tx *zdb.Tx) error { return errorOf(rows(tx).Update(w.ctx, id, zdb.Set("text", "x"))) })
		}
		for _, c := range []struct {
			name  string
			pause time.Duration
			trips int64
			write func() error
		}{
			{"a cold row after a pause", time.Minute, 2, func() error { return update(2000) }},
			{"a cached row at once", 0, 1, func() error { return update(2000) }},
			{"a put after a pause", time.Minute, 1, func() error { return errorOf(memos(idle).Put(w.ctx, memo{})) }},
		} {
			time.Sleep(c.pause)
			before := idle.Stats().RoundTrips
			w.must(c.write())
			if trips := idle.Stats().RoundTrips - before; trips != c.trips {
				t.Errorf("%s took %d round trips, want %d", c.name, trips, c.trips)
			}
		}
	})
}

func TestOnlyARunWhoseReadsHoldCanFailOrPanic(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBuffer)
		other := w.login("ada")
		errMissing := errors.New("the row is missing")
		for id, c := range []struct {
			ifMissing func(cancel func()) error
			want      error
		}{
			{func(func()) error { panic(errMissing) }, nil},
			{func(func()) error { return errMissing }, nil},
			{func(cancel func()) error { cancel(); return errMissing }, context.Canceled},
		} {
			w.put(ada, 100, "so that its snapshot is recent")
			w.put(other, id, "just now")
			ctx, cancel := context.WithCancel(w.ctx)
			runs := 0
			got := panicOf(func() error {
				return ada.Update(ctx, func(tx *zdb.Tx) error {
					runs++
					if _, err := rows(tx).Get(ctx, id); err != nil {
						return c.ifMissing(cancel)
					}
					return nil
				})
			})
			cancel()
			if got != any(c.want) || (c.want == nil && runs != 2) {
				t.Errorf("case %d: got %v after %d runs", id, got, runs)
			}
		}

		// This one holds the write lease when it panics.
		got := panicOf(func() error {
			return ada.Update(w.ctx, func(tx *zdb.Tx) error {
				w.must(errorOf(rows(tx).PutMany(w.ctx, rowsOf(200, 400))))
				w.has(tx, 200, rowOf(200).Text)
				panic(errMissing)
			})
		})
		if got != any(errMissing) {
			t.Errorf("got %v", got)
		}
		for _, d := range []device{other, ada} {
			w.must(w.within(time.Second, func(ctx context.Context) error { return errorOf(memos(d).Put(ctx, memo{})) }))
		}
		w.holds(ada, 4)
	})
}

func TestAFunctionThatOutlastsItsBlocksRunsAgain(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 500))
		slow := w.login("ada")
		runs := 0
		w.must(slow.Update(w.ctx, func(tx *zdb.Tx) error {
			runs++
			if runs == 1 {
				w.has(tx, 0, rowOf(0).Text)
				slow.client.Isolate()
				w.must(loadRows(w.ctx, ada, 0, 500))
				w.settle()
				w.must(ada.Retain(w.ctx, 0))
				w.swarm.Heal()
				time.Sleep(10 * time.Second)
			}
			_, err := rows(tx).Update(w.ctx, 400, zdb.Set("text", "updated"))
			if errors.Is(err, zdb.ErrCorrupt) || (err == nil) != (runs == 2) {
				t.Errorf("run %d: %v", runs, err)
			}
			return nil
		}))
		w.has(ada, 400, "updated")
	})
}

// A picky decodes only what its program writes now.
type picky struct{}

func (*picky) UnmarshalJSON(data []byte) error {
	var r row
	if err := json.Unmarshal(data, &r); err != nil || r.Text != "migrated" {
		panic("an old document")
	}
	return nil
}

func TestADecoderPanicsOnlyOnWhatIsStored(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		other := w.login("ada")
		c := zdb.Collection[picky](ada, "rows")
		for name, call := range map[string]func() error{
			"get":    func() error { return errorOf(c.Get(w.ctx, 1)) },
			"update": func() error { return errorOf(c.Update(w.ctx, 1, zdb.Set("rank", 1))) },
		} {
			w.put(ada, 1, "old")
			if got := panicOf(call); got != "an old document" {
				t.Errorf("%s of an old document: %v", name, got)
			}
			w.put(other, 1, "migrated")
			if got := panicOf(call); got != nil {
				t.Errorf("%s: %v", name, got)
			}
		}
	})
}
