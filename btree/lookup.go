package btree

// Get returns the entry with the given key.
func (d *Descent) Get(t Tree, key Key) (Entry, bool) {
	it, found := d.find(t, key)
	if !found {
		return Entry{}, false
	}
	return d.entry(it, t.leafRank()), true
}

// Weigh returns the weight of the entry with the given key, without its value.
func (d *Descent) Weigh(t Tree, key Key) (Weight, bool) {
	it, found := d.find(t, key)
	return it.flags.weight(), found
}

func (d *Descent) find(t Tree, key Key) (item, bool) {
	for n := t.top(); n != nil; {
		i := n.floor(key)
		if i < 0 && d.forest.Uniform && n.height > 0 {
			i = 0 // To read no leaf would show that the key is below all others.
		}
		if i < 0 {
			break
		}
		if n.height == 0 {
			return n.item(i), n.key(i).Compare(key) == 0
		}
		n = d.open(n.item(i), t.leafRank())
	}
	return item{}, false
}

func (d *Descent) entry(it item, leaves rank) Entry {
	e := Entry{Key: it.key, Value: it.value, Weight: it.flags.weight()}
	if it.flags&overflowed != 0 {
		e.Value = d.gather(overflow(it.value), min(leaves, ordinary))
	}
	return e
}

// Count returns the sum of the weights in r. It reads only the two paths to
// the range's ends.
func (d *Descent) Count(t Tree, r Range) int64 { return d.sum(t, r).weight }

func (d *Descent) sum(t Tree, r Range) (sum totals) {
	d.contour(t.top(), nil, r, sum.count, func(it item) *node { return d.open(it, t.leafRank()) })
	return sum
}

// contour visits in order the highest items that lie wholly in r,
// and goes down through open where a child lies across one of its ends.
func (d *Descent) contour(n *node, end Key, r Range, inside func(item), open func(item) *node) {
	from, to := n.overlap(r)
	for i := from; i < to; i++ {
		if it := n.item(i); n.height == 0 || (i > from && i < to-1) || r.covers(n.span(i, end)) {
			inside(it)
		} else if below := open(it); below != nil {
			d.contour(below, n.span(i, end).To, r, inside, open)
		}
	}
}

// An Extent is what the branches tell about a range.
type Extent struct {
	// The sum of the weights lies between Least and Most. They are equal if the
	// leaves at the range's ends are at hand.
	Least, Most int64
	// Bytes is the sealed size of the leaves and values that the range touches.
	Bytes int64
}

// Estimate returns the extent of r without fetching a leaf.
func (d *Descent) Estimate(t Tree, r Range) Extent {
	var sum totals
	var extent Extent
	d.contour(t.top(), nil, r, sum.count, func(it item) *node {
		if it.height == 1 {
			leaf := it.totals()
			extent.Bytes += leaf.bytes
			if d.peek(child(it.value).link()) == nil {
				// Of n entries that weigh w, at most (n+w)/2 add and (n-w)/2 delete.
				extent.Most += (leaf.entries + leaf.weight) / 2
				extent.Least -= (leaf.entries - leaf.weight) / 2
				return nil
			}
		}
		return d.open(it, t.leafRank())
	})
	return Extent{Least: extent.Least + sum.weight, Most: extent.Most + sum.weight, Bytes: extent.Bytes + sum.bytes}
}

// KeyAt returns the key of the entry that follows skip others in r, counted
// from the range's end if reverse is set.
func (d *Descent) KeyAt(t Tree, r Range, skip int64, reverse bool) (Key, bool) {
	misses, place := d.misses, skip
	if reverse {
		place = d.sum(t, Range{To: r.To}).entries - 1 - skip
	} else if r.From != nil {
		place += d.sum(t, Range{To: r.From}).entries
	}
	for n := t.top(); n != nil && place >= 0 && d.misses == misses; {
		i := 0
		for ; i < len(n.slots); i++ {
			it := n.item(i)
			if place < it.totals().entries {
				break
			}
			place -= it.totals().entries
		}
		if i == len(n.slots) {
			break
		}
		if place == 0 {
			return n.key(i), r.Contains(n.key(i))
		}
		n = d.open(n.item(i), t.leafRank())
	}
	return nil, false
}
