package btree

import (
	"encoding/binary"
	"sort"

	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
)

const (
	nodeFormat = 1
	maxHeight  = 64
)

// flags hold an entry's weight and whether its value overflowed.
type flags uint8

const overflowed flags = 4

func weighing(w Weight) flags  { return flags(w + 1) }
func (f flags) weight() Weight { return Weight(f&3) - 1 }

// An item is one slot of a node: an entry in a leaf, a child in a branch. A
// child's key is exactly the least key below it, so no deleted key lingers in
// a branch.
type item struct {
	key    Key
	value  []byte
	flags  flags
	height uint8 // of the node that holds it
}

func (it *item) size() int { return len(it.key) + len(it.value) + 4 }

func (it *item) totals() totals {
	if it.height > 0 {
		return child(it.value).totals()
	}
	t := totals{weight: int64(it.flags.weight()), entries: 1}
	if it.flags&overflowed != 0 {
		t.bytes = overflow(it.value).sealedSize()
	}
	return t
}

// A node is a decoded leaf or branch. It has no pointer for each slot, so a
// full cache costs the garbage collector little.
type node struct {
	height       int
	slots        []slot
	keys, values []byte
}

type slot struct {
	keyEnd, valueEnd uint32
	flags            flags
}

func (n *node) before(i int) slot {
	if i == 0 {
		return slot{}
	}
	return n.slots[i-1]
}

func (n *node) key(i int) Key {
	end := n.slots[i].keyEnd
	return n.keys[n.before(i).keyEnd:end:end]
}

func (n *node) value(i int) []byte {
	end := n.slots[i].valueEnd
	return n.values[n.before(i).valueEnd:end:end]
}

func (n *node) item(i int) item {
	return item{key: n.key(i), value: n.value(i), flags: n.slots[i].flags, height: uint8(n.height)}
}

func (n *node) items(dst []item) []item {
	for i := range n.slots {
		dst = append(dst, n.item(i))
	}
	return dst
}

func (n *node) total() (t totals) {
	for i := range n.slots {
		t.count(n.item(i))
	}
	return t
}

// search returns the first slot whose key is not less than key.
func (n *node) search(key Key) int {
	return sort.Search(len(n.slots), func(i int) bool { return n.key(i).Compare(key) >= 0 })
}

// floor returns the last slot whose key is not greater than key, or -1.
func (n *node) floor(key Key) int {
	return sort.Search(len(n.slots), func(i int) bool { return n.key(i).Compare(key) > 0 }) - 1
}

// overlap returns the slots that can hold keys of r.
func (n *node) overlap(r Range) (from, to int) {
	if r.Empty() {
		return 0, 0
	}
	if to = len(n.slots); r.To != nil {
		to = n.search(r.To)
	}
	if n.height == 0 {
		return n.search(r.From), to
	}
	return max(n.floor(r.From), 0), to
}

// span returns the keys that child i can hold, if the node's own end before end.
func (n *node) span(i int, end Key) Range {
	if i+1 < len(n.slots) {
		end = n.key(i + 1)
	}
	return Range{From: n.key(i), To: end}
}

// encodeNode writes like fields side by side, which compresses best. Each key
// omits the prefix that it shares with the one before.
//
//	format height count flags... shared... key-length... value-length... key-suffix... value...
func encodeNode(dst []byte, height int, items []item) []byte {
	dst = binary.AppendUvarint(append(dst, nodeFormat, byte(height)), uint64(len(items)))
	shared := make([]uint16, len(items))
	for i := range items {
		dst = append(dst, byte(items[i].flags))
		if i > 0 {
			shared[i] = uint16(sharedPrefix(items[i-1].key, items[i].key))
		}
	}
	for _, n := range shared {
		dst = binary.AppendUvarint(dst, uint64(n))
	}
	for i := range items {
		dst = binary.AppendUvarint(dst, uint64(len(items[i].key)))
	}
	for i := range items {
		dst = binary.AppendUvarint(dst, uint64(len(items[i].value)))
	}
	for i := range items {
		dst = append(dst, items[i].key[shared[i]:]...)
	}
	for i := range items {
		dst = append(dst, items[i].value...)
	}
	return dst
}

func sharedPrefix(a, b Key) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// decodeNode keeps a reference to plaintext.
func decodeNode(plaintext []byte) (*node, error) {
	s := scan.New(plaintext)
	if s.Byte() != nodeFormat {
		return nil, malformed("a node has an unknown format, and may need a newer zdb")
	}
	n := &node{height: int(s.Uint(maxHeight))}
	n.slots = make([]slot, s.Count(5))
	for i, f := range s.Bytes(len(n.slots)) {
		n.slots[i].flags = flags(f)
	}
	shared := make([]uint16, len(n.slots))
	for i := range shared {
		shared[i] = uint16(s.Uint(MaxKeySize))
	}
	var keyBytes, valueBytes uint64
	for i := range n.slots {
		keyBytes += s.Uint(MaxKeySize)
		n.slots[i].keyEnd = uint32(keyBytes)
	}
	for i := range n.slots {
		valueBytes += s.Uint(seal.MaxBlockPlaintext)
		n.slots[i].valueEnd = uint32(valueBytes)
	}
	if keyBytes+valueBytes > seal.MaxBlockPlaintext {
		return nil, malformed("a node is too large")
	}
	n.expandKeys(s, shared, int(keyBytes))
	n.values = s.Bytes(int(valueBytes))
	if !s.Done() || !n.wellFormed() {
		return nil, malformed("a node does not parse")
	}
	return n, nil
}

func (n *node) expandKeys(s *scan.Scanner, shared []uint16, size int) {
	n.keys = make([]byte, size)
	var previous Key
	for i, common := range shared {
		key := n.key(i)
		if int(common) > min(len(key), len(previous)) {
			s.Fail()
			return
		}
		copy(key, previous[:common])
		s.Fill(key[common:])
		if key[common:].Compare(previous[common:]) <= 0 {
			s.Fail()
			return
		}
		previous = key
	}
}

func (n *node) wellFormed() bool {
	for i, s := range n.slots {
		switch {
		case n.height > 0:
			if s.flags != 0 || len(n.value(i)) != childSize {
				return false
			}
		case s.flags&^overflowed > weighing(Added):
			return false
		case s.flags&overflowed != 0 && !overflow(n.value(i)).wellFormed():
			return false
		}
	}
	return n.height == 0 || len(n.slots) > 0
}
