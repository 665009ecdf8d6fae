package placement

import (
	"crypto/sha256"
	"encoding"
	"encoding/binary"

	"github.com/zdb/zdb/blocks"
)

// Steer appends to a block the eight bytes that put its id in a shard. That
// takes Shards tries on average, each of which hashes only the block's end. So
// blocks can be kept together, and yet be placed and repaired like any others.
func Steer(block blocks.Block, shard Shard) blocks.Block {
	hash := sha256.New()
	hash.Write(block)
	begun, _ := hash.(encoding.BinaryMarshaler).MarshalBinary() // SHA-256 never fails at either.
	trailer, sum := make([]byte, 8), make([]byte, 0, sha256.Size)
	for try := uint64(0); ; try++ {
		_ = hash.(encoding.BinaryUnmarshaler).UnmarshalBinary(begun)
		binary.BigEndian.PutUint64(trailer, try)
		if hash.Write(trailer); ShardOf(blocks.ID(hash.Sum(sum))) == shard {
			return append(block, trailer...)
		}
	}
}
