package oram_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/oram"
	"github.com/zdb/zdb/simnet"
)

// smallBlocks makes a few thousand notes fill a tree of several levels.
var smallBlocks = settings.Func(func(s *settings.Client) { s.BlockSize, s.TailLimit = 512, 8<<10 })

const noteCount = 2000

type note struct {
	ID   int    `json:"_id"`
	Rank int    `json:"rank"`
	Text string `json:"text"`
}

func noteNumber(n int) note {
	random := rand.New(rand.NewPCG(uint64(n), 0))
	return note{ID: n, Rank: n % 100, Text: fmt.Sprintf("word%d %x", n%7, []uint64{random.Uint64(), random.Uint64(), random.Uint64()})}
}

// A site is a simulated swarm with a database of notes.
type site struct {
	*testing.T
	*simnet.Swarm
	client *simnet.Client
	dir    string
	db     *zdb.DB
}

func onSite(t *testing.T, config simnet.Config, mode []zdb.Option, test func(*site)) {
	synctest.Test(t, func(t *testing.T) {
		s := &site{T: t, dir: t.TempDir()}
		var err error
		s.Swarm, err = simnet.Start(t.Context(), config)
		s.must(err)
		defer func() { s.must(s.Close()) }()
		s.client = s.NewClient(simnet.Link{Latency: 10 * time.Millisecond})
		s.db, err = s.client.Init(t.Context(), s.dir, append(mode, smallBlocks)...)
		s.must(err)
		defer func() { s.must(s.db.Close()) }()
		s.must(s.load(0, noteCount))
		test(s)
	})
}

var oblivious = []zdb.Option{zdb.Oblivious()}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) notes() *zdb.CollectionOf[note] { return zdb.Collection[note](s.db, "notes") }

func (s *site) load(from, to int) error {
	_, err := s.notes().Load(s.Context(), func(yield func(note, error) bool) {
		for n := from; n < to; n++ {
			if !yield(noteNumber(n), nil) {
				return
			}
		}
	}, zdb.LoadOptions{})
	return err
}

func (s *site) expect(numbers ...int) {
	s.Helper()
	for _, n := range numbers {
		if got, err := s.notes().Get(s.Context(), n); err != nil || got != noteNumber(n) {
			s.Fatalf("note %d: %v, %v", n, got, err)
		}
	}
}

func (s *site) put(numbers ...int) {
	s.Helper()
	for _, n := range numbers {
		_, err := s.notes().Put(s.Context(), noteNumber(n))
		s.must(err)
	}
}

func (s *site) check(documents int64) {
	s.Helper()
	if report, err := s.db.Check(s.Context(), nil); err != nil || report.Documents != documents {
		s.Fatalf("check: %+v, %v; want %d documents", report, err, documents)
	}
}

// crash ends the client without a word to the swarm.
func (s *site) crash() {
	s.client.Isolate()
	ctx, cancel := context.WithCancel(s.Context())
	cancel()
	_ = s.db.Shutdown(ctx)
	s.client = s.NewClient(simnet.Link{})
}

func (s *site) used() int64 {
	usage, err := s.db.Usage(s.Context())
	s.must(err)
	return usage.Used
}

func TestEverythingWorksUnchanged(t *testing.T) {
	onSite(t, simnet.Config{}, oblivious, func(s *site) {
		ctx := s.Context()
		s.must(s.notes().AddIndex(ctx, zdb.Index{Fields: "rank"}))
		loaded, err := s.db.Head(ctx)
		s.must(err)
		s.put(span(noteCount, noteCount+100)...) // several folds
		if n, err := s.notes().Count(ctx, zdb.Where("rank = 7")); err != nil || n != 21 {
			s.Errorf("count: %d, %v", n, err)
		}
		large := note{ID: -1, Text: strings.Repeat(noteNumber(1).Text, 3) + fmt.Sprint(rand.New(rand.NewPCG(1, 1)).Perm(2000))}
		_, err = s.notes().Put(ctx, large)
		s.must(errors.Join(err, s.db.Rekey(ctx, nil)))
		if got, err := s.notes().Get(ctx, -1); err != nil || got != large {
			s.Errorf("a large note: %v", err)
		}
		s.check(noteCount + 101)

		// History is kept inside the store, for as long as retention or a tag asks.
		_, err = s.db.AddTag(ctx, "loaded", loaded.Version)
		s.must(err)
		_, err = s.notes().DeleteWhere(ctx, zdb.Where("_id >= 50"))
		s.must(errors.Join(err, s.db.Retain(ctx, 0)))
		if got, err := zdb.Collection[note](s.db.At(loaded.Version), "notes").Get(ctx, 1999); err != nil || got != noteNumber(1999) {
			s.Errorf("at the tag: %v, %v", got, err)
		}
		before := s.used()
		s.must(s.db.RemoveTag(ctx, "loaded"))
		if after := s.used(); after > before/20 {
			s.Errorf("collecting left %d of %d bytes", after, before)
		}
		s.check(51)
	})
}

func TestOldBucketsGoDespiteRetention(t *testing.T) {
	onSite(t, simnet.Config{}, oblivious, func(s *site) {
		before := s.used()
		s.expect(span(0, 10*oram.EvictEvery)...)
		time.Sleep(3 * time.Minute)
		if after := s.used(); after > before*5/4 {
			s.Errorf("reading grew the account from %d to %d bytes", before, after)
		}
	})
}

func TestCrashAndTakeover(t *testing.T) {
	onSite(t, simnet.Config{}, oblivious, func(s *site) {
		wholeBuckets := 0
		s.Nodes()[0].Watch(func(r simnet.Request) {
			if r.Name == "get" {
				wholeBuckets += len(r.Blocks)
			}
		})
		s.put(span(noteCount, noteCount+30)...)
		s.crash()
		var err error
		start := time.Now()
		s.db, err = s.client.Open(s.Context(), s.dir, smallBlocks)
		s.must(err)
		if s.expect(0, noteCount+29); time.Since(start) > time.Second || wholeBuckets > 0 {
			s.Errorf("the same device took %s and fetched %d blocks whole", time.Since(start), wholeBuckets)
		}
		s.put(span(noteCount+30, noteCount+60)...)

		time.Sleep(15 * time.Second)
		other, err := s.NewClient(simnet.Link{}).Login(s.Context(), s.TempDir(), smallBlocks)
		s.must(err)
		if _, err := zdb.Collection[note](other, "notes").Get(s.Context(), 0); !errors.Is(err, oram.ErrHeld) {
			s.Errorf("a second client at once: %v", err)
		}
		s.crash()
		time.Sleep(15 * time.Second)
		s.db = other
		if s.check(noteCount + 60); wholeBuckets == 0 {
			s.Error("another device went on without a reshuffle")
		}
	})
}

func TestLostAnswers(t *testing.T) {
	onSite(t, simnet.Config{}, oblivious, func(s *site) {
		s.client.LoseAnswers(3)
		s.expect(span(0, 4*oram.EvictEvery)...)
		s.client.Isolate()
		if _, err := s.notes().Get(s.Context(), 1); !errors.Is(err, zdb.ErrUnreachable) {
			s.Errorf("cut off: %v", err)
		}
		s.Heal()
		s.check(noteCount)
	})
}

func TestOnePeerMayLieOrBeLost(t *testing.T) {
	onSite(t, simnet.Config{Storage: 3, Replicas: 2}, oblivious, func(s *site) {
		flip := func(_ blocks.ID, b blocks.Block) blocks.Block { return append([]byte{b[0] ^ 1}, b[1:]...) }
		for _, n := range s.Nodes() {
			n.TamperBlocks(flip)
			s.expect(span(0, 10)...)
			n.TamperBlocks(nil)
		}
		time.Sleep(time.Second)
		for _, n := range s.Nodes() {
			n.TamperBlocks(flip)
		}
		if _, err := s.notes().Get(s.Context(), 1); !errors.Is(err, zdb.ErrCorrupt) {
			s.Errorf("when all lie: %v", err)
		}
		for _, n := range s.Nodes() {
			n.TamperBlocks(nil)
		}
		for _, n := range s.Nodes()[1:] {
			n.Crash()
			s.expect(span(0, 2*oram.EvictEvery)...)
			s.must(errors.Join(n.Restart(s.Context()), s.Settle(s.Context())))
		}
		s.check(noteCount)
	})
}

func TestTheOptionRefusesAPlainDatabase(t *testing.T) {
	onSite(t, simnet.Config{}, nil, func(s *site) {
		if _, err := s.client.Open(s.Context(), s.dir, zdb.Oblivious()); !errors.Is(err, zdb.ErrInvalid) {
			s.Errorf("got %v", err)
		}
	})
}

func TestSharingIsRefused(t *testing.T) {
	onSite(t, simnet.Config{}, oblivious, func(s *site) {
		if _, err := s.db.AddShare(s.Context(), "grace", zdb.ShareOptions{}); !errors.Is(err, zdb.ErrInvalid) || !strings.Contains(err.Error(), "oblivious") {
			s.Errorf("got %v", err)
		}
	})
}
