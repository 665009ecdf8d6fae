package btree

import (
	"bytes"
	"context"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/nocache"
)

// A Padding bounds a read without regard to what it will find.
type Padding struct {
	Within Range // holds all that is read
	// Seeks is how many places the read goes to, and Entries how many entries it
	// scans from there, in all.
	Seeks, Entries int64
}

// DescendPadded is [Forest.Descend] for a store that must not learn how much
// read needs. It loads every branch over the range. Then it asks for a number
// of each tree's leaves that follows from the padding alone, cached or not:
// those that read touches, and their neighbours. A read that exceeds its padding
// takes a multiple. The pieces of large values are not padded.
func (f Forest) DescendPadded(ctx context.Context, trees []Tree, p Padding, read func(*Descent)) error {
	d := &Descent{forest: f}
	leaves := make([][]item, len(trees))
	err := d.run(ctx, func(d *Descent) {
		for i, t := range trees {
			leaves[i] = d.leavesOver(nil, t.top(), p.Within)
		}
	})
	d.forest.Cache, ctx = nil, nocache.With(ctx)
	for first := true; err == nil; first = false {
		d.misses = 0
		if read(d); d.err != nil {
			return d.err
		}
		if first || slices.ContainsFunc(d.wanted, func(w wish) bool { return !w.piece }) {
			for _, row := range leaves {
				d.wishNeighbours(row, p.leaves(row))
			}
		}
		if len(d.wanted) == 0 {
			break
		}
		// The order of the request must not tell the decoys from the rest.
		slices.SortFunc(d.wanted, func(a, b wish) int { return bytes.Compare(a.link, b.link) })
		err = d.fetch(ctx)
	}
	return err
}

// leavesOver appends the links to the leaves below n that can hold keys of r.
func (d *Descent) leavesOver(dst []item, n *node, r Range) []item {
	if n == nil || n.height == 0 {
		return dst
	}
	from, to := n.overlap(r)
	for i := from; i < to; i++ {
		if n.height == 1 {
			dst = append(dst, n.item(i))
		} else {
			dst = d.leavesOver(dst, d.open(n.item(i), branch), r)
		}
	}
	return dst
}

// leaves returns how many of a row of leaves the padding stands for.
func (p Padding) leaves(row []item) int {
	const unevenness = 3 // some leaves hold fewer entries than the mean
	var all totals
	for _, it := range row {
		all.count(it)
	}
	entries := max(all.entries, 1)
	return int(max(p.Seeks+(unevenness*p.Entries*int64(len(row))+entries-1)/entries, 1))
}

// wishNeighbours adds to the wanted leaves of a row those nearest to them,
// until they are a multiple of step or the row is used up.
func (d *Descent) wishNeighbours(row []item, step int) {
	wanted := make(map[blocks.ID]bool, len(d.wanted))
	for _, w := range d.wanted {
		wanted[w.link.id()] = true
	}
	var queue []int
	queued := make([]bool, len(row))
	for i, it := range row {
		if queued[i] = wanted[child(it.value).link().id()]; queued[i] {
			queue = append(queue, i)
		}
	}
	goal := len(d.wanted) - len(queue) + max((len(queue)+step-1)/step, 1)*step
	if len(queue) == 0 && len(row) > 0 {
		queue, queued[0] = append(queue, 0), true
	}
	for ; len(queue) > 0 && len(d.wanted) < goal; queue = queue[1:] {
		d.load(wish{link: child(row[queue[0]].value).link(), rank: uncached})
		for _, next := range []int{queue[0] + 1, queue[0] - 1} {
			if next >= 0 && next < len(row) && !queued[next] {
				queue, queued[next] = append(queue, next), true
			}
		}
	}
}
