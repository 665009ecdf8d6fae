package btree

import (
	"slices"

	"github.com/zdb/zdb/blocks"
)

// Changed returns ascending parts of r outside which a and b hold the same
// entries. It skips the subtrees that they share, and fetches no leaf.
func (d *Descent) Changed(a, b Tree, r Range) []Range {
	var changed []Range
	sides := [2][]subtree{}
	for i, t := range [2]Tree{a, b} {
		if root := t.top(); root.height > 0 {
			sides[i] = root.subtrees(nil, nil, r)
		} else if len(root.slots) > 0 {
			changed = append(changed, Range{From: root.key(0), To: root.key(len(root.slots) - 1).Next()}.Intersect(r))
		}
	}
	for height := max(a.Height(), b.Height()); height > 0; height-- {
		dropShared(&sides)
		misses := d.misses
		for i, side := range sides {
			var below []subtree
			for _, s := range side {
				if height == 1 {
					changed = append(changed, s.span.Intersect(r))
				} else if int(s.height) < height {
					below = append(below, s)
				} else if n := d.open(s.item, branch); n != nil {
					below = n.subtrees(below, s.span.To, r)
				}
			}
			sides[i] = below
		}
		if d.misses > misses {
			return nil
		}
	}
	return union(changed)
}

type subtree struct {
	item
	span Range
}

func (s subtree) id() blocks.ID { return child(s.value).link().id() }

func (n *node) subtrees(dst []subtree, end Key, r Range) []subtree {
	from, to := n.overlap(r)
	for i := from; i < to; i++ {
		dst = append(dst, subtree{n.item(i), n.span(i, end)})
	}
	return dst
}

func dropShared(sides *[2][]subtree) {
	seen := make(map[blocks.ID]int)
	for _, s := range slices.Concat(sides[0], sides[1]) {
		seen[s.id()]++
	}
	for i := range sides {
		sides[i] = slices.DeleteFunc(sides[i], func(s subtree) bool { return seen[s.id()] > 1 })
	}
}
