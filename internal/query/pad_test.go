package query

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// recorder notes the number of blocks in each request that reaches the node.
type recorder struct {
	blocks.Getter
	sizes []int
}

func (r *recorder) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	r.sizes = append(r.sizes, len(ids))
	return r.Getter.Get(ctx, ids)
}

// TestPaddedRequestsLookAlike has data in all three layers, and both caches partly warm.
func TestPaddedRequestsLookAlike(t *testing.T) {
	const pad = 100
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, node, random := t.Context(), txntest.NewNode(t), rand.New(rand.NewPCG(1, 1))
	var docs []value.Object
	matches := map[int64]int{-1: 0, 1000: 0}
	for v := range int64(120) {
		matches[v] = []int{1, 2, 37, pad}[v%4]
		for range matches[v] {
			docs = append(docs, value.Object{{Name: value.IDField, Value: value.Int(random.Int64())}, {Name: "v", Value: value.Int(v)}})
		}
	}
	random.Shuffle(len(docs), func(i, j int) { docs[i], docs[j] = docs[j], docs[i] })

	writer := node.Client(txn.Config{BlockSize: 512, TailLimit: 4 << 10})
	_, err := collection.Load(ctx, writer, "c", func(yield func(value.Object, error) bool) {
		for _, doc := range docs[400:] {
			yield(doc, nil)
		}
	}, []catalog.Index{{Fields: value.Terms{{Path: value.NewPath("v")}}}}, nil)
	must(err)
	for some := range slices.Chunk(docs[:400], 10) {
		must(writer.Update(ctx, func(tx *txn.Tx) error {
			_, err := collection.Put(ctx, tx, "c", some, collection.Insert)
			return err
		}))
	}
	must(writer.Close(ctx))

	config := node.Connect(txn.Config{Cache: btree.NewCache(8 << 20)})
	seen := &recorder{Getter: config.Conn}
	disk := blocks.NewCache(t.TempDir(), 8<<20, seen)
	config.Blocks = disk
	reader := node.Client(config)
	requests := func(v, pad int64) string {
		seen.sizes = nil
		condition, err := where.Parse("v = ?", value.Int(v))
		must(err)
		found := 0
		must(reader.View(ctx, func(tx *txn.Tx) error {
			return Find(ctx, tx, Query{From: "c", Where: condition, Limit: NoLimit, Pad: pad}, func(value.Object) bool { found++; return true })
		}))
		if found != matches[v] {
			t.Fatalf("value %d: found %d, want %d", v, found, matches[v])
		}
		return fmt.Sprint(seen.sizes)
	}

	requests(0, pad) // loads the branches
	if rare, common := requests(4, 0), requests(7, 0); rare == common {
		t.Fatalf("even without padding both values give %s", rare)
	}
	must(disk.Save(config.Cache.Sealed()))
	want := requests(0, pad)
	for v := range matches {
		if got := requests(v, pad); got != want {
			t.Errorf("value %d with %d matches gives requests of %s blocks, and value 0 of %s", v, matches[v], got, want)
		}
	}
	t.Log(want)
}
