// Package placement says which peers hold a block.
//
// Blocks fall into shards by the first bits of their ids, and shards are given
// to peers by rendezvous hashing. So a change of members moves whole ranges of
// ids, which are found without looking at any other block.
package placement

import (
	"encoding/binary"
	"slices"

	"github.com/zdb/zdb/blocks"
)

// With fewer shards, chance alone would fill one of fifty peers a seventh above the mean.
const shardBits = 14

// Shards is the number of shards.
const Shards = 1 << shardBits

// A Shard is a range of block ids.
type Shard uint16

// ShardOf returns a block's shard.
func ShardOf(id blocks.ID) Shard { return Shard(binary.BigEndian.Uint16(id[:]) >> (16 - shardBits)) }

// A Span is the ids from First to Last, both included.
type Span struct{ First, Last blocks.ID }

// Everything is the span of all ids.
func Everything() Span { return Span{Last: Shard(Shards - 1).Span().Last} }

// Span returns the shard's ids.
func (s Shard) Span() Span {
	var span Span
	for i := range span.Last {
		span.Last[i] = 0xff
	}
	binary.BigEndian.PutUint16(span.First[:], uint16(s)<<(16-shardBits))
	binary.BigEndian.PutUint16(span.Last[:], uint16(s+1)<<(16-shardBits)-1)
	return span
}

// Keys returns the bounds, the upper one excluded, of the span's ids behind a prefix.
func (s Span) Keys(prefix []byte) (start, end []byte) {
	return slices.Concat(prefix, s.First[:]), slices.Concat(prefix, s.Last[:], []byte{0})
}

// A Digest sums up a set of blocks, so that two sets can be compared from afar.
type Digest struct {
	_     struct{} `cbor:",toarray"`
	Count int64
	Sum   uint64
}

// Merge adds a disjoint set.
func (d *Digest) Merge(other Digest) { d.Count, d.Sum = d.Count+other.Count, d.Sum+other.Sum }

// A Census has a digest for each shard.
type Census [Shards]Digest

// Add counts a block in.
func (c *Census) Add(id blocks.ID) { c[ShardOf(id)].Merge(Digest{Count: 1, Sum: weight(id)}) }

// Update counts blocks in and out. It does nothing to a nil census.
func (c *Census) Update(added, removed []blocks.ID) {
	if c == nil {
		return
	}
	for _, id := range added {
		c.Add(id)
	}
	for _, id := range removed {
		c[ShardOf(id)].Merge(Digest{Count: -1, Sum: -weight(id)})
	}
}

// Clone returns a copy.
func (c *Census) Clone() *Census { return new(*c) }

func weight(id blocks.ID) uint64 { return binary.BigEndian.Uint64(id[8:]) }
