package btree

import (
	"context"
	"slices"
	"sort"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

// An Op is what an [Edit] does to its key.
type Op uint8

// The operations.
const (
	Put    Op = iota // set the value, with the weight Added
	Remove           // take the entry out, if there is one
	Stack            // lay the entry over the one that is there, as [Weight.Over] says
)

// An Edit changes one key.
type Edit struct {
	Entry
	Op Op
}

// A Diff lists the blocks that a new tree gained and lost against an old one.
// The zero value is empty. Updates in a row may share one.
type Diff struct {
	added map[blocks.ID]struct{}
	freed []blocks.ID
}

// Added returns the blocks that were written and are still linked.
func (d *Diff) Added() []blocks.ID {
	ids := make([]blocks.ID, 0, len(d.added))
	for id := range d.added {
		ids = append(ids, id)
	}
	return ids
}

// Freed returns the old tree's blocks that are linked no more.
func (d *Diff) Freed() []blocks.ID { return slices.Clone(d.freed) }

func (d *Diff) add(id blocks.ID) {
	if d.added == nil {
		d.added = make(map[blocks.ID]struct{})
	}
	d.added[id] = struct{}{}
}

func (d *Diff) free(id blocks.ID) {
	if _, fresh := d.added[id]; fresh {
		delete(d.added, id)
	} else {
		d.freed = append(d.freed, id)
	}
}

// One step of an update holds at most this much in memory.
const (
	stepOldBytes = 4 << 20 // of sealed nodes that it rewrites
	stepNewBytes = 8 << 20 // of edits
)

// Update returns t with the edits applied, and notes in diff what that did to
// its blocks. The edits' keys must ascend strictly. The new blocks are in the
// store when it returns, and t stays as it was. After an error, diff means nothing.
//
// It fetches a level at a time, and works in steps of bounded memory. Edits to
// an empty tree, or after its last key, build full nodes from the bottom up.
func (f Forest) Update(ctx context.Context, t Tree, edits []Edit, diff *Diff) (Tree, error) {
	if err := checkEdits(edits); err != nil {
		return Tree{}, err
	}
	for len(edits) > 0 {
		w, err := f.newWriter(t, diff)
		if err != nil {
			return Tree{}, err
		}
		step := edits[:fitting(edits)]
		var reached int
		if err := w.run(ctx, func(*Descent) {
			budget := int64(stepOldBytes)
			reached = w.reach(t.top(), step, &budget)
		}); err != nil {
			return Tree{}, err
		}
		step, edits = edits[:reached], edits[reached:]
		if t.root, err = w.step(ctx, t.top(), step); err != nil {
			return Tree{}, err
		}
	}
	return t, nil
}

// itemBuffers spare a bulk load megabytes of garbage a step.
var itemBuffers = sync.Pool{New: func() any { return new([]item) }}

// step returns what root becomes by edits whose paths are loaded.
func (w *writer) step(ctx context.Context, root *node, edits []Edit) (*node, error) {
	buffer := itemBuffers.Get().(*[]item)
	items, changed := w.apply(*buffer, root, edits)
	defer func() {
		clear(items)
		*buffer = items[:0]
		itemBuffers.Put(buffer)
	}()
	if !changed {
		return root, nil
	}
	return w.build(ctx, items)
}

func checkEdits(edits []Edit) error {
	var previous Key
	for _, e := range edits {
		switch {
		case len(e.Key) > MaxKeySize:
			return fault.Invalid.Errorf("a key of %d bytes is over the limit of %d", len(e.Key), MaxKeySize)
		case len(e.Value) > MaxValueSize:
			return fault.Invalid.Errorf("a value of %d bytes is over the limit of %d", len(e.Value), MaxValueSize)
		case e.Key.Compare(previous) <= 0:
			return fault.Invalid.Errorf("the keys of an update must ascend, and not be empty")
		case e.Op > Stack || e.Weight < Deleted || e.Weight > Added:
			return fault.Invalid.Errorf("an edit has an unknown operation or weight")
		}
		previous = e.Key
	}
	return nil
}

func fitting(edits []Edit) int {
	size := 0
	for i := range edits {
		if size > stepNewBytes {
			return i
		}
		size += len(edits[i].Key) + len(edits[i].Value) + 64
	}
	return len(edits)
}

// share returns the child that the first of edits belongs to, and how many of
// them go there.
func (n *node) share(edits []Edit) (i, count int) {
	i = max(n.floor(edits[0].Key), 0)
	if i == len(n.slots)-1 {
		return i, len(edits)
	}
	end := n.key(i + 1)
	return i, sort.Search(len(edits), func(j int) bool { return edits[j].Key.Compare(end) >= 0 })
}

// reach loads the paths to as many edits as the budget allows, and returns how many.
func (w *writer) reach(n *node, edits []Edit, budget *int64) (reached int) {
	if n == nil || n.height == 0 {
		return len(edits)
	}
	for reached < len(edits) && *budget > 0 {
		i, count := n.share(edits[reached:])
		below := w.open(n.item(i), w.leaves)
		reached += w.reach(below, edits[reached:][:count], budget)
		*budget -= int64(w.forest.blockSize())
	}
	return reached
}

// apply appends what n becomes to items: the entries of the leaves that change,
// and between them the links to the subtrees that do not.
func (w *writer) apply(items []item, n *node, edits []Edit) (_ []item, changed bool) {
	if n.height == 0 {
		return w.merge(items, n, edits)
	}
	next := 0
	for len(edits) > 0 {
		i, count := n.share(edits)
		for ; next < i; next++ {
			items = append(items, n.item(next))
		}
		if rewritten, differs := w.apply(items, w.open(n.item(i), w.leaves), edits[:count]); differs {
			items, changed, next = rewritten, true, i+1
			w.release(n.item(i))
		}
		edits = edits[count:]
	}
	for ; next < len(n.slots); next++ {
		items = append(items, n.item(next))
	}
	return items, changed
}

func (w *writer) merge(items []item, leaf *node, edits []Edit) (_ []item, changed bool) {
	if need := len(leaf.slots) + len(edits); need > cap(items)-len(items) {
		// append grows large slices by a quarter, which copies them many times.
		items = slices.Grow(items, need+len(items))
	}
	next := 0
	for i := range edits {
		e := &edits[i]
		for ; next < len(leaf.slots) && leaf.key(next).Compare(e.Key) < 0; next++ {
			items = append(items, leaf.item(next))
		}
		weight, left := Added, e.Op != Remove
		if e.Op == Stack {
			weight = e.Weight
		}
		if next < len(leaf.slots) && leaf.key(next).Compare(e.Key) == 0 {
			old := leaf.item(next)
			if e.Op == Stack {
				weight, left = e.Weight.Over(old.flags.weight())
			}
			if old.flags&overflowed != 0 {
				w.dropped = append(w.dropped, overflow(old.value))
			}
			next, changed = next+1, true
		}
		if left {
			items, changed = append(items, w.newItem(e.Key, e.Value, weight)), true
		}
	}
	for ; next < len(leaf.slots); next++ {
		items = append(items, leaf.item(next))
	}
	return items, changed
}

func (w *writer) newItem(key Key, value Value, weight Weight) item {
	it := item{key: key, value: value, flags: weighing(weight)}
	if len(value) > w.forest.inlineLimit() {
		it.value, it.flags = w.spill(value), it.flags|overflowed
	}
	return it
}
