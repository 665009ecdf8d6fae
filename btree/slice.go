package btree

import (
	"context"
	"slices"

	"github.com/zdb/zdb/blocks"
)

// Slice returns a tree of only the entries of t that lie in the ranges, and the
// blocks that it wrote for it. It rewrites the paths to each range's ends,
// O(height) blocks, and shares all between with t. No key, count or link from
// outside the ranges can be reached from the new root.
func (f Forest) Slice(ctx context.Context, t Tree, ranges []Range) (Tree, []blocks.ID, error) {
	var diff Diff
	w, err := f.newWriter(t, &diff)
	if err != nil {
		return Tree{}, nil, err
	}
	ranges = union(ranges)
	var items []item
	if err := w.run(ctx, func(d *Descent) {
		items = nil
		for _, r := range ranges {
			d.contour(t.top(), nil, r, func(it item) { items = append(items, it) },
				func(it item) *node { return d.open(it, w.leaves) })
		}
	}); err != nil {
		return Tree{}, nil, err
	}
	if t.root, err = w.build(ctx, items); err != nil {
		return Tree{}, nil, err
	}
	return t, diff.Added(), nil
}

// union returns the same keys as ranges that ascend and do not touch.
func union(ranges []Range) (merged []Range) {
	for _, r := range slices.SortedFunc(slices.Values(ranges), func(a, b Range) int { return a.From.Compare(b.From) }) {
		if r.Empty() {
			continue
		}
		if len(merged) == 0 {
			merged = append(merged, r)
			continue
		}
		switch last := &merged[len(merged)-1]; {
		case last.covers(r):
		case r.From.Compare(last.To) <= 0:
			last.To = r.To
		default:
			merged = append(merged, r)
		}
	}
	return merged
}
