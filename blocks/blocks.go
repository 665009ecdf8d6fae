// Package blocks names and stores sealed blocks. It sees ciphertext only.
//
// A block is named by its hash, so any copy from any source can be checked.
// Every operation takes a batch, because a store may be a round trip away.
package blocks

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rawcid"
)

// MaxSize is the size in bytes of the largest block.
const MaxSize = 1 << 20

// ErrMissing reports a block that a store does not hold.
var ErrMissing = fault.Corrupt.Errorf("a block is missing")

// A Block is ciphertext. Nobody changes its bytes once it is made, so stores
// and callers share them freely.
type Block []byte

// ID returns the block's name.
func (b Block) ID() ID { return sha256.Sum256(b) }

// An ID is the SHA-256 of a block.
type ID [sha256.Size]byte

// String returns the ID as IPFS writes it: a CIDv1 with the raw codec.
func (id ID) String() string { return rawcid.Of(id).String() }

// Compare orders IDs by their bytes.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// A Getter reads blocks. It is safe for concurrent use.
type Getter interface {
	// Get returns the blocks in the order of ids, which may repeat. If one is
	// not held, the error wraps [ErrMissing]. A Getter need not check hashes:
	// whoever opens a block does.
	Get(ctx context.Context, ids []ID) ([]Block, error)
}

// A Store reads and writes blocks. It is safe for concurrent use.
type Store interface {
	Getter
	// Put stores blocks of 1 to [MaxSize] bytes. Storing one twice is no error.
	// After a failure any of them may have been stored.
	Put(ctx context.Context, blocks []Block) error
}

// Missing returns an error that wraps [ErrMissing] and names the block.
func Missing(id ID) error { return fmt.Errorf("%w: %s", ErrMissing, id) }
