package btree

import (
	"context"

	"github.com/zdb/zdb/blocks"
)

// Check reads every block of t from the store, never from the cache, and
// verifies hashes, order, heights and counts, and that no block has two
// parents. It calls visit with each block.
func (f Forest) Check(ctx context.Context, t Tree, visit func(blocks.ID)) error {
	f.Cache = nil
	c := checker{forest: f, visit: visit, seen: make(map[blocks.ID]struct{})}
	return c.node(ctx, t.top(), nil)
}

type checker struct {
	forest Forest
	visit  func(blocks.ID)
	seen   map[blocks.ID]struct{}
}

func (c *checker) note(id blocks.ID) error {
	if _, twice := c.seen[id]; twice {
		return malformed("a block has two parents")
	}
	c.seen[id] = struct{}{}
	c.visit(id)
	return nil
}

func (c *checker) node(ctx context.Context, n *node, end Key) error {
	if last := len(n.slots) - 1; last >= 0 && end != nil && n.key(last).Compare(end) >= 0 {
		return malformed("a key is out of order")
	}
	if n.height == 0 {
		return c.largeValues(ctx, n)
	}
	d := Descent{forest: c.forest}
	if err := d.run(ctx, func(*Descent) {
		for i := range n.slots {
			d.open(n.item(i), uncached)
		}
	}); err != nil {
		return err
	}
	for i := range n.slots {
		link := child(n.value(i))
		p := d.peek(link.link())
		total := p.node.total()
		total.bytes += int64(len(p.sealed))
		if total != link.totals() {
			return malformed("a count is wrong")
		}
		if err := c.note(p.id); err != nil {
			return err
		}
		if err := c.node(ctx, p.node, n.span(i, end).To); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) largeValues(ctx context.Context, leaf *node) error {
	var batch []overflow
	size := 0
	for i, s := range leaf.slots {
		if s.flags&overflowed != 0 {
			batch = append(batch, leaf.value(i))
			size += overflow(leaf.value(i)).valueSize()
		}
		if len(batch) == 0 || (size < stepNewBytes && i < len(leaf.slots)-1) {
			continue
		}
		var ids []blocks.ID
		if err := c.forest.Descend(ctx, func(d *Descent) {
			ids = nil
			for _, o := range batch {
				d.gather(o, uncached)
				ids = append(ids, d.pieces(o)...)
			}
		}); err != nil {
			return err
		}
		for _, id := range ids {
			if err := c.note(id); err != nil {
				return err
			}
		}
		batch, size = nil, 0
	}
	return nil
}
