package wire

import (
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/sharing/proxy"
)

// Limits and periods that both sides rely on.
const (
	// MaxUpload is the most bytes of blocks and lists in one request.
	MaxUpload = 2 << 20
	// MaxTail is the most bytes of records after a checkpoint's base. Past it
	// the node takes no more deltas.
	MaxTail = 4 << 20
	// MaxPolicies is the most bytes of all policy records of a log. A new client
	// needs them all, in one answer with the tail.
	MaxPolicies = 20 << 20
	// MaxAnswer is the most bytes of a reply.
	MaxAnswer = 32 << 20
	// MinBlock is the fewest bytes of a block that counts against a quota. No sealed one is shorter.
	MinBlock = 128
	// ReadLease is how long a Position holds history after the request that named it.
	ReadLease = time.Minute
	// UploadLease is how long an upload is kept after its last request.
	UploadLease = 10 * time.Minute
	// MaxWait is the longest that a node holds a request back before it answers.
	MaxWait = 3 * time.Second
)

// A Position says what a client knows of a log.
type Position struct {
	Log record.LogID
	// Have is the version of the snapshot in the client's memory, or 0.
	Have record.Version
	// Seen is the size of the client's history frontier: Have if that is set,
	// or else the last head that the device remembers.
	Seen record.Version
	// Policy is the version of the last policy record or manifest in the client's memory, or 0.
	Policy record.Version
	// Oldest leases the snapshots from this version on to the connection, in
	// place of its earlier lease. With 0 the lease starts at the reply's head.
	Oldest record.Version
}

// Sync asks for the log's head, as of some moment during the request.
type Sync struct {
	asks[*Missed]
	Position
	// Wait holds the answer back, up to MaxWait, while the head is Have.
	Wait bool
}

// Missed brings a client from its Position to the head.
//
// The snapshot at a version needs the records from its tail's start on: the
// one after the Base of its last checkpoint or bulk record, or else the first.
// Records begin there or after Have, whichever is later. They begin after Have
// all the same if that is not 0, nothing since is pruned, and it costs under
// 256 KiB more. A client that is ahead of the node gets only Head and Root.
type Missed struct {
	answers
	Head record.Version
	Root history.Hash
	// Policies are the policy records after Position.Policy and before Records.
	Policies []record.Encoded
	// Manifest is the last one after Position.Policy and before Records, if there is any.
	Manifest []byte `cbor:",omitempty"`
	// Bridge leads to the version before Records: from Seen, or from 0 if Seen is later.
	Bridge []history.Hash
	// Records run without a gap up to Head.
	Records []record.Encoded
	// Openings are for the reader of a share.
	Openings []Opening
}

// Past asks for retained records, and leases the snapshot At as
// Position.Oldest does. It fails with fault.NotFound if they are pruned.
type Past struct {
	asks[*PastReply]
	Log record.LogID
	// At is the version to read from.
	At record.Version
	// Snapshot asks for the records from At's tail's start to At. Otherwise they
	// run from the one after At towards Until, for about 1 MiB and at least one.
	Snapshot bool
	// Until is a version that the client has verified.
	Until record.Version
	// Limit, if set, is the most records wanted after At.
	Limit uint32
}

// PastReply is a run of records, with the proof that they are in the log.
type PastReply struct {
	answers
	Before  []history.Hash // the bridge from 0 to the version before Records
	Records []record.Encoded
	After   []history.Hash // the bridge from the last of Records to Until
	// Openings are for the reader of a share.
	Openings []Opening
}

// Append adds a record, if its version and history root follow the head and
// no other connection holds the write lease. For that lease it waits its turn,
// up to MaxWait. Success releases the connection's write lease. The owner's policy
// that removes a writer takes the lease over at the end of that wait.
//
// A record with trees must also follow the last one with trees, free only
// live blocks and add only blocks of its upload. The owner's bulk record may
// also add blocks that were freed and are still kept. Success ends the upload,
// and drops what it did not add.
type Append struct {
	asks[*AppendReply]
	Position
	Record record.Encoded
	Upload UploadID
	Lists  []record.Chunk // those not sent with an Upload
	// Hold asks for the write lease for this long, should the head have moved.
	Hold time.Duration
	// Upkeep is as in an [Upload].
	Upkeep bool
	// Claim, if set, must hold its lock.
	Claim *Claim
	// Shares change together with the record, or not at all.
	Shares []ShareChange
	// Gates are the gate keys, by epoch. They come with trees if there are shares.
	Gates []proxy.GateKey
	// Tag comes with a record of the kind [record.KindTag].
	Tag *TagChange `cbor:",omitempty"`
	// KeepLease has success leave the write lease with a connection that asked for it.
	KeepLease bool `cbor:",omitempty"`
}

// AppendReply says what became of a record. A repeated Append finds its own
// record in Missed. If neither field is set, the wait for the lease ran out.
type AppendReply struct {
	answers
	Accepted bool // the record is durable
	Missed   *Missed
}

// An UploadID is a random name for the blocks of one coming checkpoint.
type UploadID [16]byte

// Upload stores blocks and lists durably, ahead of the record that claims
// them. It starts or renews the upload, also when it carries nothing.
type Upload struct {
	asks[*Done]
	Log    record.LogID
	Upload UploadID
	Blocks []blocks.Block
	Lists  []record.Chunk
	// Upkeep says that this serves to delete or to fold, which may go on for a
	// while over quota.
	Upkeep  bool
	Discard bool // give the upload up instead
}

// A LeaseName says what a lease on a log is for.
type LeaseName string

// Leases serve progress alone: no guarantee rests on one.
const (
	WriteLease LeaseName = "write" // keeps other connections from appending
	FoldLease  LeaseName = "fold"  // tells other writers that a fold is under way
	StoreLease LeaseName = "store" // tells other clients that an oblivious database's holder lives
)

// Lease takes or renews a lease for the connection, which loses it when it
// closes. Waiters are served in order.
type Lease struct {
	asks[*LeaseReply]
	Position
	Name LeaseName
	For  time.Duration // at most a minute
	Wait bool          // up to MaxWait; asking again at once keeps the place in line
}

// LeaseReply has Missed if the lease was granted.
type LeaseReply struct {
	answers
	Missed *Missed
}

// Release gives a lease back, if the connection holds it.
type Release struct {
	asks[*Done]
	Log  record.LogID
	Name LeaseName
}

// Audit asks what the ledger holds for the snapshot At.
type Audit struct {
	asks[*AuditReply]
	Log record.LogID
	At  record.Version
}

// AuditReply sums up the blocks that are live in a snapshot.
type AuditReply struct {
	answers
	Live record.Tally
}

// Ledger lists the blocks that are live at a log's head, from a shard on.
type Ledger struct {
	asks[*LedgerReply]
	Log  record.LogID
	From placement.Shard
}

// LedgerReply has those of the shards before Next, which is [placement.Shards] at the end.
type LedgerReply struct {
	answers
	Live []blocks.ID
	Next placement.Shard
}

// Collect prunes a log and frees its garbage now, as far as retention and
// leases allow. Nodes also do so by themselves.
type Collect struct {
	asks[*Done]
	Position
}
