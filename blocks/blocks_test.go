package blocks_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/blocks/blockstest"
)

// This is what Kubo calls these bytes as a raw block.
func TestCID(t *testing.T) {
	const want = "bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e"
	if got := blocks.Block("hello world").ID().String(); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestMemory(t *testing.T) {
	blockstest.Run(t, func(*testing.T) blocks.Store { return &blocks.Memory{} })
}

// cached saves every other block that is put.
type cached struct {
	*blocks.Cache
	origin *blocks.Memory
}

func (c cached) Put(ctx context.Context, batch []blocks.Block) error {
	err := c.origin.Put(ctx, batch)
	for i := 0; i < len(batch) && err == nil; i += 2 {
		err = c.Save(batch[i : i+1])
	}
	return err
}

func TestCacheConforms(t *testing.T) {
	blockstest.Run(t, func(t *testing.T) blocks.Store {
		origin := &blocks.Memory{}
		return cached{blocks.NewCache(t.TempDir(), 1<<20, origin), origin}
	})
}

func TestCacheIsBoundedAndMendsItself(t *testing.T) {
	const limit = 160_000
	dir, origin := t.TempDir(), &blocks.Memory{}
	cache := blocks.NewCache(dir, limit, origin)
	var batch []blocks.Block
	for round := range 5 {
		batch = nil
		for n := range 100 {
			batch = append(batch, fmt.Appendf(make(blocks.Block, 990), "%5d%5d", round, n))
		}
		if err := cache.Save(batch); err != nil {
			t.Fatal(err)
		}
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*", "*"))
	if len(files) > limit/1000 || len(files) < limit/2000 {
		t.Errorf("a cache of %d bytes holds %d blocks of 1,000", limit, len(files))
	}
	get := func() {
		t.Helper()
		if got, err := cache.Get(t.Context(), []blocks.ID{batch[0].ID()}); err != nil || !bytes.Equal(got[0], batch[0]) {
			t.Fatalf("the block saved last: %v", err)
		}
	}
	get()
	for _, file := range files {
		if err := os.WriteFile(file, []byte("damaged"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := origin.Put(t.Context(), batch); err != nil {
		t.Fatal(err)
	}
	get()
}

func TestBlocksSavedWhileTheClockWasAheadMakeRoom(t *testing.T) {
	cache := blocks.NewCache(t.TempDir(), 16*300, nil)
	var early []blocks.Block
	for n := range 200 {
		early = append(early, fmt.Appendf(nil, "%100d", n))
	}
	if err := cache.Save(early); err != nil {
		t.Fatal(err)
	}
	// Simulated time starts in 2000, so here the clock has been put back.
	synctest.Test(t, func(t *testing.T) {
		late := blocks.Block(fmt.Appendf(nil, "%100s", "late"))
		if err := cache.Save([]blocks.Block{late}); err != nil {
			t.Fatal(err)
		}
		if cache.Held([]blocks.ID{late.ID()}) == nil {
			t.Error("the full cache did not keep a new block")
		}
	})
}
