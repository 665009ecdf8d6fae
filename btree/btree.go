// Package btree is an immutable, counted B+tree whose nodes are sealed blocks.
// It knows no documents and no network.
//
// A [Tree] is a root node, held in memory. A [Forest] says where the nodes
// below live. Start with [Forest.Update] to make a tree and [Forest.Descend]
// to read it. Both load a whole level at a time, so their cost in round trips
// is the tree's height, whatever the size of the batch.
//
// A branch's link to a child holds the child's hash and the secret that opens
// it, so a root opens and proves exactly its own tree. The link also holds the
// number of entries below it and the sum of their weights, which makes the
// size of any range a matter of two paths.
package btree

import (
	"bytes"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/sharing/proxy"
)

// Limits of a tree, in bytes.
const (
	MaxKeySize   = 2 << 10
	MaxValueSize = 64 << 20

	MinBlockSize     = 256
	DefaultBlockSize = 8 << 10
	MaxBlockSize     = 64 << 10
)

// A Key orders entries by its bytes. It is not empty.
type Key []byte

// Compare orders two keys.
func (k Key) Compare(other Key) int { return bytes.Compare(k, other) }

// Next returns the least key that is greater than k.
func (k Key) Next() Key { return append(k[:len(k):len(k)], 0) }

// A Value is an entry's contents. A large one overflows into blocks of its own.
type Value []byte

// A Weight is what an entry adds to a count. A tree that stands alone holds
// only Added entries. A tree of changes over another holds all three.
type Weight int8

// The weights.
const (
	Deleted  Weight = -1 // hides the key below
	Replaced Weight = 0  // stands in for the key below
	Added    Weight = +1 // there is no such key below
)

// Over returns the weight of this change laid over an earlier one to the same
// key, and whether anything is left: a deletion cancels an addition.
func (w Weight) Over(earlier Weight) (sum Weight, left bool) {
	if w == Deleted {
		return Deleted, earlier != Added
	}
	return min(max(w+earlier, Replaced), Added), true
}

// An Entry is a key with its value. Entries that a tree returns share its
// memory: they stay valid for good, and nobody may change their bytes.
type Entry struct {
	Key    Key
	Value  Value
	Weight Weight
}

// A Range holds the keys from From on and before To. A nil end is open.
type Range struct{ From, To Key }

// Prefix returns the range of the keys that start with prefix.
func Prefix(prefix Key) Range {
	end := bytes.Clone(prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) == 0 {
		return Range{From: prefix}
	}
	end[len(end)-1]++
	return Range{From: prefix, To: end}
}

// Contains reports whether key is in the range.
func (r Range) Contains(key Key) bool {
	return key.Compare(r.From) >= 0 && (r.To == nil || key.Compare(r.To) < 0)
}

// Empty reports whether no key can be in the range.
func (r Range) Empty() bool { return r.To != nil && r.From.Compare(r.To) >= 0 }

// Intersect returns the keys that are in both ranges.
func (r Range) Intersect(other Range) Range {
	if other.From.Compare(r.From) > 0 {
		r.From = other.From
	}
	if r.To == nil || (other.To != nil && other.To.Compare(r.To) < 0) {
		r.To = other.To
	}
	return r
}

func (r Range) covers(inner Range) bool {
	return inner.From.Compare(r.From) >= 0 && (r.To == nil || (inner.To != nil && inner.To.Compare(r.To) <= 0))
}

// A Forest is where trees keep their nodes. Copy it to change a field.
type Forest struct {
	Store blocks.Store
	// Gates has one key for each epoch, and new blocks use the last. It takes both
	// a link and its epoch's key to open a block.
	Gates []proxy.GateKey
	// Gatekeeper, if set, is asked in their place. Such a forest only reads.
	Gatekeeper Gatekeeper
	// Cache may be nil.
	Cache *Cache
	// BlockSize is the sealed size that new blocks aim for, or 0 for the
	// default. Blocks of different sizes live in one tree.
	BlockSize int
	// Uniform suits a store that hides which blocks are read. BlockSize is then a
	// limit, so that a block fits one slot, and leaves are not cached, since a
	// read that is left out would show that it was made before.
	Uniform bool
}

func (f Forest) blockSize() int {
	if f.BlockSize == 0 {
		return DefaultBlockSize
	}
	return min(max(f.BlockSize, MinBlockSize), MaxBlockSize)
}

// A Tree is an immutable sorted map. The zero value is empty.
type Tree struct {
	root *node
	// Favoured asks the cache to keep this tree's leaves before other leaves.
	Favoured bool
}

// Size returns the number of entries and the sealed bytes below the root.
func (t Tree) Size() (entries, sealed int64) {
	total := t.top().total()
	return total.entries, total.bytes
}

// Height returns the number of blocks on a path from the root to an entry.
func (t Tree) Height() int { return t.top().height }

var emptyLeaf = &node{}

func (t Tree) top() *node {
	if t.root == nil {
		return emptyLeaf
	}
	return t.root
}

// AppendBinary appends the root node. It is plaintext and opens the whole
// tree, so the caller seals it.
func (t Tree) AppendBinary(dst []byte) ([]byte, error) {
	return encodeNode(dst, t.top().height, t.top().items(nil)), nil
}

// UnmarshalBinary reads what AppendBinary wrote.
func (t *Tree) UnmarshalBinary(data []byte) (err error) {
	t.root, err = decodeNode(bytes.Clone(data))
	return err
}

func malformed(what string) error {
	return fault.Corrupt.Errorf("the tree is damaged: %s", what)
}
