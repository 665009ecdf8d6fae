package query

import (
	"bytes"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/value"
)

// bound is a place among the keys of values: just before, or just after, all
// the keys that start with prefix.
type bound struct {
	prefix []byte
	after  bool
	whole  bool // prefix is all of one value's key
}

func (a bound) compare(b bound) int {
	shared := min(len(a.prefix), len(b.prefix))
	if order := bytes.Compare(a.prefix[:shared], b.prefix[:shared]); order != 0 {
		return order
	}
	switch {
	case len(a.prefix) == len(b.prefix) && a.after == b.after:
		return 0
	case len(a.prefix) <= len(b.prefix) && a.after, len(a.prefix) > len(b.prefix) && !b.after:
		return 1
	}
	return -1
}

// under returns the bound as a key of the tree, in a column that follows head.
func (a bound) under(head btree.Key, descending bool) btree.Key {
	key := slices.Concat(head, a.prefix)
	if descending {
		value.Invert(key[len(head):])
	}
	if a.after != descending {
		return btree.Prefix(key).To
	}
	return key
}

type interval struct{ low, high bound }

func (i interval) isPoint() bool {
	return i.low.whole && !i.low.after && bytes.Equal(i.low.prefix, i.high.prefix)
}

// keySet is a set of values, as sorted intervals that do not overlap.
type keySet []interval

func point(v value.Value) interval {
	key := value.AppendKey(nil, v)
	return interval{bound{key, false, true}, bound{key, true, true}}
}

func points(values []value.Value) keySet {
	set := make(keySet, len(values))
	for i, v := range values {
		set[i] = point(v)
	}
	return set.normalized()
}

func ofKind(kind value.Kind) interval {
	first, last := value.KindKeys(kind)
	return interval{bound{prefix: []byte{first}}, bound{prefix: []byte{last}, after: true}}
}

func withPrefix(prefix []byte) interval {
	return interval{bound{prefix: prefix}, bound{prefix: prefix, after: true}}
}

// allBut returns every value except null and those of a set.
func allBut(set keySet) keySet {
	rest := make(keySet, 0, len(set)+1)
	low := point(value.Null).high
	for _, i := range set {
		rest, low = append(rest, interval{low, i.low}), i.high
	}
	return append(rest, interval{low, bound{after: true}}).normalized()
}

// normalized makes a set of any intervals, in place.
func (s keySet) normalized() keySet {
	s = slices.DeleteFunc(s, func(i interval) bool { return i.low.compare(i.high) >= 0 })
	slices.SortFunc(s, func(a, b interval) int { return a.low.compare(b.low) })
	merged := s[:0]
	for _, i := range s {
		switch last := len(merged) - 1; {
		case last < 0 || merged[last].high.compare(i.low) < 0:
			merged = append(merged, i)
		case merged[last].high.compare(i.high) < 0:
			merged[last].high = i.high
		}
	}
	return merged
}

func (s keySet) intersect(t keySet) (both keySet) {
	for len(s) > 0 && len(t) > 0 {
		i := s[0]
		if t[0].low.compare(i.low) > 0 {
			i.low = t[0].low
		}
		if t[0].high.compare(i.high) < 0 {
			i.high, t = t[0].high, t[1:]
		} else {
			s = s[1:]
		}
		if i.low.compare(i.high) < 0 {
			both = append(both, i)
		}
	}
	return both
}

func (s keySet) isPoints() bool {
	return !slices.ContainsFunc(s, func(i interval) bool { return !i.isPoint() })
}

// maxIDKey is the length of the longest key of an id: a tag, the text, an end.
const maxIDKey = value.MaxIDBytes + 2

// in returns the set as a column holds it. Where the column cuts values short
// it has to take in more, and is not exact.
func (s keySet) in(c column) (held keySet, exact bool) {
	limit := value.CutAt
	if c.isID() {
		limit = maxIDKey
	}
	held, exact = slices.Clone(s), true
	for n, i := range held {
		if len(i.low.prefix) <= limit && len(i.high.prefix) <= limit {
			continue
		}
		exact = false
		if i.isPoint() && !c.isID() {
			key := value.CutKey(bytes.Clone(i.low.prefix))
			held[n].low.prefix, held[n].high.prefix = key, key
			continue
		}
		if len(i.low.prefix) > limit {
			held[n].low = bound{prefix: i.low.prefix[:limit]}
		}
		if len(i.high.prefix) > limit {
			held[n].high = bound{prefix: i.high.prefix[:limit], after: true}
		}
	}
	if !exact {
		held = held.normalized()
	}
	return held, exact
}

// under returns the set as ranges of the tree, in their order, in a column
// that follows head.
func (s keySet) under(head btree.Key, descending bool) []btree.Range {
	ranges := make([]btree.Range, len(s))
	for n, i := range s {
		if descending {
			n, i = len(s)-1-n, interval{i.high, i.low}
		}
		ranges[n] = btree.Range{From: i.low.under(head, descending), To: i.high.under(head, descending)}
	}
	return ranges
}
