package btree

import (
	"math"
	"slices"
)

// longScan is the window, in sealed bytes, past which ordinary leaves are not cached.
const longScan = 256 << 10

// A Window bounds one step of a scan, which ends at whichever bound comes
// first. Zero is no bound.
type Window struct {
	Entries int64
	Bytes   int64 // sealed; a step reads whole leaves, and at least one
}

// Scan returns the first entries of r, or the last if reverse is set, in the
// order met. If more is set, rest is the part of r that they leave unread.
func (d *Descent) Scan(t Tree, r Range, reverse bool, w Window) (entries []Entry, rest Range, more bool) {
	if w.Entries <= 0 {
		w.Entries = math.MaxInt64
	}
	if w.Bytes <= 0 {
		w.Bytes = math.MaxInt64
	}
	s := scanner{d: d, r: r, reverse: reverse, left: w, leaves: t.leafRank(), misses: d.misses, rest: r}
	more = !s.walk(t.top(), nil)
	if top := t.top(); d.forest.Uniform && top != nil && !r.Empty() {
		if from, to := top.overlap(r); from == to {
			d.find(t, r.From) // A range below all keys costs a leaf, as any other does.
		}
	}
	if d.misses > s.misses {
		return nil, r, true
	}
	entries = make([]Entry, 0, s.count)
	for _, run := range s.runs {
		start := len(entries)
		for i := run.from; i < run.to; i++ {
			entries = append(entries, d.entry(run.leaf.item(i), s.leaves))
		}
		if reverse {
			slices.Reverse(entries[start:])
		}
	}
	return entries, s.rest, more
}

type scanner struct {
	d       *Descent
	r, rest Range
	reverse bool
	left    Window
	leaves  rank
	misses  int // the descent's, before this scan

	read  int64 // sealed bytes so far
	runs  []leafRun
	count int
}

type leafRun struct {
	leaf     *node
	from, to int
}

func (s *scanner) full() bool { return s.left.Entries <= 0 || s.left.Bytes <= 0 }

func (s *scanner) spend(entries, bytes int64) {
	s.left.Entries -= entries
	s.left.Bytes -= bytes
	if s.read += bytes; s.read > longScan && s.leaves == ordinary {
		s.leaves = uncached
	}
}

// stop ends the scan before slot i.
func (s *scanner) stop(n *node, i int) {
	if s.reverse {
		// A reverse scan has come from the next slot, or it would not be full.
		s.rest.To = s.lastRead()
	} else {
		s.rest.From = n.key(i)
	}
}

func (s *scanner) lastRead() Key {
	if len(s.runs) == 0 {
		return s.r.To
	}
	last := s.runs[len(s.runs)-1]
	return last.leaf.key(last.from)
}

// walk reports whether it read all of the range that lies in n.
func (s *scanner) walk(n *node, end Key) bool {
	from, to := n.overlap(s.r)
	if n.height == 0 {
		return s.take(n, from, to)
	}
	if s.leaves == ordinary && s.surelyLong(n, from+1, to-1) {
		s.leaves = uncached
	}
	for step := range to - from {
		i := from + step
		if s.reverse {
			i = to - 1 - step
		}
		if s.full() {
			s.stop(n, i)
			return false
		}
		it, span := n.item(i), n.span(i, end)
		below := s.d.open(it, s.leaves)
		if below == nil {
			s.guess(it, s.r.covers(span))
			continue
		}
		read := s.count
		if !s.walk(below, span.To) {
			return false
		}
		if below.height == 0 && s.count > read {
			s.spend(0, int64(len(s.d.peek(child(it.value).link()).sealed)))
		}
	}
	return true
}

// surelyLong reports whether the scan will pass longScan in these children
// alone. Then not even its first leaves are cached, or window after window of
// them would fill the cache.
func (s *scanner) surelyLong(n *node, from, to int) bool {
	if s.left.Bytes <= longScan {
		return false
	}
	var sum totals
	for i := from; i < to && sum.bytes <= longScan; i++ {
		sum.count(n.item(i))
	}
	return sum.bytes > longScan && sum.entries < s.left.Entries
}

// guess charges the window for a subtree that is still on its way, so that its
// neighbours are fetched in the same flight if they will be needed.
func (s *scanner) guess(it item, inside bool) {
	t := it.totals()
	// Little may be left of a subtree at the range's start. Count on an eighth,
	// and only if that settles it.
	if !inside && s.left.Entries > t.entries/8 {
		t.entries = 0
	}
	if !inside && it.height > 1 && s.left.Bytes > t.bytes/8 {
		t.bytes = 0
	}
	s.spend(t.entries, t.bytes)
}

func (s *scanner) take(leaf *node, from, to int) bool {
	taken, next := 0, 0
	for ; taken < to-from; taken++ {
		if next = from + taken; s.reverse {
			next = to - 1 - taken
		}
		if s.full() {
			break
		}
		var large int64
		if leaf.slots[next].flags&overflowed != 0 {
			large = overflow(leaf.value(next)).sealedSize()
		}
		s.spend(1, large)
	}
	if s.count += taken; taken > 0 && s.reverse {
		s.runs = append(s.runs, leafRun{leaf, to - taken, to})
	} else if taken > 0 {
		s.runs = append(s.runs, leafRun{leaf, from, from + taken})
	}
	if taken < to-from {
		s.stop(leaf, next)
		return false
	}
	return true
}
