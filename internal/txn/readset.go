package txn

import (
	"bytes"
	"slices"
)

// A readSet is what a transaction's outcome depends on: the keys that it read,
// found absent or wrote, and the ranges that it saw.
type readSet struct {
	keys   map[string]struct{}
	ranges []Range
	// checked is the last mark that is known not to touch the set.
	checked *mark
}

// A nil readSet notes nothing.
func (rs *readSet) addKey(key Key) {
	if rs == nil {
		return
	}
	if rs.keys == nil {
		rs.keys = make(map[string]struct{})
	}
	rs.keys[string(key)] = struct{}{}
}

func (rs *readSet) addRange(r Range) {
	if rs == nil {
		return
	}
	if n := len(rs.ranges); n > 0 && sameRange(rs.ranges[n-1], r) {
		return
	}
	rs.ranges = append(rs.ranges, Range{From: bytes.Clone(r.From), To: bytes.Clone(r.To)})
}

func sameRange(a, b Range) bool {
	return bytes.Equal(a.From, b.From) && bytes.Equal(a.To, b.To) && (a.To == nil) == (b.To == nil)
}

func (rs *readSet) touches(writes layer) bool {
	if len(rs.keys) < len(writes)/8 {
		for key := range rs.keys {
			if _, written := writes.get(Key(key)); written {
				return true
			}
		}
	} else {
		for i := range writes {
			if _, read := rs.keys[string(writes[i].Key)]; read {
				return true
			}
		}
	}
	return slices.ContainsFunc(rs.ranges, func(r Range) bool { return len(writes.within(r)) > 0 })
}

// validUntil reports whether nothing up to the mark touches the set. The
// transaction must read nothing more from its old snapshot afterwards.
func (rs *readSet) validUntil(last *mark) bool {
	for rs.checked != last {
		next := rs.checked.next.Load()
		if next.opaque || rs.touches(next.writes) {
			return false
		}
		rs.checked = next
	}
	return true
}
