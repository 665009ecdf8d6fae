package zdb_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/simnet"
)

// smallBuffer makes some tens of rows too large for a transaction's memory.
var smallBuffer = settings.Func(func(s *settings.Client) { s.WriteBuffer = 3000 })

func rowsOf(from, to int) (all []row) {
	for id := from; id < to; id++ {
		all = append(all, rowOf(id))
	}
	return all
}

// texts returns the text of every row, by id.
func (w workbench) texts(scope zdb.Scope) map[int]string {
	w.Helper()
	found := map[int]string{}
	for r, err := range rows(scope).Find(w.ctx, zdb.All()) {
		w.must(err)
		found[r.ID] = r.Text
	}
	return found
}

func TestAFailedCallLeavesATransactionOfAnySizeUsable(t *testing.T) {
	for seed, options := range [][]zdb.Option{{}, {}, {zdb.Oblivious()}} {
		simulate(t, simnet.Config{}, func(w *world) {
			ada := w.enrol("ada", append(options, smallBlocks, smallBuffer)...)
			w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "text", Unique: true}))
			w.must(loadRows(w.ctx, ada, 0, 200))
			want := w.texts(ada)
			w.must(ada.Update(w.ctx, func(tx *zdb.Tx) error {
				random := rand.New(rand.NewPCG(uint64(seed), 0))
				for step := range 30 {
					from := 1 + random.IntN(600)
					batch := rowsOf(from, from+[]int{1, 10, 150}[(step+2*seed)%3])
					for i := range batch {
						batch[i].Text = rowOf(1000*(step+1) + i).Text
					}
					// The index finds the clash only after all the rows are written.
					if step == 0 || random.IntN(2) == 0 {
						batch = append(batch, row{ID: 9999, Text: want[0]})
						w.fails(errorOf(rows(tx).PutMany(w.ctx, batch)), zdb.ErrDuplicate, "same text")
						w.fails(errorOf(rows(tx).Update(w.ctx, 9999, zdb.Set("rank", 1))), zdb.ErrNotFound, "")
						continue
					}
					w.must(errorOf(rows(tx).PutMany(w.ctx, batch)))
					for _, r := range batch {
						want[r.ID] = r.Text
					}
				}
				return nil
			}))
			if got := w.texts(ada); !maps.Equal(got, want) {
				t.Errorf("seed %d: %d rows are stored, and they are not the %d that succeeded", seed, len(got), len(want))
			}
			w.must(ada.Retain(w.ctx, 0))
			w.settle()
			report, err := ada.Check(w.ctx, nil)
			w.must(err)
			if stored := len(w.stored()); len(options) == 0 && stored != int(report.Blocks) {
				t.Errorf("seed %d: %d blocks are stored, and %d are live", seed, stored, report.Blocks)
			}
		})
	}
}

func TestSmallFailedCallsUploadNothing(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", zdb.BlockSize(256), smallBuffer) // so that no root can hold a buffer's worth
		w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "text", Unique: true}))
		// One of these sizes leaves the buffer all but full.
		for size := 20; size < 40; size++ {
			giveUp := errors.New("that is enough")
			w.fails(ada.Update(w.ctx, func(tx *zdb.Tx) error {
				w.must(errorOf(rows(tx).PutMany(w.ctx, rowsOf(0, size))))
				twin := row{ID: 9999, Text: rowOf(0).Text}
				w.fails(errorOf(rows(tx).Put(w.ctx, twin)), zdb.ErrDuplicate, "")
				before := ada.Stats().BytesOut
				for range 20 {
					w.fails(errorOf(rows(tx).Put(w.ctx, twin)), zdb.ErrDuplicate, "")
				}
				w.must(errorOf(ada.Head(w.ctx))) // It follows the uploads.
				if sent := ada.Stats().BytesOut - before; sent > 10000 {
					t.Errorf("after %d rows, 20 failed puts sent %d bytes", size, sent)
				}
				return giveUp
			}), giveUp, "")
		}
	})
}

func TestAWriteOnceDatabaseRefusesTheCallAndNotTheTransaction(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		w.must(w.enrol("ada").CreateDatabase(w.ctx, "archive", zdb.DatabaseOptions{WriteOnce: true}))
		archive := w.login("ada", zdb.Database("archive"))
		w.put(archive, 1, "first")
		w.must(archive.Update(w.ctx, func(tx *zdb.Tx) error {
			w.fails(errorOf(rows(tx).PutMany(w.ctx, rowsOf(0, 3))), zdb.ErrDenied, "write-once")
			return errorOf(rows(tx).Put(w.ctx, row{ID: 5, Text: "later"}))
		}))
		if got := w.texts(archive); !maps.Equal(got, map[int]string{1: "first", 5: "later"}) {
			t.Errorf("got %v", got)
		}
	})
}
