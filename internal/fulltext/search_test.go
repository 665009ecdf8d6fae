package fulltext

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/value"
)

var seeds = flag.Int("seeds", 12, "how many random workloads to run")

// A corpus keeps postings in a database, and the documents beside it.
type corpus struct {
	t       *testing.T
	db      *txn.DB
	index   Index
	samples map[int64]sample
	// What searches have asked of the documents.
	batches, fetched int
}

func newCorpus(t *testing.T, config txn.Config) *corpus {
	return &corpus{t: t, db: txntest.Open(t, config), index: testIndex(t, "english"), samples: map[int64]sample{}}
}

var documentKeys = btree.Prefix(btree.Key("d"))

func (c *corpus) entries(id int64, s sample, write func(txn.Key, txn.Value)) {
	if s == nil {
		return
	}
	write(value.AppendKey([]byte("d"), value.Int(id)), nil)
	err := c.index.Postings(context.Background(), value.Int(id), s.fields(), func(k btree.Key, v btree.Value) error {
		write(bytes.Clone(k), bytes.Clone(v))
		return nil
	})
	if err != nil {
		c.t.Fatal(err)
	}
}

// put replaces a document. A nil sample deletes it.
func (c *corpus) put(tx *txn.Tx, id int64, s sample) {
	c.entries(id, c.samples[id], func(k txn.Key, _ txn.Value) { tx.Delete(k) })
	c.entries(id, s, tx.Insert)
	if c.samples[id] = s; s == nil {
		delete(c.samples, id)
	}
}

func (c *corpus) write(fn func(*txn.Tx)) {
	c.t.Helper()
	if err := c.db.Bulk(c.t.Context(), func(tx *txn.Tx) error { fn(tx); return nil }); err != nil {
		c.t.Fatal(err)
	}
}

func (c *corpus) request(q sampleQuery, narrow bool) Request {
	parsed, err := c.index.Parse(q.String(), q.all)
	if err != nil {
		c.t.Fatal(err)
	}
	r := Request{Query: parsed, Limit: q.limit, Documents: documentKeys, Filtered: q.modulus > 1}
	r.Fetch = func(_ context.Context, ids []value.Value) ([]Document, error) {
		c.batches, c.fetched = c.batches+1, c.fetched+len(ids)
		docs := make([]Document, len(ids))
		for i, id := range ids {
			if s := c.samples[id.Int()]; s != nil {
				docs[i] = Document{value.Object{{Name: value.IDField, Value: id}}, s.fields(), id.Int()%q.modulus != 0}
			}
		}
		return docs, nil
	}
	if narrow {
		r.Narrow = func(context.Context, int) (ids []value.Value, ok bool, err error) {
			for id := range c.samples {
				if id%q.modulus == 0 {
					ids = append(ids, value.Int(id))
				}
			}
			return ids, true, nil
		}
	}
	return r
}

func (c *corpus) search(r Request, tune tuning) (hits []Hit, err error) {
	err = c.db.View(c.t.Context(), func(tx *txn.Tx) (err error) {
		hits, err = c.index.search(c.t.Context(), tx, r, tune)
		return err
	})
	return hits, err
}

func (c *corpus) compare(q sampleQuery, hits []Hit, err error) {
	c.t.Helper()
	got, want := make([]result, len(hits)), q.exhaustive(c.samples)
	for i, h := range hits {
		got[i] = result{h.Object[0].Value.Int(), h.Score()}
	}
	if err != nil || !slices.Equal(got, want) {
		c.t.Fatalf("%s(all %t, every id in %d, limit %d): %v\n got %v\nwant %v", q, q.all, q.modulus, q.limit, err, got, want)
	}
}

func TestSearchEqualsExhaustiveScoring(t *testing.T) {
	runs := *seeds
	if testing.Short() {
		runs = min(runs, 3)
	}
	for seed := range runs {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(uint64(seed), 0))
			c := newCorpus(t, txn.Config{
				BlockSize: []int{btree.MinBlockSize, 1 << 10, btree.DefaultBlockSize}[seed%3],
				TailLimit: []int{2 << 10, 16 << 10, txn.DefaultTailLimit}[random.IntN(3)],
				Cache:     []*btree.Cache{nil, btree.NewCache(8 << 10), btree.NewCache(8 << 20)}[random.IntN(3)],
			})
			for range 12 {
				c.randomRound(random)
			}
		})
	}
}

// randomRound writes, searches inside the transaction, and searches after it.
func (c *corpus) randomRound(random *rand.Rand) {
	ctx := c.t.Context()
	drawTuning := func() tuning {
		window := int64(1) << random.IntN(8)
		return tuning{single: window, several: window, documents: 1 + random.IntN(40), prefixPostings: MaxPrefixPostings}
	}
	c.write(func(tx *txn.Tx) {
		for range random.IntN(1 << (3 + random.IntN(7))) {
			s := drawSample(random)
			switch random.IntN(6) {
			case 0:
				s = nil
			case 1:
				s = c.samples[random.Int64N(20)] // copies tie
			}
			c.put(tx, random.Int64N(600)-100, s)
		}
		q := drawQuery(random)
		hits, err := c.index.search(ctx, tx, c.request(q, false), drawTuning())
		c.compare(q, hits, err)
	})
	if random.IntN(4) == 0 {
		if err := c.db.Fold(ctx); err != nil {
			c.t.Fatal(err)
		}
	}
	for range 25 {
		q := drawQuery(random)
		hits, err := c.search(c.request(q, random.IntN(2) == 0), drawTuning())
		c.compare(q, hits, err)
	}
}

// countingStore counts the blocks that reach the node.
type countingStore struct {
	blocks.Getter
	blocks int
}

func (s *countingStore) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	s.blocks += len(ids)
	return s.Getter.Get(ctx, ids)
}

func anyOf(terms ...string) sampleQuery {
	q := sampleQuery{modulus: 1, limit: 10}
	for _, t := range terms {
		q.clauses = append(q.clauses, sampleClause{terms: []string{t}})
	}
	return q
}

func TestSearchStopsEarly(t *testing.T) {
	node, random := txntest.NewNode(t), rand.New(rand.NewPCG(5, 6))
	c := &corpus{t: t, db: node.Client(txn.Config{BlockSize: 1 << 10}), index: testIndex(t, "english"), samples: map[int64]sample{}}
	c.write(func(tx *txn.Tx) {
		for id := range int64(30000) {
			s := drawSample(random)
			if id%2 == 0 {
				s = sample{{"twin"}}
			}
			c.put(tx, id, s)
		}
	})
	if err := c.db.Fold(t.Context()); err != nil {
		t.Fatal(err)
	}
	config := node.Connect(txn.Config{})
	store := &countingStore{Getter: config.Conn}
	config.Blocks = store
	cost := func(q sampleQuery, narrow bool, window int64) (blocks int) {
		config.Cache = btree.NewCache(1 << 20)
		c.db, store.blocks, c.batches, c.fetched = node.Client(config), 0, 0, 0
		hits, err := c.search(c.request(q, narrow), tuning{single: window, several: window, documents: 1 << 20})
		c.compare(q, hits, err)
		return store.blocks
	}

	for _, q := range []sampleQuery{anyOf("w1"), anyOf("twin"), anyOf("w1", "w2", "w90")} {
		whole, early := cost(q, false, 1<<20), cost(q, false, 256)
		if early > whole*2/3 || c.batches != 1 || c.fetched > 20 {
			t.Errorf("%s: read %d of %d blocks, and %d documents in %d batches", q, early, whole, c.fetched, c.batches)
		}
	}
	rare := anyOf("w1")
	rare.modulus = 1001
	if cost(rare, false, 256); c.batches > 5 {
		t.Errorf("a rare filter took %d batches", c.batches)
	}
	if cost(rare, true, 256); c.fetched > 30 {
		t.Errorf("a rare filter with its ids known fetched %d documents", c.fetched)
	}
}

func TestUnreadDocumentWinsATie(t *testing.T) {
	c := newCorpus(t, txn.Config{})
	c.write(func(tx *txn.Tx) {
		for id := range int64(20) {
			c.put(tx, id, sample{{"w1", "w2", "w3", "w4"}}) // half the weight, twice
		}
		c.put(tx, 98, sample{{"w1"}})
		c.put(tx, 99, sample{{"w2"}})
	})
	q := anyOf("w1", "w2")
	q.limit = 3
	hits, err := c.search(c.request(q, false), tuning{several: 1, documents: 10})
	c.compare(q, hits, err)
}

func TestSearchRefuses(t *testing.T) {
	c := newCorpus(t, txn.Config{})
	c.write(func(tx *txn.Tx) {
		c.put(tx, 1, sample{{"w1", "w2", "w3"}})
		c.put(tx, 2, sample{{"w2"}})
		c.put(tx, 3, sample{{"w4"}})
		tx.Insert(append(c.index.appendTerm(nil, "w9"), 0), nil)
	})
	delete(c.samples, 1)
	c.samples[3] = sample{{"w4", "w5"}}
	tune := defaultTuning
	tune.prefixPostings = 3
	for term, want := range map[string]struct {
		kind error
		text string
	}{
		"w*": {fault.Invalid, "add a letter"},
		"w1": {fault.Corrupt, "does not exist"},
		"w4": {fault.Corrupt, "disagrees"},
		"w9": {fault.Corrupt, "malformed"},
	} {
		if _, err := c.search(c.request(anyOf(term), false), tune); !errors.Is(err, want.kind) || !strings.Contains(err.Error(), want.text) {
			t.Errorf("%s: got %v, want %q", term, err, want.text)
		}
	}
}
