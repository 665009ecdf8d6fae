// Package blockstest checks that a [blocks.Store] behaves as the interface says.
package blockstest

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/zdb/zdb/blocks"
)

// Run tests the stores that open makes. Each must start empty.
func Run(t *testing.T, open func(t *testing.T) blocks.Store) {
	t.Run("order and repeats", func(t *testing.T) {
		store, batch := open(t), sample(1, 200)
		put(t, store, batch)
		put(t, store, batch[:10])
		slices.Reverse(batch)
		expect(t, store, append(batch, batch[3], batch[3]))
	})
	t.Run("empty batch", func(t *testing.T) {
		store := open(t)
		put(t, store, nil)
		expect(t, store, nil)
	})
	t.Run("missing", func(t *testing.T) {
		store, batch := open(t), sample(2, 2)
		put(t, store, batch[:1])
		_, err := store.Get(t.Context(), []blocks.ID{batch[0].ID(), batch[1].ID()})
		if !errors.Is(err, blocks.ErrMissing) {
			t.Errorf("Get of an absent block: %v, want ErrMissing", err)
		}
	})
	t.Run("size limits", func(t *testing.T) {
		store := open(t)
		for _, size := range []int{0, blocks.MaxSize + 1} {
			if store.Put(t.Context(), []blocks.Block{make(blocks.Block, size)}) == nil {
				t.Errorf("Put took a block of %d bytes", size)
			}
		}
		edges := []blocks.Block{{1}, make(blocks.Block, blocks.MaxSize)}
		put(t, store, edges)
		expect(t, store, edges)
	})
	t.Run("cancelled", func(t *testing.T) {
		store := open(t)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := store.Get(ctx, []blocks.ID{{1}}); !errors.Is(err, context.Canceled) {
			t.Errorf("Get after cancellation: %v", err)
		}
	})
	t.Run("concurrent", func(t *testing.T) {
		store := open(t)
		var group sync.WaitGroup
		for seed := range byte(8) {
			group.Go(func() {
				batch := sample(seed, 20)
				put(t, store, batch)
				expect(t, store, batch)
			})
		}
		group.Wait()
	})
}

func sample(seed byte, count int) []blocks.Block {
	source := rand.NewChaCha8([32]byte{seed})
	batch := make([]blocks.Block, count)
	for i := range batch {
		batch[i] = make(blocks.Block, 16+source.Uint64()%8192)
		_, _ = source.Read(batch[i]) // ChaCha8 never fails.
	}
	return batch
}

func put(t *testing.T, store blocks.Store, batch []blocks.Block) {
	t.Helper()
	if err := store.Put(t.Context(), batch); err != nil {
		t.Errorf("Put: %v", err)
	}
}

func expect(t *testing.T, store blocks.Store, want []blocks.Block) {
	t.Helper()
	ids := make([]blocks.ID, len(want))
	for i, b := range want {
		ids[i] = b.ID()
	}
	got, err := store.Get(t.Context(), ids)
	if err != nil {
		t.Errorf("Get: %v", err)
	} else if !slices.EqualFunc(got, want, func(a, b blocks.Block) bool { return bytes.Equal(a, b) }) {
		t.Errorf("Get returned other blocks than the %d asked for", len(want))
	}
}
