package btree_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/sharing/proxy"
)

// countingStore counts batches, which a network would turn into round trips.
type countingStore struct {
	blocks.Memory
	trips, fetched int
	alter          func(blocks.Block) blocks.Block
}

func (s *countingStore) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	s.trips++
	s.fetched += len(ids)
	found, err := s.Memory.Get(ctx, ids)
	if err == nil && s.alter != nil {
		found[0] = s.alter(found[0])
	}
	return found, err
}

// fixture is a tree beside the sorted map that it should equal.
type fixture struct {
	t      *testing.T
	rand   *rand.Rand
	store  *countingStore
	forest btree.Forest
	tree   btree.Tree
	model  map[string]btree.Entry
}

func newFixture(t *testing.T, seed uint64, blockSize int) *fixture {
	store := &countingStore{}
	return &fixture{
		t: t, rand: rand.New(rand.NewPCG(seed, 0)), store: store, model: map[string]btree.Entry{},
		forest: btree.Forest{Store: store, Gates: []proxy.GateKey{{1}}, BlockSize: blockSize},
	}
}

func keyOf(n int) btree.Key { return fmt.Appendf(nil, "key%06d", n) }

func (f *fixture) value(size int) btree.Value {
	value := make(btree.Value, size)
	for i := range value {
		value[i] = 'a' + byte(f.rand.IntN(16))
	}
	return value
}

// update applies edits to the tree and the model, and collects the garbage.
func (f *fixture) update(edits []btree.Edit) {
	f.t.Helper()
	var diff btree.Diff
	tree, err := f.forest.Update(f.t.Context(), f.tree, edits, &diff)
	if err != nil {
		f.t.Fatal(err)
	}
	for _, e := range edits {
		left := e.Op != btree.Remove
		if old, found := f.model[string(e.Key)]; e.Op == btree.Put {
			e.Weight = btree.Added
		} else if found && left {
			e.Weight, left = e.Weight.Over(old.Weight)
		}
		if delete(f.model, string(e.Key)); left {
			f.model[string(e.Key)] = e.Entry
		}
	}
	before := f.tree
	f.tree = tree
	f.expectChanged(before)
	f.store.Delete(diff.Freed())
}

func (f *fixture) fill(count, valueSize int) {
	edits := make([]btree.Edit, count)
	for i := range edits {
		edits[i].Entry = btree.Entry{Key: keyOf(i), Value: f.value(valueSize)}
	}
	f.update(edits)
	f.store.trips, f.store.fetched = 0, 0
}

func (f *fixture) randomEdits(space int) (edits []btree.Edit) {
	r := f.rand
	start, stride, removing := r.IntN(space), 1+r.IntN(1+r.IntN(60)), r.IntN(3) == 0
	for n, left := start, 1+r.IntN(1+r.IntN(space)); n < space && left > 0; n, left = n+1+r.IntN(stride), left-1 {
		e := btree.Edit{Op: btree.Op(r.IntN(3)), Entry: btree.Entry{Key: keyOf(n), Weight: btree.Weight(r.IntN(3) - 1)}}
		if e.Value = f.value(r.IntN(40)); r.IntN(300) == 0 {
			e.Value = f.value(r.IntN(20_000))
		}
		if removing {
			e.Op = btree.Remove
		}
		edits = append(edits, e)
	}
	return edits
}

func (f *fixture) randomRange(space int) (r btree.Range) {
	if f.rand.IntN(6) > 0 {
		r.From = keyOf(f.rand.IntN(space))
	}
	if f.rand.IntN(6) > 0 {
		r.To = keyOf(f.rand.IntN(space))
	}
	return r
}

func (f *fixture) descend(read func(*btree.Descent)) {
	f.t.Helper()
	if err := f.forest.Descend(f.t.Context(), read); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) scan(tree btree.Tree, r btree.Range, reverse bool, w btree.Window) (all []btree.Entry) {
	for more := true; more; {
		var entries []btree.Entry
		var rest btree.Range
		f.descend(func(d *btree.Descent) { entries, rest, more = d.Scan(tree, r, reverse, w) })
		if w.Entries > 0 && int64(len(entries)) > w.Entries {
			f.t.Fatalf("a window of %d entries has %d", w.Entries, len(entries))
		}
		all, r = append(all, entries...), rest
	}
	return all
}

func (f *fixture) within(ranges ...btree.Range) (entries []btree.Entry) {
	for _, key := range slices.Sorted(maps.Keys(f.model)) {
		if contains(ranges, btree.Key(key)) {
			entries = append(entries, f.model[key])
		}
	}
	return entries
}

func contains(ranges []btree.Range, key btree.Key) bool {
	return slices.ContainsFunc(ranges, func(r btree.Range) bool { return r.Contains(key) })
}

func same(a, b btree.Entry) bool {
	return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) && a.Weight == b.Weight
}

func (f *fixture) expectChanged(before btree.Tree) {
	f.t.Helper()
	var changed []btree.Range
	f.descend(func(d *btree.Descent) { changed = d.Changed(before, f.tree, btree.Range{}) })
	outside := func(tree btree.Tree) []btree.Entry {
		all := f.scan(tree, btree.Range{}, false, btree.Window{})
		return slices.DeleteFunc(all, func(e btree.Entry) bool { return contains(changed, e.Key) })
	}
	if !slices.EqualFunc(outside(before), outside(f.tree), same) {
		f.t.Fatal("the trees differ outside the ranges of Changed")
	}
}

func (f *fixture) expectRange(r btree.Range) {
	f.t.Helper()
	want, reverse := f.within(r), f.rand.IntN(2) == 0
	if reverse {
		slices.Reverse(want)
	}
	window := btree.Window{Entries: f.rand.Int64N(300), Bytes: f.rand.Int64N(2) * f.rand.Int64N(8000)}
	if got := f.scan(f.tree, r, reverse, window); !slices.EqualFunc(got, want, same) {
		f.t.Fatalf("Scan(%s, reverse %v, %v): %d entries, want %d", r, reverse, window, len(got), len(want))
	}
	var weight, count int64
	for _, e := range want {
		weight += int64(e.Weight)
	}
	var extent btree.Extent
	f.descend(func(d *btree.Descent) { extent = d.Estimate(f.tree, r) })
	var key btree.Key
	var found bool
	skip := f.rand.IntN(len(want) + 2)
	f.descend(func(d *btree.Descent) {
		count = d.Count(f.tree, r)
		key, found = d.KeyAt(f.tree, r, int64(skip), reverse)
	})
	if count != weight || extent.Least > weight || extent.Most < weight {
		f.t.Fatalf("range %s weighs %d: Count %d, Estimate %v", r, weight, count, extent)
	}
	if found != (skip < len(want)) || (found && !bytes.Equal(key, want[skip].Key)) {
		f.t.Fatalf("KeyAt(%s, %d, %v) = %s, %v", r, skip, reverse, key, found)
	}
}

func (f *fixture) check(tree btree.Tree) (count int) {
	f.t.Helper()
	if err := f.forest.Check(f.t.Context(), tree, func(blocks.ID) { count++ }); err != nil {
		f.t.Fatal(err)
	}
	return count
}

func TestAgainstSortedMap(t *testing.T) {
	seeds := uint64(12)
	if testing.Short() {
		seeds = 3
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			f, space := newFixture(t, seed, 0), 30<<(seed%4*2)
			f.forest.Cache = []*btree.Cache{nil, btree.NewCache(4000), btree.NewCache(1 << 20)}[seed%3]
			for range 30 {
				f.forest.BlockSize = btree.MinBlockSize << f.rand.IntN(3)
				if f.rand.IntN(10) == 0 {
					f.forest.Gates = append(f.forest.Gates, proxy.GateKey{byte(f.rand.Int())})
				}
				f.update(f.randomEdits(space))
				if linked := f.check(f.tree); linked != f.store.Len() {
					t.Fatalf("the tree links %d blocks, and the store holds %d", linked, f.store.Len())
				}
				encoded, _ := f.tree.AppendBinary(nil)
				if err := f.tree.UnmarshalBinary(encoded); err != nil {
					t.Fatal(err)
				}
				for range 3 {
					f.expectRange(f.randomRange(space))
					key := keyOf(f.rand.IntN(space))
					var got btree.Entry
					var found bool
					f.descend(func(d *btree.Descent) { got, found = d.Get(f.tree, key) })
					if want, exists := f.model[string(key)]; found != exists || !same(got, want) {
						t.Fatalf("Get(%s) found %v, want %v", key, found, exists)
					}
				}
				ranges := []btree.Range{f.randomRange(space), f.randomRange(space)}
				slice, written, err := f.forest.Slice(t.Context(), f.tree, ranges)
				if err != nil {
					t.Fatal(err)
				}
				// Check proves that every key and count in the slice is one of its entries'.
				f.check(slice)
				if !slices.EqualFunc(f.scan(slice, btree.Range{}, false, btree.Window{}), f.within(ranges...), same) {
					t.Fatalf("the slice of %s has other entries", ranges)
				}
				f.store.Delete(written)
			}
		})
	}
}

// The paper's "Parallel tree traversal" and "Range queries".
func TestOneRoundTripALevel(t *testing.T) {
	f := newFixture(t, 1, 512)
	f.fill(30_000, 20)
	height := f.tree.Height()
	if height < 3 {
		t.Fatalf("height %d is too low to tell", height)
	}
	for name, read := range map[string]func(*btree.Descent){
		"one key": func(d *btree.Descent) { d.Get(f.tree, keyOf(777)) },
		"1,000 keys": func(d *btree.Descent) {
			for i := range 1000 {
				d.Get(f.tree, keyOf(i*29))
			}
		},
		"a count":       func(d *btree.Descent) { d.Count(f.tree, btree.Range{From: keyOf(55), To: keyOf(29_001)}) },
		"a whole range": func(d *btree.Descent) { d.Scan(f.tree, btree.Range{From: keyOf(55)}, false, btree.Window{}) },
		"a window":      func(d *btree.Descent) { d.Scan(f.tree, btree.Range{To: keyOf(9000)}, true, btree.Window{Entries: 500}) },
	} {
		f.store.trips = 0
		if f.descend(read); f.store.trips != height {
			t.Errorf("%s took %d round trips at height %d", name, f.store.trips, height)
		}
	}
	f.store.fetched = 0
	f.descend(func(d *btree.Descent) {
		d.Scan(f.tree, btree.Range{From: keyOf(5000)}, false, btree.Window{Entries: 3})
	})
	if f.store.fetched > height+1 {
		t.Errorf("three entries took %d blocks at height %d", f.store.fetched, height)
	}
}

// The paper's O(log M) range key.
func TestSliceWritesOnlyContours(t *testing.T) {
	f := newFixture(t, 2, 1024)
	f.fill(30_000, 20)
	for _, rows := range []int{100, 3000, 29_000} {
		_, written, err := f.forest.Slice(t.Context(), f.tree, []btree.Range{{From: keyOf(333), To: keyOf(333 + rows)}})
		if err != nil || len(written) > 4*f.tree.Height() {
			t.Errorf("a slice of %d rows wrote %d blocks at height %d: %v", rows, len(written), f.tree.Height(), err)
		}
	}
}

func TestBlocksKeepTheirSize(t *testing.T) {
	f := newFixture(t, 3, 0)
	f.fill(20_000, 100)
	f.update([]btree.Edit{{Entry: btree.Entry{Key: keyOf(5), Value: f.value(3 << 20)}}})
	_, sealed := f.tree.Size()
	if mean := int(sealed) / f.store.Len(); mean < btree.DefaultBlockSize*8/10 || mean > btree.DefaultBlockSize*11/10 {
		t.Errorf("the mean block has %d bytes", mean)
	}
	f.expectRange(btree.Range{To: keyOf(9)})

	var thinning []btree.Edit
	for i := range 20_000 {
		if i%1000 != 0 {
			thinning = append(thinning, btree.Edit{Op: btree.Remove, Entry: btree.Entry{Key: keyOf(i)}})
		}
	}
	if f.update(thinning); f.store.Len() != 0 {
		t.Errorf("20 entries take %d blocks", f.store.Len())
	}
}

func TestUpdateInSteps(t *testing.T) {
	f := newFixture(t, 4, btree.MaxBlockSize)
	f.fill(1200, 10_000)
	var edits []btree.Edit
	for i := 0; i < 1200; i += 5 {
		edits = append(edits, btree.Edit{Entry: btree.Entry{Key: keyOf(i), Value: f.value(5)}})
	}
	f.update(edits)
	f.check(f.tree)
	f.expectRange(btree.Range{})
}

func TestCacheKeepsBranches(t *testing.T) {
	f := newFixture(t, 5, 1024)
	f.fill(10_000, 40)
	const limit = 80_000
	f.forest.Cache = btree.NewCache(limit)
	for round := range 2 {
		for i := range 1000 {
			f.store.trips = 0
			f.descend(func(d *btree.Descent) { d.Get(f.tree, keyOf(i*7919%10_000)) })
			if round == 1 && f.store.trips > 1 {
				t.Fatalf("a warm get took %d round trips", f.store.trips)
			}
		}
	}
	if held := len(slices.Concat(f.forest.Cache.Sealed()...)); held > limit || held < limit*9/10 {
		t.Errorf("a cache of %d bytes holds %d", limit, held)
	}
}

func TestLongScansAndLoadsLeaveTheCacheAlone(t *testing.T) {
	f := newFixture(t, 5, 1024)
	f.forest.Cache = btree.NewCache(1 << 30)
	f.fill(30_000, 100)
	_, size := f.tree.Size()
	for rest, more := (btree.Range{}), true; more; {
		from := rest
		f.descend(func(d *btree.Descent) { _, rest, more = d.Scan(f.tree, from, false, btree.Window{Bytes: 400 << 10}) })
	}
	// Branches are kept, and so are the leaves of the last, short window.
	if held := int64(len(slices.Concat(f.forest.Cache.Sealed()...))); held > size/5 {
		t.Errorf("the cache holds %d of the tree's %d bytes", held, size)
	}
}

func TestAlteredBlocksAreRefused(t *testing.T) {
	f := newFixture(t, 6, 1024)
	f.fill(1000, 40)
	var other blocks.Block
	f.store.alter = func(b blocks.Block) blocks.Block { other = b; return b }
	f.descend(func(d *btree.Descent) { d.Get(f.tree, keyOf(999)) })
	for name, alter := range map[string]func(blocks.Block) blocks.Block{
		"flipped": func(b blocks.Block) blocks.Block { b = slices.Clone(b); b[40] ^= 1; return b },
		"cut":     func(b blocks.Block) blocks.Block { return b[:3] },
		"swapped": func(blocks.Block) blocks.Block { return other },
	} {
		f.store.alter = alter
		if err := f.forest.Descend(t.Context(), func(d *btree.Descent) { d.Get(f.tree, keyOf(1)) }); !errors.Is(err, fault.Corrupt) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestBadEditsAreRefused(t *testing.T) {
	f := newFixture(t, 7, 0)
	for name, keys := range map[string][]btree.Key{
		"unsorted": {keyOf(2), keyOf(1)}, "repeated": {keyOf(1), keyOf(1)}, "empty": {{}}, "long": {make(btree.Key, btree.MaxKeySize+1)},
	} {
		var edits []btree.Edit
		for _, key := range keys {
			edits = append(edits, btree.Edit{Entry: btree.Entry{Key: key}})
		}
		if _, err := f.forest.Update(t.Context(), f.tree, edits, &btree.Diff{}); !errors.Is(err, fault.Invalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzRoot(f *testing.F) {
	forest := btree.Forest{Store: &blocks.Memory{}, Gates: []proxy.GateKey{{}}, BlockSize: btree.MinBlockSize}
	for _, count := range []int{0, 3, 90} {
		var edits []btree.Edit
		for i := range count {
			edits = append(edits, btree.Edit{Entry: btree.Entry{Key: keyOf(i), Value: make(btree.Value, i*i%3*600+i)}})
		}
		tree, err := forest.Update(f.Context(), btree.Tree{}, edits, &btree.Diff{})
		if err != nil {
			f.Fatal(err)
		}
		encoded, _ := tree.AppendBinary(nil)
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var tree btree.Tree
		err := tree.UnmarshalBinary(data)
		if err == nil {
			err = errors.Join(forest.Check(t.Context(), tree, func(blocks.ID) {}), forest.Descend(t.Context(), func(d *btree.Descent) {
				d.Scan(tree, btree.Range{}, true, btree.Window{})
				d.KeyAt(tree, btree.Range{}, 2, false)
			}))
		}
		if err != nil && !errors.Is(err, fault.Corrupt) {
			t.Errorf("unclassified error: %v", err)
		}
	})
}
