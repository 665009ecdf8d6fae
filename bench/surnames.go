package main

import (
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"flag"
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"sort"
	"strconv"
	"sync"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/simnet"
)

var (
	plotPath         = flag.String("plot", "", "the `file` to draw the surname attack in, as SVG")
	obliviousQueries = flag.Int("oblivious-queries", 10_000, "how many oblivious queries the surname attack watches")
)

const (
	population   = 100_000
	plainQueries = 1_000_000
)

// frequencies are names with their shares, the commonest first.
type frequencies struct {
	names  []string
	counts []float64
	sums   []float64
}

func (f *frequencies) add(name string, count float64) {
	f.names, f.counts, f.sums = append(f.names, name), append(f.counts, count), append(f.sums, f.total()+count)
}

func (f *frequencies) total() float64 {
	if len(f.sums) == 0 {
		return 0
	}
	return f.sums[len(f.sums)-1]
}

func (f *frequencies) draw(random *rand.Rand) int {
	return sort.SearchFloat64s(f.sums, random.Float64()*f.total())
}

func (b *bench) frequencies(dataSet string) (f frequencies, err error) {
	path, err := b.unzipped(dataSet)
	if err != nil {
		return f, err
	}
	file, err := os.Open(path)
	if err != nil {
		return f, err
	}
	rows, err := csv.NewReader(file).ReadAll()
	if err = errors.Join(err, file.Close()); err != nil {
		return f, err
	}
	column := slices.IndexFunc(rows[0], func(name string) bool { return name == "count" || name == "births" })
	if column < 0 {
		return f, fmt.Errorf("%s has no column of counts", dataSet)
	}
	counts := map[string]float64{}
	for _, row := range rows[1:] {
		count, err := strconv.ParseFloat(row[column], 64)
		if err != nil {
			return f, err
		}
		counts[row[0]] += count
	}
	for _, name := range byCount(counts) {
		f.add(name, counts[name])
	}
	return f, nil
}

func byCount[K cmp.Ordered, N cmp.Ordered](counts map[K]N) []K {
	return slices.SortedFunc(maps.Keys(counts), func(a, b K) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) })
}

type person struct {
	ID    int    `json:"_id"`
	Last  string `json:"last"`
	Full  string `json:"full"`
	Notes string `json:"notes"`
}

// A town has each surname in proportion to the census, and first names at random.
type town struct {
	people   []person
	surnames frequencies // those that anyone there has, as the census counts them
	// fullNames is in the order that the two lists predict, with the town's own counts.
	fullNames frequencies
}

func newTown(surnames, firstNames frequencies) (t town) {
	random := rand.New(rand.NewPCG(1, 2))
	predicted, bearers := map[string]float64{}, map[string]float64{}
	for i, last := range surnames.names {
		count := int(math.Round(population * surnames.counts[i] / surnames.total()))
		if count > 0 {
			t.surnames.add(last, surnames.counts[i])
		}
		for range count {
			first := firstNames.draw(random)
			p := person{Last: last, Full: firstNames.names[first] + " " + last, Notes: fmt.Sprintf("%x%x", random.Uint64(), random.Uint64())}
			t.people, predicted[p.Full] = append(t.people, p), surnames.counts[i]*firstNames.counts[first]
			bearers[p.Full]++
		}
	}
	random.Shuffle(len(t.people), func(i, j int) { t.people[i], t.people[j] = t.people[j], t.people[i] })
	for i := range t.people {
		t.people[i].ID = i
	}
	for _, name := range byCount(predicted) {
		t.fullNames.add(name, bearers[name])
	}
	return t
}

// A sighting is a query as the node sees it, summed up in three ways: all the
// blocks that it reads, those of its first request, and only how many there are.
type sighting [3]uint64

// An observer sits on a node.
type observer struct {
	seed     maphash.Seed
	mu       sync.Mutex
	requests [][]blocks.ID
}

func (o *observer) see(r simnet.Request) {
	var read []blocks.ID
	var mix wire.Mix
	if r.Name == "get" {
		read = r.Blocks
	} else if r.Name == "mix" && codec.Decode(r.Message, &mix) == nil {
		// A path is known by its last bucket. Evictions read slots singly, and are left out.
		for _, slots := range mix.Reads {
			if len(slots) > 1 {
				read = append(read, slots[0].Bucket)
			}
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(read) > 0 {
		o.requests = append(o.requests, read)
	}
}

// sighting sums up the requests since it was last called.
func (o *observer) sighting() (s sighting) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for i, request := range o.requests {
		for _, id := range request {
			s[0] += maphash.Comparable(o.seed, id)
			s[2]++
		}
		if i == 0 {
			s[1] = s[0]
		}
	}
	o.requests = nil
	return s
}

type query struct {
	name int // its rank, which the observer is to find
	seen sighting
}

// named returns the share of fresh queries that an observer names after the
// earlier ones. It takes the nth commonest sighting for the nth commonest name,
// and a new one for the commonest. Of the three summaries, the best counts.
func named(earlier, fresh []query) (share float64) {
	for way := range len(sighting{}) {
		counts, guess := map[uint64]int{}, map[uint64]int{}
		for _, q := range earlier {
			counts[q.seen[way]]++
		}
		for rank, seen := range byCount(counts) {
			guess[seen] = rank
		}
		right := 0
		for _, q := range fresh {
			if guess[q.seen[way]] == q.name {
				right++
			}
		}
		share = max(share, float64(right)/float64(len(fresh)))
	}
	return share
}

// A workload is people looking names up, in one mode.
type workload struct {
	label   string
	db      *zdb.DB
	field   string
	names   frequencies
	pad     int
	watched int
	// repeats is set if a query always makes the same requests. Then it is run once,
	// or for the commonest names twice to make sure, and its trace is used again.
	repeats bool
}

func (w workload) watch(ctx context.Context, o *observer, count int) ([]query, error) {
	people, random := zdb.Collection[person](w.db, "people"), rand.New(rand.NewPCG(3, 4))
	traces, runs := map[int]sighting{}, map[int]int{}
	queries := make([]query, count)
	for i := range queries {
		name := w.names.draw(random)
		if runs[name]++; !w.repeats || runs[name] == 1 || (runs[name] == 2 && name < 1000) {
			o.sighting()
			found, _, err := people.Page(ctx, zdb.Where(w.field+" = ?", w.names.names[name]).Limit(10).Pad(w.pad))
			if err != nil {
				return nil, err
			}
			seen := o.sighting()
			if len(found) == 0 || (w.repeats && runs[name] == 2 && seen[0] != traces[name][0]) {
				return nil, fmt.Errorf("%s: the query for %s found nobody, or changed its requests", w.label, w.names.names[name])
			}
			traces[name] = seen
		}
		queries[i] = query{name, traces[name]}
	}
	return queries, nil
}

func (w workload) curve(ctx context.Context, o *observer) (curve, error) {
	c := curve{label: w.label}
	queries, err := w.watch(ctx, o, w.watched+min(w.watched/2, 100_000))
	if err != nil {
		return c, err
	}
	for step := 4; ; step++ {
		seen := min(int(math.Round(math.Pow(10, float64(step)/2))), w.watched)
		if c.points = append(c.points, point{seen, named(queries[:seen], queries[w.watched:])}); seen == w.watched {
			return c, nil
		}
	}
}

func measureSurnames(ctx context.Context, b *bench) (err error) {
	if *obliviousQueries < 100 {
		return errors.New("the attack needs at least 100 oblivious queries")
	}
	surnames, err := b.frequencies("surnames.csv.gz")
	if err != nil {
		return err
	}
	firstNames, err := b.frequencies("first-names.csv.gz")
	if err != nil {
		return err
	}
	t, s := newTown(surnames, firstNames), &site{bench: b}
	if s.Swarm, err = simnet.Start(ctx, simnet.Config{}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.leave()) }()
	// Without a cache every query shows, as if each came from another client.
	plain, err := s.openWith(ctx, (*simnet.Client).Init, zdb.CacheSize(0))
	if err != nil {
		return err
	}
	if _, err := zdb.Collection[person](plain.DB, "people").Load(ctx, func(yield func(person, error) bool) {
		for _, p := range t.people {
			if !yield(p, nil) {
				return
			}
		}
	}, zdb.LoadOptions{Indexes: []zdb.Index{{Fields: "last"}, {Fields: "full"}}}); err != nil {
		return err
	}
	// Every oblivious query must be run, and small slots make that quicker.
	small := zdb.BlockSize(1 << 10)
	copier, err := s.openWith(ctx, (*simnet.Client).Login, small)
	if err == nil {
		err = copier.CopyDatabase(ctx, "hidden", zdb.DatabaseOptions{Oblivious: true}, nil)
	}
	if err != nil {
		return err
	}
	hidden, err := s.openWith(ctx, (*simnet.Client).Login, zdb.Database("hidden"), small)
	if err != nil {
		return err
	}
	o := &observer{seed: maphash.MakeSeed()}
	s.Nodes()[0].Watch(o.see)

	percent := func(share float64) figure { return figure{value: 100 * share, decimals: 1, unit: "%"} }
	blind := t.surnames.counts[0] / t.surnames.total()
	b.report("The town", figure{value: float64(len(t.people)), unit: "people"}, figure{value: float64(len(t.surnames.names)), unit: "surnames"})
	b.report("Named by always guessing "+t.surnames.names[0], percent(blind))
	var curves []curve
	for _, w := range []workload{
		{label: "Plain", db: plain.DB, field: "last", names: t.surnames, watched: plainQueries, repeats: true},
		{label: "Padded", db: plain.DB, field: "last", names: t.surnames, watched: plainQueries, repeats: true, pad: 10},
		{label: "Plain, full names", db: plain.DB, field: "full", names: t.fullNames, watched: plainQueries, repeats: true},
		{label: "Oblivious", db: hidden.DB, field: "last", names: t.surnames, watched: *obliviousQueries},
	} {
		c, err := w.curve(ctx, o)
		if err != nil {
			return err
		}
		for _, p := range c.points {
			if power := math.Log10(float64(p.seen)); p.seen == w.watched || (power >= 4 && math.Abs(power-math.Round(power)) < 0.01) {
				b.report(fmt.Sprintf("%s: named after %d queries", w.label, p.seen), percent(p.share))
			}
		}
		curves = append(curves, c)
	}
	if *plotPath == "" {
		return nil
	}
	return os.WriteFile(*plotPath, plot(curves, blind), 0o644)
}
