package btree

import (
	"context"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
)

// A writer makes a new tree from a sorted list of items of mixed heights:
// loose entries, and links to subtrees that it reuses. Updates, bulk builds
// and slices differ only in how they make that list.
type writer struct {
	Descent
	diff    *Diff
	leaves  rank
	written []*page
	dropped []overflow
}

func (f Forest) newWriter(t Tree, diff *Diff) (*writer, error) {
	if len(f.Gates) == 0 {
		return nil, fault.Invalid.Errorf("a forest needs a gate key")
	}
	return &writer{Descent: Descent{forest: f}, diff: diff, leaves: t.leafRank()}, nil
}

// build packs the items into nodes level by level, stores them and returns the root.
func (w *writer) build(ctx context.Context, items []item) (root *node, err error) {
	for height := uint8(0); ; height++ {
		if items, err = w.mend(ctx, items, height); err != nil {
			return nil, err
		}
		runs := runsAt(items, height)
		if len(items) == 0 || (len(runs) == 1 && runs[0].len() == len(items) && w.fitsRoot(items)) {
			if root, err = decodeNode(encodeNode(nil, int(height), items)); err != nil {
				return nil, err
			}
			break
		}
		items = w.pack(items, runs)
	}
	for len(root.slots) == 1 && root.height > 0 {
		only := root.item(0)
		if err := w.run(ctx, func(*Descent) { root = w.open(only, w.leaves) }); err != nil {
			return nil, err
		}
		w.release(only)
	}
	return root, w.flush(ctx)
}

// fitsRoot lets a root be larger than a block: it travels with its checkpoint,
// and each level saved is a round trip saved.
func (w *writer) fitsRoot(items []item) bool {
	return len(items) <= 2 || sizeOf(items) <= 3*w.forest.blockSize()
}

// A run is a stretch of neighbouring items of one height.
type run struct{ from, to int }

func (r run) len() int { return r.to - r.from }

func runsAt(items []item, height uint8) (runs []run) {
	for i := range items {
		switch {
		case items[i].height != height:
		case len(runs) > 0 && runs[len(runs)-1].to == i:
			runs[len(runs)-1].to++
		default:
			runs = append(runs, run{i, i + 1})
		}
	}
	return runs
}

func sizeOf(items []item) (size int) {
	for i := range items {
		size += items[i].size()
	}
	return size
}

// mend opens the neighbours of runs that are too short for a node of their own.
func (w *writer) mend(ctx context.Context, items []item, height uint8) ([]item, error) {
	for {
		var neighbours []int
		for _, r := range runsAt(items, height) {
			if r.len() == len(items) || sizeOf(items[r.from:r.to]) >= w.forest.blockSize()/3 {
				continue
			}
			at := r.to
			if at == len(items) {
				at = r.from - 1
			}
			if len(neighbours) == 0 || neighbours[len(neighbours)-1] != at {
				neighbours = append(neighbours, at)
			}
		}
		if len(neighbours) == 0 {
			return items, nil
		}
		opened := make([]*node, len(neighbours))
		if err := w.run(ctx, func(*Descent) {
			for i, at := range neighbours {
				opened[i] = w.open(items[at], w.leaves)
			}
		}); err != nil {
			return nil, err
		}
		var mended []item
		next := 0
		for i, at := range neighbours {
			mended, next = opened[i].items(append(mended, items[next:at]...)), at+1
			w.release(items[at])
		}
		items = append(mended, items[next:]...)
	}
}

// release notes that the node which it links to is replaced.
func (w *writer) release(it item) { w.diff.free(child(it.value).link().id()) }

// seal is safe for concurrent use.
func (w *writer) seal(body seal.Compressed) (link, *page) {
	epoch := len(w.forest.Gates) - 1
	l, block := seal.Block(&w.forest.Gates[epoch], body)
	return appendLink(nil, l, epoch), &page{id: l.ID, sealed: block}
}

func (w *writer) keep(p *page) {
	w.diff.add(p.id)
	w.written = append(w.written, p)
	if p.node != nil || p.piece != nil {
		w.hold(p.id, p)
	}
}

func (w *writer) flush(ctx context.Context) error {
	var pieces []blocks.ID
	if err := w.run(ctx, func(*Descent) {
		pieces = nil
		for _, o := range w.dropped {
			pieces = append(pieces, w.pieces(o)...)
		}
	}); err != nil {
		return err
	}
	for _, id := range pieces {
		w.diff.free(id)
	}
	var sealed []blocks.Block
	for _, p := range w.written {
		if _, linked := w.diff.added[p.id]; linked {
			sealed = append(sealed, p.sealed)
			w.forest.remember(p)
		}
	}
	if len(sealed) == 0 {
		return nil
	}
	return w.forest.Store.Put(ctx, sealed)
}
