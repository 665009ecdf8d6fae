package oram_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/blocks/blockstest"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/oram"
)

// committing commits every Put, so that reads go through the buckets.
type committing struct{ *oram.Store }

func (c committing) Put(ctx context.Context, batch []blocks.Block) error {
	if err := c.Store.Put(ctx, batch); err != nil {
		return err
	}
	var change oram.Change
	for _, block := range batch {
		change.Add = append(change.Add, block.ID())
	}
	return c.Commit(ctx, change)
}

func TestConformance(t *testing.T) {
	open := func(t *testing.T) *oram.Store {
		r := newRig(t)
		config := r.config(r.dir)
		config.BlockSize = 4 << 10
		store, err := oram.Open(t.Context(), config)
		r.must(err)
		t.Cleanup(func() { r.must(store.Close(context.Background())) })
		return store
	}
	t.Run("staged", func(t *testing.T) { blockstest.Run(t, func(t *testing.T) blocks.Store { return open(t) }) })
	t.Run("committed", func(t *testing.T) { blockstest.Run(t, func(t *testing.T) blocks.Store { return committing{open(t)} }) })
}

func TestRandomWorkAgainstAList(t *testing.T) {
	oram.ShrinkScratch(t)
	r, random := newRig(t), rand.New(rand.NewPCG(1, 2))
	store, live, next := r.open(r.dir), []int(nil), 0
	for turn := range uint64(100) {
		// Readers run beside whatever comes next.
		var readers sync.WaitGroup
		gone := random.IntN(len(live)/8 + 1)
		if turn%50 == 49 {
			gone = len(live) * 9 / 10
		}
		stay, action := live[gone:], random.IntN(10)
		for range min(len(stay), 3) {
			batch := make([]int, 1+random.IntN(1<<random.IntN(9)))
			for i := range batch {
				batch[i] = stay[random.IntN(len(stay))]
			}
			readers.Go(func() {
				if err := errors.Join(r.read(store, batch...), r.read(store, batch[0])); err != nil {
					t.Error(err)
				}
			})
		}
		if added := span(next, next+random.IntN(1<<random.IntN(9))); action < 6 && turn%50 != 49 {
			r.must(r.add(store, added))
			live, next = append(live, added...), next+len(added)
		} else {
			r.must(store.Commit(t.Context(), oram.Change{Retire: ids(live[:gone]...), Stamp: turn, Expire: turn}))
			r.must(r.read(store, live[:gone]...))
			live = stay
		}
		readers.Wait()
		switch random.IntN(12) {
		case 0:
			r.must(store.Close(t.Context()))
			store = r.open(r.dir)
		case 1:
			kill(store)
			store = r.open(r.dir)
		case 2:
			kill(store)
			r.dir = t.TempDir()
			store = r.open(r.dir)
		}
	}
	r.audit(store, live)
	r.noSlotInNewCompany(r.seen())
}

func TestGrowsAndShrinks(t *testing.T) {
	r := newRig(t)
	store := r.open(r.dir)
	r.must(r.add(store, span(0, 2900)))
	// A bulk load writes each bucket once, and then the state.
	if events, usage := r.seen(), store.Usage(); usage.Stored != 254*oram.BucketSlots || len(events) != 1+254+2 {
		t.Errorf("the load made %d calls and left %+v", len(events), usage)
	}
	r.must(r.add(store, span(2900, 3000)))
	if usage := store.Usage(); usage.Stored != 508*oram.BucketSlots {
		t.Errorf("after growing: %+v", usage)
	}
	r.must(store.Commit(t.Context(), oram.Change{Retire: ids(span(100, 3000)...), Stamp: 7}))
	r.must(store.Commit(t.Context(), oram.Change{Expire: 7}))
	r.must(r.read(store, 2999))
	r.must(store.Commit(t.Context(), oram.Change{Expire: 8}))
	if err := r.read(store, 2999); !errors.Is(err, blocks.ErrMissing) || store.Usage().Stored != 14*oram.BucketSlots {
		t.Errorf("after expiry: %v, %+v", err, store.Usage())
	}
	r.audit(store, span(0, 100))
}

func TestABurstWaitsOnlyForTheStash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		store := r.open(r.dir)
		r.must(r.add(store, span(0, 1000)))
		uplink := make(chan struct{})
		r.intercept(func(kind string, call func() error) error {
			if kind == "put" {
				<-uplink
			}
			return call()
		})
		r.must(r.read(store, span(0, oram.EvictEvery)...))
		synctest.Wait()
		r.seen()
		// The eviction is stuck, and this batch wears out the top buckets many times over.
		r.must(r.read(store, span(0, oram.MaxOwed)...))
		if events := r.seen(); len(events) != 1 {
			t.Errorf("a batch took %d calls", len(events))
		}
		answered := make(chan error, 1)
		go func() { answered <- r.read(store, 0) }()
		if synctest.Wait(); len(answered) > 0 {
			t.Error("reads run ahead of evictions without limit")
		}
		close(uplink)
		r.must(<-answered)
	})
}

func TestStashStaysWithinItsBound(t *testing.T) {
	r := newRig(t)
	store := r.open(r.dir)
	const full = 23 << 5
	r.must(r.add(store, span(0, full)))
	for first := 0; first < 4*full; first += oram.EvictEvery {
		r.must(r.read(store, span(first%full, first%full+oram.EvictEvery)...))
		r.must(store.Commit(t.Context(), oram.Change{}))
		if usage := store.Usage(); usage.Held > usage.HeldLimit {
			t.Fatalf("after %d reads: %+v", first, usage)
		}
	}
}

// Reading one block leaves one in the stash, and reading many leaves many.
func TestSavedStateHidesTheStash(t *testing.T) {
	sizes := func(numbers []int) (sizes []int) {
		r := newRig(t)
		store := r.open(r.dir)
		r.must(r.add(store, span(0, 40))) // two buckets, so that the paths all but match
		r.seen()
		r.must(r.read(store, numbers...))
		r.must(store.Close(t.Context()))
		for _, e := range r.seen() {
			// Only writes have a size. How the reads fall into requests is a matter of chance.
			if e.bytes > 0 {
				sizes = append(sizes, e.bytes)
			}
		}
		return sizes
	}
	if same, spread := sizes(make([]int, 35)), sizes(span(0, 35)); len(same) == 0 || !slices.Equal(same, spread) {
		t.Errorf("one block again and again sends %v, and different ones %v", same, spread)
	}
}

func TestOneClientAtATime(t *testing.T) {
	r := newRig(t)
	first := r.open(r.dir)
	r.must(r.add(first, span(0, 100)))
	if _, err := oram.Open(t.Context(), r.config(r.dir)); !errors.Is(err, oram.ErrHeld) {
		t.Errorf("a second client in the same folder: %v", err)
	}
	other := r.config(t.TempDir())
	other.Peers.(watched).Contested = true
	if _, err := oram.Open(t.Context(), other); !errors.Is(err, oram.ErrHeld) {
		t.Errorf("a second client elsewhere: %v", err)
	}
	// Once the first seems gone another may take over, and the first must not undo that.
	second := r.open(other.Dir)
	if err := r.add(first, span(100, 110)); !errors.Is(err, oram.ErrHeld) {
		t.Errorf("a commit after losing the lease: %v", err)
	}
	r.audit(second, span(0, 100))
}

// Each slot of a read is altered in turn, so one of them is the real one.
func TestAnAlteredSlotIsCaught(t *testing.T) {
	const levels = 4
	var outcomes []string
	for _, inStash := range []bool{false, true} {
		for level := range levels {
			r := newRig(t)
			store := r.open(r.dir)
			r.must(r.add(store, span(0, 8*oram.EvictEvery)))
			if inStash {
				r.must(r.read(store, 0))
			}
			// The journal makes the read after a failure ask for the same slots.
			r.intercept(func(_ string, call func() error) error { return errors.Join(call(), errCrash) })
			r.seen()
			_ = r.read(store, 0)
			r.intercept(nil)
			events := r.seen()
			slot := events[0].reads[0][level]
			good := r.swarm.Kept()[slot.Bucket]
			bad := slices.Clone(good)
			bad[int(slot.Index)*(len(bad)/oram.BucketSlots)+3] ^= 1
			r.swarm.Alter(slot.Bucket, bad)

			err := r.read(store, 0)
			if !errors.Is(err, fault.Corrupt) {
				t.Fatalf("level %d: %v", level, err)
			}
			outcome := err.Error()
			for _, e := range r.seen() {
				outcome, events = outcome+" "+e.kind, append(events, e)
			}
			outcomes = append(outcomes, outcome)
			r.swarm.Alter(slot.Bucket, good)
			r.audit(store, span(0, 8*oram.EvictEvery))
			r.noSlotInNewCompany(append(events, r.seen()...))
		}
	}
	if outcomes = slices.Compact(outcomes); len(outcomes) != 1 {
		t.Errorf("the client's answer to tampering varies: %q", outcomes)
	}
}

func TestCheckFindsDamageThatNoReadHasMet(t *testing.T) {
	r := newRig(t)
	store := r.open(r.dir)
	r.must(r.add(store, span(0, 60)))
	for id, good := range r.swarm.Kept() {
		r.swarm.Alter(id, append([]byte{good[0] ^ 1}, good[1:]...))
		if err := store.Check(t.Context(), func(_, _ []blocks.ID) error { return nil }); !errors.Is(err, fault.Corrupt) {
			t.Errorf("with a block of %d bytes altered: %v", len(good), err)
		}
		r.swarm.Alter(id, good)
	}
}
