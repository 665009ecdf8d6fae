package zdb_test

import (
	"slices"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/simnet"
)

func TestLyingNodeGivesNoWrongRow(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 2000))
		var old []blocks.Block
		for block := range w.stored() {
			old = append(old, blocks.Block(block))
		}
		w.must(loadRows(w.ctx, ada, 0, 2000))
		for id := range 3 {
			w.put(ada, id, "changed")
		}
		refused := func() {
			reader := w.login("ada")
			for _, err := range []error{errorOf(rows(reader).Get(w.ctx, 1500)), errorOf(reader.Check(w.ctx, nil))} {
				w.fails(err, zdb.ErrCorrupt, "")
			}
		}
		for _, lie := range map[string]func(blocks.ID, blocks.Block) blocks.Block{
			"alter":  func(_ blocks.ID, b blocks.Block) blocks.Block { return append(slices.Clone(b[:50]), b[51:]...) },
			"drop":   func(blocks.ID, blocks.Block) blocks.Block { return nil },
			"replay": func(id blocks.ID, _ blocks.Block) blocks.Block { return old[int(id[0])%len(old)] },
		} {
			w.node.TamperBlocks(lie)
			refused()
		}
		w.node.TamperBlocks(nil)
		for _, lie := range map[string]func([][]byte) [][]byte{
			"alter":  func(r [][]byte) [][]byte { return append(r[:3:3], append(slices.Clone(r[3]), 0)) },
			"swap":   func(r [][]byte) [][]byte { return [][]byte{r[0], r[2], r[1], r[3]} },
			"drop":   func(r [][]byte) [][]byte { return [][]byte{r[0], r[1], r[3]} },
			"replay": func(r [][]byte) [][]byte { return [][]byte{r[0], r[1], r[2], r[1]} },
		} {
			w.node.TamperRecords(lie)
			refused()
		}
		w.node.TamperRecords(nil)
		w.has(w.login("ada"), 1500, rowOf(1500).Text)
	})
}

func TestRollbackNeedsConsent(t *testing.T) {
	for name, later := range map[string]func(*world, device){
		"a commit":  func(w *world, d device) { w.put(d, 1, "new") },
		"a new key": func(w *world, d device) { w.must(errorOf(d.AddKey(w.ctx, zdb.Passphrase("another"), ""))) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, simnet.Config{}, func(w *world) {
				ada := w.enrol("ada")
				w.put(ada, 1, "old")
				disk := w.node.CopyDisk()
				later(w, ada)
				w.must(ada.Close())
				w.must(w.node.RestoreDisk(w.ctx, disk))

				again, err := w.reopen(ada)
				if err == nil {
					err = errorOf(rows(again).Get(w.ctx, 1))
					w.must(again.Close())
				}
				w.fails(err, zdb.ErrCorrupt, "zdb accept-rollback")
				again, err = w.reopen(ada, zdb.AcceptRollback())
				w.must(err)
				w.has(again, 1, "old")
				again, err = w.reopen(again)
				w.must(err)
				w.put(again, 1, "newer")
			})
		})
	}
}

func TestClientOutlivesItsNode(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.put(ada, 1, "acknowledged")
		w.node.Crash()
		w.fails(errorOf(rows(ada).Get(w.ctx, 1)), zdb.ErrUnreachable, "")
		w.must(w.node.Restart(w.ctx))
		w.has(ada, 1, "acknowledged")
		w.put(ada, 2, "after")
	})
}

func TestRoundTripsOfGetsAndPuts(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		w.must(loadRows(w.ctx, w.enrol("ada", smallBlocks), 0, 8000))
		d, other := w.login("ada"), w.login("ada")
		costs := func(name string, want int64, work func() error) {
			w.Helper()
			before, counted := d.client.Traffic(), d.Stats()
			w.must(work())
			if got, own := d.client.Traffic().Since(before).RoundTrips, d.Stats().RoundTrips-counted.RoundTrips; got != want || own != want {
				w.Errorf("%s took %d round trips, by its own count %d; want %d", name, got, own, want)
			}
		}
		get := func(id int) func() error { return func() error { return errorOf(rows(d).Get(w.ctx, id)) } }
		costs("a cold get", 3, get(4000))
		costs("a warm get", 1, get(4050))
		costs("a cached get", 1, get(4050))
		w.put(other, 9999, "meanwhile")
		costs("a warm get after another's commit", 1, get(4100))
		costs("a replacement", 2, func() error { return errorOf(rows(d).Put(w.ctx, row{ID: 4150})) })
		costs("an insert", 1, func() error {
			return errorOf(zdb.Collection[map[string]int](d, "rows").Put(w.ctx, map[string]int{"rank": 5}))
		})
		d = w.login("ada")
		costs("1,000 cold ids", 3, func() error {
			var ids []int
			for id := range 1000 {
				ids = append(ids, id*8)
			}
			return errorOf(rows(d).GetMany(w.ctx, ids))
		})
		var err error
		d, err = w.reopen(d)
		w.must(err)
		costs("a get from the cache on disk", 1, get(4000))
	})
}
