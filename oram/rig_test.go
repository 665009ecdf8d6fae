package oram_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/oramtest"
	"github.com/zdb/zdb/oram"
)

const blockSize = 64

// A rig is a swarm with a record of what its clients asked.
type rig struct {
	*testing.T
	swarm oramtest.Swarm
	dir   string

	mu     sync.Mutex
	events []event
	// around, if set, runs every call in the place of the peers.
	around func(kind string, call func() error) error
}

type event struct {
	kind  string
	reads []oram.Read
	bytes int
}

func newRig(t *testing.T) *rig { return &rig{T: t, dir: t.TempDir()} }

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) intercept(around func(kind string, call func() error) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.around = around
}

func (r *rig) call(e event, call func() error) error {
	r.mu.Lock()
	around := r.around
	r.mu.Unlock()
	seen := func() error {
		r.mu.Lock()
		r.events = append(r.events, e)
		r.mu.Unlock()
		return call()
	}
	if around == nil {
		return seen()
	}
	return around(e.kind, seen)
}

// seen returns the events since it was last called.
func (r *rig) seen() (events []event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	events, r.events = r.events, nil
	return events
}

type watched struct {
	*oramtest.Peers
	rig *rig
}

func (w watched) Get(ctx context.Context, ids []blocks.ID) (found []blocks.Block, err error) {
	err = w.rig.call(event{kind: "get"}, func() (err error) {
		found, err = w.Peers.Get(ctx, ids)
		return err
	})
	return found, err
}

func (w watched) Put(ctx context.Context, batch []blocks.Block) error {
	return w.rig.call(event{kind: "put", bytes: len(batch[0])}, func() error { return w.Peers.Put(ctx, batch) })
}

func (w watched) Read(ctx context.Context, size int, reads []oram.Read, accept func(int, []byte) bool) error {
	return w.rig.call(event{kind: "read", reads: reads}, func() error { return w.Peers.Read(ctx, size, reads, accept) })
}

func (w watched) Save(ctx context.Context, save oram.Save) error {
	return w.rig.call(event{kind: "save"}, func() error { return w.Peers.Save(ctx, save) })
}

func (r *rig) config(dir string) oram.Config {
	return oram.Config{Peers: watched{r.swarm.Connect(), r}, Dir: dir, BlockSize: blockSize}
}

func (r *rig) open(dir string) *oram.Store {
	r.Helper()
	store, err := oram.Open(r.Context(), r.config(dir))
	r.must(err)
	r.Cleanup(func() { kill(store) })
	return store
}

// kill stops a store as the end of its process would: it saves nothing.
func kill(store *oram.Store) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = store.Close(ctx)
}

func block(n int) blocks.Block {
	return append(binary.BigEndian.AppendUint64(nil, uint64(n)), make([]byte, n%(blockSize-7))...)
}

func span(from, to int) (numbers []int) {
	for n := from; n < to; n++ {
		numbers = append(numbers, n)
	}
	return numbers
}

func ids(numbers ...int) (named []blocks.ID) {
	for _, n := range numbers {
		named = append(named, block(n).ID())
	}
	return named
}

func (r *rig) add(store *oram.Store, numbers []int) error {
	for _, n := range numbers {
		if err := store.Put(r.Context(), []blocks.Block{block(n)}); err != nil {
			return err
		}
	}
	return store.Commit(r.Context(), oram.Change{Add: ids(numbers...)})
}

func (r *rig) read(store *oram.Store, numbers ...int) error {
	found, err := store.Get(r.Context(), ids(numbers...))
	for i, got := range found {
		if !bytes.Equal(got, block(numbers[i])) {
			r.Errorf("block %d reads as %x", numbers[i], got)
		}
	}
	return err
}

// audit checks that the store has these blocks, and the swarm nothing that it does not need.
func (r *rig) audit(store *oram.Store, numbers []int) {
	r.Helper()
	sorted := func(ids []blocks.ID) []blocks.ID { return slices.SortedFunc(slices.Values(ids), blocks.ID.Compare) }
	r.must(store.Check(r.Context(), func(live, kept []blocks.ID) error {
		if !slices.Equal(sorted(live), sorted(ids(numbers...))) {
			return fmt.Errorf("the store has %d blocks, want %d", len(live), len(numbers))
		}
		if held := slices.Collect(maps.Keys(r.swarm.Kept())); !slices.Equal(sorted(kept), sorted(held)) {
			return fmt.Errorf("the swarm keeps %d blocks, and the store needs %d", len(held), len(kept))
		}
		return nil
	}))
	r.must(r.read(store, numbers...))
}

// noSlotInNewCompany fails if a slot was read twice, other than by the very same read again.
func (r *rig) noSlotInNewCompany(events []event) {
	r.Helper()
	first := map[oram.Slot]oram.Read{}
	for _, e := range events {
		for _, read := range e.reads {
			for _, slot := range read {
				if earlier, seen := first[slot]; seen && !slices.Equal(earlier, read) {
					r.Fatalf("slot %d of %s was read again among other slots", slot.Index, slot.Bucket)
				}
				first[slot] = read
			}
		}
	}
}
