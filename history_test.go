package zdb_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/simnet"
)

func TestReadingThePast(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		start := time.Now()
		time.Sleep(time.Second)
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 1000))
		w.must(ada.Retain(w.ctx, time.Hour))
		var versions []zdb.Version
		var times []time.Time
		for n := range 100 {
			w.put(ada, 1, fmt.Sprint(n))
			versions, times = append(versions, w.version(ada)), append(times, time.Now())
			time.Sleep(time.Second)
		}
		for _, n := range []int{0, 37, 99} {
			w.has(ada.At(versions[n]), 1, fmt.Sprint(n))
			version, err := ada.VersionAt(w.ctx, times[n])
			w.must(err)
			w.has(ada.At(version), 1, fmt.Sprint(n))
		}
		w.fails(errorOf(ada.VersionAt(w.ctx, start)), zdb.ErrNotFound, "oldest")
		w.fails(errorOf(rows(ada.At(versions[0])).Delete(w.ctx, 1)), zdb.ErrInvalid, "read-only")
		want := w.version(ada)
		for commit, err := range ada.History(w.ctx) {
			if err != nil || commit.Version != want || commit.Writer != "ada" {
				w.Fatalf("got %v, %v; want version %d", commit, err, want)
			}
			want--
		}
		if want != 0 {
			w.Errorf("the history ends before version %d", want)
		}

		for _, n := range []int{20, 70} {
			w.must(errorOf(ada.AddTag(w.ctx, fmt.Sprint("tag", n), versions[n])))
		}
		w.must(loadRows(w.ctx, ada, 0, 2000))
		time.Sleep(2 * time.Hour)
		w.fails(errorOf(rows(ada.At(versions[37])).Get(w.ctx, 1)), zdb.ErrNotFound, "no longer kept")
		held := len(w.stored())
		w.must(ada.RemoveTag(w.ctx, "tag70"))
		w.fails(errorOf(rows(ada.At(versions[70])).Get(w.ctx, 1)), zdb.ErrNotFound, "")

		laptop := w.login("ada", smallBlocks)
		tagged, err := laptop.Tagged(w.ctx, "tag20")
		w.must(err)
		w.must(rows(laptop).DropIndex(w.ctx, zdb.Index{Fields: "rank"}))
		w.must(errorOf(zdb.Collection[row](laptop, "later").Put(w.ctx, row{})))
		w.must(laptop.Revert(w.ctx, tagged))
		w.has(ada, 1, "20")
		w.holds(ada, 1000)
		if names, err := zdb.Collections(w.ctx, ada); err != nil || len(names) != 1 {
			w.Errorf("after the revert there are %v, %v", names, err)
		}
		w.must(errors.Join(ada.RemoveTag(w.ctx, "tag20"), ada.Retain(w.ctx, 0)))
		w.settle()
		if report, err := ada.Check(w.ctx, nil); err != nil || int(report.Blocks) != len(w.stored()) || int(report.Blocks) > held/2 {
			w.Errorf("%d blocks are live and %d stored, of %d under tags: %v", report.Blocks, len(w.stored()), held, err)
		}
	})
}

func TestErasure(t *testing.T) {
	for _, config := range []simnet.Config{{}, {Storage: 2}} {
		simulate(t, config, func(w *world) {
			ada := w.enrol("ada", smallBlocks)
			w.must(loadRows(w.ctx, ada, 0, 3000))
			w.put(ada, 5000, "in a delta")

			// What a cold read of the rows receives is where they lie.
			var places [][]byte
			w.node.TamperRecords(func(run [][]byte) [][]byte {
				for _, encoded := range run {
					if r, _ := record.Decode(encoded); r.Kind != record.KindPolicy {
						places = append(places, slices.Clone(r.Payload[20:52]))
					}
				}
				return run
			})
			reader := w.login("ada")
			w.has(reader, 1500, rowOf(1500).Text)
			w.node.TamperRecords(nil)
			w.must(reader.Close())
			places = append(places, w.cached(reader)...)

			w.must(errorOf(ada.AddTag(w.ctx, "before", 0)))
			w.must(errorOf(rows(ada).Delete(w.ctx, 1500, 5000)))
			w.settle()
			w.must(ada.Retain(w.ctx, 0))
			if found := w.onDisk(places...); found != len(places) || found < 3 {
				w.Fatalf("under a tag, %d of %d places are on disk", found, len(places))
			}
			w.must(ada.RemoveTag(w.ctx, "before"))
			if found := w.onDisk(places...); found != 0 {
				w.Errorf("%d of %d places are still on disk", found, len(places))
			}
			w.holds(ada, 2999)
		})
	}
}

func TestWatch(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 2000))
		start, watcher := w.version(ada), w.login("ada")
		w.put(ada, 1, "before the watch")
		done := make(chan error)
		go func() {
			time.Sleep(time.Minute)
			done <- errors.Join(errorOf(zdb.Collection[row](ada, "other").Put(w.ctx, row{})),
				errorOf(rows(ada).Delete(w.ctx, 2)), loadRows(w.ctx, ada, 0, 2001))
		}()
		ctx, cancel := context.WithTimeout(w.ctx, 2*time.Minute)
		defer cancel()
		var got []string
		for event, err := range rows(watcher).Watch(ctx, start) {
			if err != nil {
				w.fails(err, context.DeadlineExceeded, "")
				break
			}
			got = append(got, fmt.Sprint(event.Op, " ", event.ID, " ", len(event.Document.Text) > 20))
		}
		w.must(<-done)
		if want := []string{"replace 1 false", "delete 2 false", "replace 1 true", "insert 2 true", "insert 2000 true"}; !slices.Equal(got, want) {
			w.Errorf("got %q", got)
		}
	})
}

func TestANewLeaderHonoursEarlierLeases(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 500))
		reader := w.login("ada")
		w.must(reader.View(w.ctx, func(tx *zdb.Tx) error {
			w.has(tx, 0, rowOf(0).Text)
			w.node.Crash()
			w.must(w.node.Restart(w.ctx))
			w.must(errorOf(rows(ada).DeleteWhere(w.ctx, zdb.All())))
			w.must(ada.Retain(w.ctx, 0))
			w.has(tx, 400, rowOf(400).Text)
			return nil
		}))
	})
}
