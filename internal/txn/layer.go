package txn

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/scan"
)

// A layer is an immutable list of changes in key order.
type layer []Entry

// A direction is +1 where keys ascend and -1 where they descend.
type direction int

const (
	ascending  direction = +1
	descending direction = -1
)

var residentRange = btree.Prefix(Key{ResidentPrefix})

// search returns the number of entries that come before key.
func (l layer) search(key Key, dir direction) int {
	return sort.Search(len(l), func(i int) bool { return l[i].Key.Compare(key)*int(dir) >= 0 })
}

func (l layer) get(key Key) (Entry, bool) {
	if i := l.search(key, ascending); i < len(l) && l[i].Key.Compare(key) == 0 {
		return l[i], true
	}
	return Entry{}, false
}

func (l layer) within(r Range) layer {
	if r.To != nil {
		l = l[:l.search(r.To, ascending)]
	}
	return l[l.search(r.From, ascending):]
}

func (l layer) weight() (sum int64) {
	for i := range l {
		sum += int64(l[i].Weight)
	}
	return sum
}

func (l layer) size() (bytes int) {
	for i := range l {
		bytes += entrySize(l[i])
	}
	return bytes
}

func entrySize(e Entry) int { return len(e.Key) + len(e.Value) + 4 }

// over returns l laid over an earlier layer.
func (l layer) over(earlier layer, dir direction) layer {
	if len(l) == 0 {
		return earlier
	} else if len(earlier) == 0 {
		return l
	}
	merged := make(layer, 0, len(l)+len(earlier))
	for _, e := range l {
		before := earlier.search(e.Key, dir)
		merged, earlier = append(merged, earlier[:before]...), earlier[before:]
		left := true
		if len(earlier) > 0 && earlier[0].Key.Compare(e.Key) == 0 {
			e.Weight, left = e.Weight.Over(earlier[0].Weight)
			earlier = earlier[1:]
		}
		if left {
			merged = append(merged, e)
		}
	}
	return append(merged, earlier...)
}

// flatten merges layers, the earliest first.
func flatten(layers []layer) layer {
	switch half := len(layers) / 2; len(layers) {
	case 0:
		return nil
	case 1:
		return layers[0]
	default:
		return flatten(layers[half:]).over(flatten(layers[:half]), ascending)
	}
}

// scan is [btree.Descent.Scan] for a layer.
func (l layer) scan(r Range, reverse bool, limit int) (entries layer, rest Range, more bool) {
	l = l.within(r)
	more = len(l) > limit
	if !reverse {
		if more {
			r.From, l = l[limit].Key, l[:limit]
		}
		return l, r, more
	}
	if more {
		l = l[len(l)-limit:]
		r.To = l[0].Key
	}
	entries = slices.Clone(l)
	slices.Reverse(entries)
	return entries, r, more
}

// encode appends: count (weight key value)...
func (l layer) encode(dst []byte) []byte {
	dst = binary.AppendUvarint(slices.Grow(dst, l.size()+8), uint64(len(l)))
	for _, e := range l {
		dst = scan.AppendField(scan.AppendField(append(dst, byte(e.Weight+1)), e.Key), e.Value)
	}
	return dst
}

func scanLayer(s *scan.Scanner) layer {
	l := make(layer, s.Count(4))
	var previous Key
	for i := range l {
		l[i] = Entry{Weight: btree.Weight(s.Uint(2)) - 1, Key: s.Field(), Value: s.Field()}
		if l[i].Key.Compare(previous) <= 0 || len(l[i].Key) > btree.MaxKeySize {
			s.Fail()
			return nil
		}
		previous = l[i].Key
	}
	return l
}
