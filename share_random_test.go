package zdb_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

var shareSeeds = flag.Uint64("share-seeds", 1, "how many random runs race writers with new shares")

// Two writers put, delete, import and fold while shares are added. Afterwards
// each share's versions must be exactly the answers that the owner's query went
// through since the share was made.
func TestASharesHistoryIsThatOfItsQuery(t *testing.T) {
	for seed := range *shareSeeds {
		simulate(t, simnet.Config{}, func(w *world) { raceShares(w, seed) })
	}
}

func raceShares(w *world, seed uint64) {
	const ids = 150
	ada := w.enrol("ada", smallBlocks)
	w.enrol("bob")
	w.enrol("eve")
	w.must(loadRows(w.ctx, ada, 0, ids))
	w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "rank", Covering: true}))

	var writers sync.WaitGroup
	for n, d := range []device{ada, w.login("ada", smallBlocks)} {
		writers.Go(func() {
			r := rand.New(rand.NewPCG(seed, uint64(n)))
			random := func(id int) row { return row{ID: id, Rank: r.IntN(1e6), Text: fmt.Sprintf("%x", r.Uint64())} }
			for range 35 {
				var err error
				switch op, id := r.IntN(12), r.IntN(ids); {
				case op == 0:
					_, err = rows(d).Load(w.ctx, func(yield func(row, error) bool) {
						for end := id + 20; id < end; id++ {
							if !yield(random(id), nil) {
								return
							}
						}
					}, zdb.LoadOptions{})
				case op == 1:
					_, err = zdb.Collection[row](d, fmt.Sprint("other", id%2)).Put(w.ctx, random(id))
				case op < 5:
					_, err = rows(d).Delete(w.ctx, id, id+1)
				default:
					_, err = rows(d).PutMany(w.ctx, []row{random(id), random(id + 1), random(id + 2)})
				}
				if err != nil {
					w.Error(err)
				}
				time.Sleep(time.Duration(r.IntN(900)) * time.Millisecond)
			}
		})
	}

	type made struct {
		options        zdb.ShareOptions
		reader, id     string
		earliest, last zdb.Version
	}
	var shares []made
	sharer, r := w.login("ada", smallBlocks), rand.New(rand.NewPCG(seed, 9))
	for n, options := range []zdb.ShareOptions{
		part("_id between 30 and 70"), part("rank < 200000"), part("text like '%a%b%'", "rank"), part("rank < 200000"), {}, part("rank > 900000", "text"),
	} {
		time.Sleep(time.Duration(r.IntN(2000)) * time.Millisecond)
		options.Snapshot = n == 5
		m := made{options: options, reader: []string{"eve", "bob"}[n%3%2], earliest: w.version(sharer)}
		m.id = w.share(sharer, m.reader, options)
		m.last = w.version(sharer)
		shares = append(shares, m)
	}
	writers.Wait()
	w.settle()

	folds := 0
	for c, err := range ada.History(w.ctx) {
		if w.must(err); c.Kind == "checkpoint" {
			folds++
		}
	}
	w.equal("there were folds", folds > 0, true)
	head := w.version(ada)
	for _, m := range shares {
		reader := w.read(m.reader, m.id)
		var got, want []string
		for c, err := range reader.History(w.ctx) {
			w.must(err)
			got = append(got, w.answer(reader.At(c.Version), "rows", zdb.All().Sort("_id")))
		}
		got = slices.Compact(got)
		from, matched := head, false
		if m.options.Snapshot {
			from = m.last
		}
		for v := from; v > m.earliest && !matched; v-- {
			if m.options.Snapshot {
				want = nil
			}
			want = slices.Compact(append(want, w.answer(ada.At(v), "rows", m.options.Query.Sort("_id"))))
			matched = v <= m.last && slices.Equal(got, want)
		}
		if !matched || (len(got) < 3 && !m.options.Snapshot) {
			w.Errorf("seed %d: share %+v went through %d states, and its query through %d", seed, m, len(got), len(want))
		}
		w.check(reader)
	}
	w.check(ada)
}
