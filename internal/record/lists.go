package record

import (
	"crypto/sha256"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

// ChunkBlocks is the most blocks that one chunk lists.
const ChunkBlocks = 8192

const idSize = len(blocks.ID{})

// A Chunk is part of the list of blocks that a checkpoint adds or frees: their
// ids, in hash order so that the list tells nothing about the order of keys.
type Chunk []byte

// A ChunkHash names a chunk in a record's header.
type ChunkHash [sha256.Size]byte

// Chunks sorts ids and cuts them into chunks.
func Chunks(ids []blocks.ID) ([]Chunk, []ChunkHash) {
	slices.SortFunc(ids, blocks.ID.Compare)
	var chunks []Chunk
	var hashes []ChunkHash
	for part := range slices.Chunk(ids, ChunkBlocks) {
		chunk := make(Chunk, 0, len(part)*idSize)
		for _, id := range part {
			chunk = append(chunk, id[:]...)
		}
		chunks, hashes = append(chunks, chunk), append(hashes, chunk.Hash())
	}
	return chunks, hashes
}

// Hash returns the chunk's name.
func (c Chunk) Hash() ChunkHash {
	return sha256.Sum256(append([]byte("zdb block list\x00"), c...))
}

// IDs returns the blocks that the chunk lists.
func (c Chunk) IDs() ([]blocks.ID, error) {
	if len(c) == 0 || len(c)%idSize != 0 || len(c) > ChunkBlocks*idSize {
		return nil, fault.Invalid.Errorf("a block list of %d bytes is malformed", len(c))
	}
	ids := make([]blocks.ID, len(c)/idSize)
	for i := range ids {
		ids[i] = blocks.ID(c[i*idSize:])
		if i > 0 && ids[i-1].Compare(ids[i]) >= 0 {
			return nil, fault.Invalid.Errorf("a block list is not in hash order")
		}
	}
	return ids, nil
}

// A Tally sums up a set of blocks, so that a client and a node can compare
// theirs without sending them.
type Tally struct {
	Blocks int64
	XOR    blocks.ID
}

// Add puts a block in the set.
func (t *Tally) Add(id blocks.ID) {
	t.Blocks++
	for i, b := range id {
		t.XOR[i] ^= b
	}
}

// Remove takes a block out of the set.
func (t *Tally) Remove(id blocks.ID) {
	t.Add(id)
	t.Blocks -= 2
}
