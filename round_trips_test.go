package zdb_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

type place struct {
	ID         any    `json:"_id"`
	Name       string `json:"name"`
	Country    int    `json:"country"`
	Population int    `json:"population"`
	Area       int    `json:"area"`
	Capital    any    `json:"capital"`
	Filler     []byte `json:"filler"`
}

// atlas is a swarm that holds 10,000 places, in a tree of three levels.
type atlas struct {
	workbench
	swarm *simnet.Swarm
}

func newAtlas(t *testing.T) atlas {
	a := atlas{workbench: workbench{T: t, ctx: t.Context()}}
	var err error
	a.swarm, err = simnet.Start(a.ctx, simnet.Config{})
	a.must(err)
	t.Cleanup(func() { a.must(a.swarm.Close()) })
	db, err := a.swarm.NewClient(simnet.Link{}).Init(a.ctx, t.TempDir())
	a.must(err)

	source := rand.NewChaCha8([32]byte{})
	random, places := rand.New(source), zdb.Collection[place](db, "places")
	a.must(errorOf(places.Load(a.ctx, func(yield func(place, error) bool) {
		for id := range 10000 {
			p := place{id, fmt.Sprint("n", random.IntN(200)), id % 10, random.IntN(1e6), random.IntN(1e6), random.IntN(10000), make([]byte, 200)}
			if _, _ = source.Read(p.Filler); id%10 == 0 {
				p.Name = "common"
			} else if id == 5001 {
				p.Name = "rare"
			}
			yield(p, nil)
		}
	}, zdb.LoadOptions{Indexes: []zdb.Index{
		{Fields: "name"}, {Fields: "population"}, {Fields: "country,population"}, {Fields: "area", Covering: true},
	}})))
	a.must(places.AddReference(a.ctx, zdb.Reference{Field: "capital", Collection: "places", OnDelete: zdb.UnsetField}))
	a.must(db.Close())
	return a
}

// device logs in with every branch cached and no leaf, which is what padded
// queries leave behind. The caller closes it.
func (a atlas) device() (*zdb.DB, *zdb.CollectionOf[place]) {
	db, err := a.swarm.NewClient(simnet.Link{Latency: 50 * time.Millisecond, Bandwidth: 1e6}).Login(a.ctx, a.TempDir())
	a.must(err)
	places := zdb.Collection[place](db, "places")
	for _, field := range []string{"name", "population", "country", "area", "capital"} {
		a.must(errorOf(places.Explain(a.ctx, zdb.Where(field+" = -1").Pad(1))))
	}
	return db, places
}

func TestRoundTrips(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAtlas(t)
		type places = *zdb.CollectionOf[place]
		find := func(q zdb.Query) func(places) error {
			return func(c places) error {
				found := 0
				for _, err := range c.Find(a.ctx, q) {
					a.must(err)
					found++
				}
				if found == 0 {
					return errors.New("found nothing")
				}
				return nil
			}
		}
		for _, work := range []struct {
			name  string
			trips int64
			do    func(places) error
		}{
			{"get", 1, func(c places) error { return errorOf(c.Get(a.ctx, 77)) }},
			{"get of 1,000 ids", 1, func(c places) error { return errorOf(c.GetMany(a.ctx, rand.Perm(10000)[:1000])) }},
			{"range of 10", 2, find(zdb.Where("population > 400000").Limit(10))},
			{"range of 10, covering", 1, find(zdb.Where("area > 400000").Sort("-area").Limit(10))},
			{"count of a range", 1, func(c places) error { return errorOf(c.Count(a.ctx, zdb.Where("population between 1e5 and 8e5"))) }},
			{"greatest value", 2, func(c places) error { return errorOf(c.Max(a.ctx, "population", zdb.Where("country = 3"))) }},
			{"equality and range, sorted", 2, find(zdb.Where("country = 3 and population > 5000").Sort("-population").Limit(10))},
			{"list, sorted", 2, find(zdb.Where("country in (1, 4, 7)").Sort("population").Limit(10))},
			{"two indexes, one rare", 3, find(zdb.Where("name = 'n7' and population < 300000"))},
			{"skip", 3, find(zdb.All().Sort("population").Skip(7000).Limit(10))},
			{"page with related documents", 3, find(zdb.Where("population > 400000").Limit(50).Include("capital"))},
			{"insert", 1, func(c places) error { return errorOf(c.Put(a.ctx, place{Name: "new"})) }},
			{"replace, with a reference", 2, func(c places) error { return errorOf(c.Put(a.ctx, place{ID: 5, Capital: 9000})) }},
			{"update", 2, func(c places) error { return errorOf(c.Update(a.ctx, 6, zdb.Increment("population", 1))) }},
			{"index that exists", 1, func(c places) error { return c.AddIndex(a.ctx, zdb.Index{Fields: "name"}) }},
		} {
			db, c := a.device()
			before := db.Stats()
			if err := work.do(c); err != nil {
				t.Errorf("%s: %v", work.name, err)
			}
			if trips := db.Stats().RoundTrips - before.RoundTrips; trips > work.trips {
				t.Errorf("%s took %d round trips, want at most %d", work.name, trips, work.trips)
			} else {
				t.Logf("%s: %d", work.name, trips)
			}
			a.must(db.Close())
		}
	})
}

func TestPaddingHidesTheNumberOfMatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newAtlas(t)
		db, places := a.device()
		defer func() { a.must(db.Close()) }()
		// observe returns the node's record of a query: each kind of request, with its numbers of blocks.
		observe := func(name string, matches, pad int) string {
			record := map[string][]int{}
			a.swarm.Nodes()[0].Watch(func(r simnet.Request) { record[r.Name] = append(record[r.Name], len(r.Blocks)) })
			found := 0
			for _, err := range places.Find(a.ctx, zdb.Where("name = ?", name).Pad(pad)) {
				a.must(err)
				found++
			}
			a.swarm.Nodes()[0].Watch(nil)
			if found != matches {
				t.Errorf("%s: found %d, want %d", name, found, matches)
			}
			for _, sizes := range record {
				slices.Sort(sizes) // those of one flight arrive in any order
			}
			return fmt.Sprint(record)
		}
		if rare, common := observe("rare", 1, 0), observe("common", 1000, 0); rare == common {
			t.Fatalf("even without padding the node sees %s for both", rare)
		}
		rare, common, absent := observe("rare", 1, 1000), observe("common", 1000, 1000), observe("absent", 0, 1000)
		if rare != common || rare != absent {
			t.Errorf("the node sees\n%s for 1 match,\n%s for 1,000 and\n%s for none", rare, common, absent)
		}
		t.Log(rare)
	})
}
