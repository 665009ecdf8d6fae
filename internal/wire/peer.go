package wire

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
)

// Probe asks a member whether it lives.
type Probe struct {
	asks[*ProbeReply]
	Epoch   uint64 // of the leader's roster
	Applied uint64 `cbor:",omitempty"` // how far the leader is in Raft's log
}

// ProbeReply is what a member says of itself.
type ProbeReply struct {
	answers
	Addrs    []string
	Applied  uint64 // how far a pinning node is in Raft's log
	Blocks   int64
	Bytes    int64
	Free     int64 // on its disk, or -1
	Rotten   int64 // blocks found damaged and not yet mended
	Repaired int64 // blocks fetched for repair since it started

	Format record.Format `cbor:",omitempty"` // the newest that it knows, if that is not 1

	Full  bool      `cbor:",omitempty"` // it takes no blocks now
	Clock time.Time `cbor:",omitzero"`  // its own
	// Problems are why the member cannot do all of its job, and Warnings what
	// else its operator should see to. Each names the next step.
	Problems []string `cbor:",omitempty"`
	Warnings []string `cbor:",omitempty"`
}

// Term asks a pinning node for its Raft term, by which a leader confirms that it leads.
type Term struct{ asks[*TermReply] }

// TermReply has the term as of some moment during the request.
type TermReply struct {
	answers
	Term uint64
}

// Put stores up to MaxUpload bytes of blocks durably.
type Put struct {
	asks[*Done]
	Blocks []blocks.Block
	Epoch  uint64 `cbor:",omitempty"` // as in a [Drop]
}

// A Mark is a moment in a member's life: it stored each block before or after it.
type Mark uint64

// Inventory asks what a member holds.
type Inventory struct {
	asks[*InventoryReply]
	// Expect is the digest of all that it should hold. If it is nil, only the mark is wanted.
	Expect *placement.Digest
}

// InventoryReply lists the shards that are not empty, unless all is as expected.
type InventoryReply struct {
	answers
	Mark     Mark // taken first
	Expected bool
	Shards   []ShardDigest
}

// A ShardDigest sums up what a member holds of a shard.
type ShardDigest struct {
	_      struct{} `cbor:",toarray"`
	Shard  placement.Shard
	Digest placement.Digest
}

// List asks for the blocks that a member holds of some shards.
type List struct {
	asks[*ListReply]
	Shards []placement.Shard
}

// ListReply has the blocks' ids, up to codec.MaxItems.
type ListReply struct {
	answers
	IDs []blocks.ID
}

// Pull tells a member to make sure that it holds good copies of blocks.
type Pull struct {
	asks[*PullReply]
	IDs  []blocks.ID
	From []peer.ID // members that may hold them out of place
}

// PullReply has the blocks that the member could not get.
type PullReply struct {
	answers
	Lacking []blocks.ID
}

// Drop deletes blocks, but not one that was stored again since a mark. So an
// order that arrives late cannot undo a later upload.
type Drop struct {
	asks[*Done]
	IDs    []blocks.ID
	Before Mark
	// Epoch is that of the leader's roster. A member refuses a leader of another [Generation].
	Epoch uint64 `cbor:",omitempty"`
}

// Demote asks the leader to take the caller's vote away until it has caught up
// again. Once that is answered, the caller may forget its state and its votes.
type Demote struct{ asks[*Done] }

// Erase is answered once a pinning node has come as far in Raft's log as
// Applied, and all that was erased up to there has left its disk.
type Erase struct {
	asks[*Done]
	Applied uint64
}
