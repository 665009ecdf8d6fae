package oram

import (
	"iter"
	"math/bits"
)

// The parameters that Ren et al. call Z, S and A, and the stash that overflows
// with a chance under 2^-80 given those.
const (
	realSlots  = 32
	dummySlots = 59
	evictEvery = 46
	stashLimit = 113

	bucketSlots = realSlots + dummySlots
)

const (
	maxDepth = 24
	// The client keeps as many top levels as leave peerLevels to the peers, which
	// is about 3% of the blocks at most. Past maxTop, saving them with the state
	// would cost what keeping them spares.
	peerLevels = 7
	maxTop     = 5
)

// A node is a bucket's place in the tree. The root is 1, and the children of n
// are 2n and 2n+1.
type node uint32

// A leaf numbers a path, from 0.
type leaf uint32

// A shape is the number of levels below a tree's root.
type shape uint8

func shapeFor(pieces int) (s shape) {
	for s.capacity() < pieces {
		s++
	}
	return s
}

func (s shape) capacity() int { return evictEvery / 2 << s }
func (s shape) leaves() int   { return 1 << s }

// top returns how many levels the client keeps. They have no buckets: their
// blocks are simply not evicted from the stash.
func (s shape) top() int { return min(max(int(s)+1-peerLevels, 1), maxTop) }

// The peers hold the nodes from first on and before end.
func (s shape) first() node { return 1 << s.top() }
func (s shape) end() node   { return 2 << s }

func (s shape) buckets() int { return int(s.end() - s.first()) }

func (s shape) heldLimit() int { return stashLimit + realSlots*int(s.first()-1) }

func (s shape) bottom(l leaf) node { return 1<<s | node(l) }

// up yields n and those of its ancestors that the peers hold.
func (s shape) up(n node) iter.Seq[node] {
	return func(yield func(node) bool) {
		for at := n; at >= s.first(); at /= 2 {
			if !yield(at) {
				return
			}
		}
	}
}

func (s shape) subtree(n node) int {
	return int(n>>(bits.Len32(uint32(n))-1-s.top()) - s.first())
}

// evicted returns the path of an eviction. Reverse-bit order visits the buckets
// of each level in turn.
func (s shape) evicted(count uint32) leaf { return leaf(uint64(bits.Reverse32(count)) >> (32 - s)) }
