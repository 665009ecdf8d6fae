// Package txn runs serializable transactions on one ordered key space, kept in
// a log that the node orders but cannot read.
//
// A snapshot is three sorted layers read as one: the tail of deltas since the
// last checkpoint, a small recent tree, and the main tree. A commit appends a
// delta and touches no tree. When the tail is full, a fold moves it into the
// trees and appends a checkpoint.
//
// Start with [Open], then [DB.View] and [DB.Update].
package txn

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/link"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/skew"
	"github.com/zdb/zdb/internal/wire"
)

// The key space's types are the tree's. Returned keys and values are shared:
// they stay valid, and nobody may change their bytes.
type (
	// A Key is not empty, and has at most [btree.MaxKeySize] bytes.
	Key = btree.Key
	// A Value may be empty.
	Value = btree.Value
	// A Range is half open.
	Range = btree.Range
	// An Entry is a key with its value.
	Entry = btree.Entry
	// A Window bounds how far a cursor reads ahead.
	Window = btree.Window
	// An Extent bounds the number of keys in a range.
	Extent = btree.Extent
	// A Version names a state of the database.
	Version = record.Version
)

// Keys that start with ResidentPrefix never enter a tree. They travel in each
// checkpoint, so reading them costs no round trip, even cold. They are meant
// for the catalog, and take at most MaxResident bytes together.
const (
	ResidentPrefix = 0x00
	MaxResident    = 512 << 10
)

// DefaultTailLimit is the sealed size at which the tail is folded.
const DefaultTailLimit = 128 << 10

// ErrClosed is returned once the database is closed.
var ErrClosed = fault.ErrClosed

// An Identity is a writer of the database.
type Identity interface {
	// SignerFor returns the writer's key under a policy.
	SignerFor(*record.Policy) record.Signer
	// OpenKeys returns the database's keys from a verified policy.
	OpenKeys(*record.Policy) (seal.Epochs, error)
	// Refresh fetches keys that another device has made.
	Refresh(context.Context) error
}

// A Config says which log to open and how. Conn, Log and Identity are required.
type Config struct {
	Conn     wire.Conn
	Log      record.LogID
	Identity Identity
	// Reader takes Identity's place if Log is a share, which can only be read.
	Reader *keyring.Identity
	// From is the first version of a share that its reader was granted.
	From Version
	// LeastFormat is the oldest format that the log's head may have.
	LeastFormat record.Format
	// Owner is whose share it must be.
	Owner  *keyring.Contact
	Sharer Sharer

	Heads  chain.Memory
	Breaks chain.Breaks
	Blocks blocks.Getter // where blocks are read, if not straight from Conn
	// Held, if set, returns blocks that Blocks has without the network, or nil.
	Held   func([]blocks.ID) []blocks.Block
	Cache  *btree.Cache
	Logger *slog.Logger
	// Warn, if set, receives what [Tx.Warnf] says.
	Warn func(message string)
	// TailDir, if set, is where the tail is cached between runs.
	TailDir string
	// QuietDir, if set, is where each [Quiet] is kept.
	QuietDir string
	// StoreDir is this device's folder for the database, should it be oblivious.
	StoreDir string

	// Now is the device's wall clock, which dates records and ends grants. Nil means time.Now.
	Now func() time.Time
	// Skew, if set, compares that clock with the swarm's time.
	Skew func(context.Context) (skew.Reading, error)

	// Reach, if set, waits for a connection, so that a commit is in doubt only once there was one.
	Reach func(context.Context) error

	// Exclusions, if set, is shared with the process's other connections to the log.
	Exclusions *Exclusions

	// Protected picks the keys that a write-once database never changes.
	Protected func(Key) bool

	// BlockSize pins the size of new blocks. Otherwise they follow Link, if it is set.
	BlockSize int
	Link      func() link.Estimate
	TailLimit int
	// WriteBuffer is how many bytes of writes a transaction holds in memory.
	WriteBuffer int
}

// A DB is an open log. It is safe for concurrent use.
type DB struct {
	config     Config
	grantee    *grantee // nil for a writer
	liveShares atomic.Int32
	breaks     breakCache
	givingBack sync.Map // for each wire.LeaseName, a channel that its last release closes when it is over

	life context.Context // ends at Close
	end  context.CancelFunc

	// turn is held by whoever in this process is appending.
	turn chan struct{}
	// borrowers counts those who append on the turn of an [exclusion].
	borrowers atomic.Int32
	// appending is held around each append, since an oblivious store's records do not wait for the turn.
	appending chan struct{}
	oblivious obliviousStore
	unsaved   chan struct{} // the head has moved since it was last remembered
	busy      sync.WaitGroup
	keeper    sync.WaitGroup

	mu         sync.Mutex
	closed     bool
	current    state
	freshAt    time.Time // current was the head at some moment since
	pins       map[Version]int
	transcript *transcript
	placing    *placement
	queue      []*proposal
	committing bool
	folding    *foldRun
	damage     error // what a fold behind a commit found
}

// Open returns the database without waiting for the network. The caller
// closes the connection after the database.
func Open(config Config) (*DB, error) {
	head, err := config.Heads.Recall(config.Log)
	if err != nil {
		return nil, err
	}
	config.TailLimit = min(cmp.Or(config.TailLimit, DefaultTailLimit), wire.MaxTail/16)
	config.WriteBuffer = cmp.Or(config.WriteBuffer, 8<<20)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	config.Exclusions = cmp.Or(config.Exclusions, &Exclusions{})
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Blocks == nil {
		config.Blocks = config.Conn
	}
	db := &DB{
		config:    config,
		grantee:   newGrantee(&config),
		turn:      make(chan struct{}, 1),
		appending: make(chan struct{}, 1),
		oblivious: obliviousStore{opening: make(chan struct{}, 1)},
		unsaved:   make(chan struct{}, 1),
		current:   state{snapshot: &snapshot{head: head}, mark: &mark{}},
		pins:      make(map[Version]int),
	}
	db.life, db.end = context.WithCancel(context.Background())
	db.warmUp()
	db.keeper.Go(db.renewPins)
	db.keeper.Go(db.rememberHeads)
	return db, nil
}

// Close finishes the commits and the fold under way, so that the tail stays
// short however brief the process, and remembers the head. When ctx ends it
// gives them up, which loses nothing that was acknowledged.
func (db *DB) Close(ctx context.Context) error {
	db.mu.Lock()
	again := db.closed
	db.closed = true
	db.mu.Unlock()
	if again {
		return nil
	}
	defer context.AfterFunc(ctx, db.end)()
	db.busy.Wait()
	unsaved := db.closeStore()
	db.end()
	db.keeper.Wait()
	db.saveTranscript()
	db.mu.Lock()
	damage := db.damage
	db.mu.Unlock()
	return errors.Join(damage, unsaved, db.rememberHead())
}

func (db *DB) latest() state {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.current
}

// signer returns this writer's key as of a snapshot.
func (db *DB) signer(s *snapshot) record.Signer {
	return db.config.Identity.SignerFor(&s.head.Authority.Policy)
}

func (db *DB) isOwner(s *snapshot) bool {
	return db.grantee == nil && db.signer(s).PublicKey() == s.head.Authority.Owner()
}

func (db *DB) forest(s *snapshot, store blocks.Store) btree.Forest {
	return btree.Forest{Store: store, Gates: s.keys.Gates, Gatekeeper: db.grantee.gatekeeper(), Cache: db.config.Cache, BlockSize: db.blockSize(), Uniform: s.isOblivious()}
}

// followLink returns a forest whose new blocks suit the link as it is now.
func (db *DB) followLink(f btree.Forest) btree.Forest {
	if db.config.BlockSize == 0 && db.config.Link != nil && !f.Uniform {
		f.BlockSize = db.config.Link().BlockSize()
	}
	return f
}
