package oram

import (
	"context"

	"github.com/zdb/zdb/blocks"
)

// Peers keep a store's buckets and its saved state, all as blocks that are
// written once. They are trusted with nothing but the order of saves. Get and
// Read may be called at any time; the other methods, one at a time.
type Peers interface {
	// Get returns whole blocks.
	blocks.Getter
	Writer

	// Place returns a bucket as it is to be put. It may append up to 64 bytes, so
	// that all buckets of one subtree get ids that lie on the same peers.
	Place(bucket blocks.Block, subtree int) blocks.Block

	// Read answers each read with the XOR of its slots, all in one round trip. It
	// passes the answers to accept, one at a time, and succeeds once one for every
	// read was accepted. It may ask any number of peers, but only for these slots.
	Read(ctx context.Context, slotSize int, reads []Read, accept func(i int, answer []byte) bool) error

	// Latest returns the head that was saved last, or nil. contested says that
	// another client is at work, as far as the peers know.
	Latest(ctx context.Context) (head Head, contested bool, err error)
}

// A Writer is the part of [Peers] that changes them.
type Writer interface {
	// Put sends blocks ahead. They need be durable only once a Save adds them,
	// and may be dropped at the next call of Latest.
	Put(ctx context.Context, blocks []blocks.Block) error

	// Save takes effect whole or not at all. It must fail if another has taken
	// effect since this client last called Latest or saved.
	Save(ctx context.Context, save Save) error
}

// A Read names slots in buckets of one subtree.
type Read []Slot

// A Slot is the bytes of a bucket from Index times the slots' size on.
type Slot struct {
	Bucket blocks.ID
	Index  uint8
}

// A Head names and opens a saved state. It holds keys, so whoever keeps it must
// seal and authenticate it.
type Head []byte

// A Save is a new head, with the blocks that the peers must keep from now on and
// those that they may delete.
type Save struct {
	Head         Head
	Added, Freed []blocks.ID
}
