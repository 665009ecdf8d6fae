package zdb_test

import (
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zdb/zdb"
)

// Only a few rows have the wanted text. So a plan that walks an index reads it in
// several windows, or gives up and starts again, after the loop's body has written.
func TestALoopInATransactionYieldsWhatWasThereAtItsStart(t *testing.T) {
	const count = 1200
	queries := []zdb.Query{
		zdb.Where("text like '%old'").Sort("rank").Limit(5),
		zdb.Where("text like '%old'").Sort("-rank").Limit(4),
		zdb.Where("rank < 200").Sort("_id"),
	}
	bodies := map[string]func(workbench, *zdb.Tx){
		"deletes": func(w workbench, tx *zdb.Tx) {
			w.must(errorOf(rows(tx).DeleteWhere(w.ctx, zdb.Where("text = 'old'"))))
		},
		"updates": func(w workbench, tx *zdb.Tx) {
			w.must(errorOf(rows(tx).UpdateWhere(w.ctx, zdb.Where("text = 'old'"), zdb.Increment("rank", 1))))
		},
		"inserts": func(w workbench, tx *zdb.Tx) {
			w.must(errorOf(rows(tx).PutMany(w.ctx, []row{{-1, 199, "old"}, {count, count - 70, "old"}, {101, 101, "old"}})))
		},
	}
	undo := errors.New("the next loop needs the same rows")
	for _, indexes := range [][]zdb.Index{nil, {{Fields: "rank"}}, {{Fields: "rank", Covering: true}}} {
		w := newWorkbench(t)
		w.must(errorOf(rows(w.db).Load(w.ctx, func(yield func(row, error) bool) {
			random := rand.NewChaCha8([32]byte{})
			filler := make([]byte, 1500) // so much that reading all rows is the dearer plan
			for id := range count {
				_, _ = random.Read(filler) // It never fails.
				r := row{ID: id, Rank: id, Text: hex.EncodeToString(filler)}
				if id%50 == 0 || id == count-1 {
					r.Text = "old"
				}
				yield(r, nil)
			}
		}, zdb.LoadOptions{Indexes: indexes})))
		for name, body := range bodies {
			for i, q := range queries {
				w.fails(w.db.Update(w.ctx, func(tx *zdb.Tx) error {
					w.must(errorOf(rows(tx).Delete(w.ctx, 50)))
					want, _, err := rows(tx).Page(w.ctx, q)
					w.must(err)
					var got []row
					for r, err := range rows(tx).Find(w.ctx, q) {
						w.must(err)
						if len(got) == 0 {
							body(w, tx)
						}
						got = append(got, r)
					}
					if !slices.Equal(got, want) {
						t.Errorf("%s in query %d with %v: the loop's %d rows are not the %d at its start", name, i, indexes, len(got), len(want))
					}
					return undo
				}), undo, "")
			}
		}
	}
}
