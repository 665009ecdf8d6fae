// Package oram is a block store whose peers cannot tell which blocks are read,
// even if they all compare notes. They still see how many, and when.
//
// It is Ring ORAM (Ren et al., "Constants Count: Practical Improvements to
// Oblivious RAM", 2015). Peers hold a binary tree of buckets, each a secret
// permutation of real and dummy slots. A block lies somewhere on the path to a
// random leaf, or with the client. A read takes one slot from every bucket on
// that path, gets back their XOR, and gives the block a new leaf. Evictions,
// which run behind the reads, move blocks back into the tree.
//
// Start with [Open]. [Store.Put] stages blocks and [Store.Commit] stores them.
//
// # Crashes
//
// Three rules make a crash harmless. Every request is journalled before it is
// sent. A bucket is read only once a saved state names it. Peers keep a bucket
// until a saved state no longer does. So recovery loads the last state and sends
// the journalled requests again, slot for slot, which tells the peers nothing
// new. Any other failure is handled as a crash, at the next call.
package oram

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/gofrs/flock"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

// Limits of [Config.BlockSize]. A bucket must itself fit in a block.
const (
	minBlockSize     = 64
	defaultBlockSize = 8 << 10
	maxBlockSize     = 11 << 10
)

// ErrHeld is returned while another client has the store open.
var ErrHeld = fault.Failed.Errorf("another client has this oblivious database open, and it serves one at a time because every read moves blocks; close that one first")

var errClosed = fault.Mark(fault.Failed.Errorf("the oblivious store is closed"), fault.ErrClosed)

// A Config says where a store lives. Peers and Dir are required.
type Config struct {
	Peers Peers
	// Dir is this device's folder for this store. It holds only ciphertext.
	// Losing it loses no block, but an older copy must never be put back.
	Dir string
	// BlockSize is what one slot of a new store holds, 8 KiB by default. A larger
	// block takes several slots, and so reading it shows as several reads.
	BlockSize int
	Logger    *slog.Logger
}

// A Store is a [blocks.Store]. It is safe for concurrent use.
type Store struct {
	config Config
	lock   *flock.Flock
	staged *staging

	opening turnstile
	mu      sync.Mutex
	session *session
	closed  bool
}

// Open takes the store's lease, making the store if the peers have none.
//
// If the last client did not close it, Open carries on from the journal in Dir.
// Without that journal nobody knows which slots the peers have seen read, so it
// fetches every bucket whole and builds the tree anew.
func Open(ctx context.Context, config Config) (*Store, error) {
	config.BlockSize = cmp.Or(config.BlockSize, defaultBlockSize)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	switch {
	case config.Peers == nil || config.Dir == "":
		return nil, fault.Invalid.Errorf("an oblivious store needs peers and a folder")
	case config.BlockSize < minBlockSize || config.BlockSize > maxBlockSize:
		return nil, fault.Invalid.Errorf("a slot cannot hold %d bytes; give %d to %d", config.BlockSize, minBlockSize, maxBlockSize)
	}
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, err
	}
	s := &Store{
		config:  config,
		lock:    flock.New(filepath.Join(config.Dir, "lock")),
		staged:  newStaging(filepath.Join(config.Dir, "staged")),
		opening: newTurnstile(),
	}
	if locked, err := s.lock.TryLock(); !locked {
		return nil, cmp.Or(err, ErrHeld)
	}
	if _, err := s.current(ctx); err != nil {
		return nil, errors.Join(err, s.lock.Unlock())
	}
	return s, nil
}

// current returns a session that has not failed, recovering if the last one has.
func (s *Store) current(ctx context.Context) (*session, error) {
	if err := s.opening.enter(ctx); err != nil {
		return nil, err
	}
	defer s.opening.leave()
	if s.closed {
		return nil, errClosed
	}
	return s.recover(ctx)
}

func (s *Store) recover(ctx context.Context) (*session, error) {
	if s.session != nil {
		if s.session.failure() == nil {
			return s.session, nil
		}
		s.session.stop()
	}
	next, err := openSession(ctx, s.config)
	if err == nil {
		s.mu.Lock()
		s.session = next
		s.mu.Unlock()
	}
	return next, err
}

// Get implements [blocks.Getter], in one round trip however many blocks there
// are. It waits for evictions only once the reads of 16 are outstanding. Staged
// blocks and absent ones cost no request.
func (s *Store) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	found := make([]blocks.Block, len(ids))
	var wanted []blocks.ID
	for i, id := range ids {
		var err error
		if found[i], err = s.staged.get(id); err != nil {
			return nil, err
		} else if found[i] == nil {
			wanted = append(wanted, id)
		}
	}
	if err := ctx.Err(); err != nil || len(wanted) == 0 {
		return found, err
	}
	read, err := s.read(ctx, wanted)
	// A commit that is given up or refused ends the session, which is not this reader's fault.
	if ctx.Err() == nil && (errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, fault.Denied)) {
		read, err = s.read(ctx, wanted)
	}
	if err != nil {
		return nil, err
	}
	for i := range found {
		if found[i] == nil {
			found[i], read = read[0], read[1:]
		}
	}
	return found, nil
}

func (s *Store) read(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	session, err := s.current(ctx)
	if err != nil {
		return nil, err
	}
	return session.read(ctx, ids)
}

// Put implements [blocks.Store]. It only stages the blocks on this device: they
// can be read at once, but outlive the Store only if a [Change] adds them.
func (s *Store) Put(ctx context.Context, batch []blocks.Block) error {
	for _, block := range batch {
		if len(block) == 0 || len(block) > blocks.MaxSize {
			return fault.Invalid.Errorf("a block of %d bytes is outside the limits of 1 to %d", len(block), blocks.MaxSize)
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.staged.put(batch)
}

// Discard forgets those of the blocks that are only staged.
func (s *Store) Discard(ids []blocks.ID) { s.staged.remove(ids) }

// A Change is what one [Store.Commit] does.
type Change struct {
	// Add names staged blocks.
	Add []blocks.ID
	// Retire names stored blocks that only history needs. They stay readable
	// until some Change has an Expire above this one's Stamp.
	Retire        []blocks.ID
	Stamp, Expire uint64
	// Compact shrinks the tree if the blocks fit a smaller one. Otherwise it
	// shrinks once it is four times too large.
	Compact bool
	// Writer, if set, takes the place of the peers' own, so that a record of the
	// caller's can take effect together with the change.
	Writer Writer
}

// Commit makes a change durable, all or nothing, along with the evictions that
// are due. Many new blocks go straight into new buckets, and the tree grows to
// hold them. Reads go on meanwhile.
func (s *Store) Commit(ctx context.Context, change Change) error {
	session, err := s.current(ctx)
	if err != nil {
		return err
	}
	if err = session.commit(ctx, change, s.staged); err == nil {
		s.staged.remove(change.Add)
	}
	return err
}

// Check fetches every bucket and the saved state whole, and verifies them. Then
// it calls audit, during which nothing is saved, with the blocks that are not
// retired and with all that the peers should be keeping.
func (s *Store) Check(ctx context.Context, audit func(live, kept []blocks.ID) error) error {
	session, err := s.current(ctx)
	if err != nil {
		return err
	}
	return session.check(ctx, audit)
}

// Usage is the size of a store, in slots.
type Usage struct {
	BlockSize int // the bytes that one holds
	Used      int // by blocks, retired ones too
	Stored    int // on the peers, not counting replicas
	// Held is what the client has: the stash and the top levels. Right after a
	// Commit it exceeds HeldLimit with a chance under 2^-80.
	Held, HeldLimit int
}

// Usage returns the present size.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	session := s.session
	s.mu.Unlock()
	session.mu.Lock()
	defer session.mu.Unlock()
	t := session.tree
	return Usage{BlockSize: t.blockSize, Used: len(t.pieces), Stored: t.shape.buckets() * bucketSlots, Held: len(t.stash), HeldLimit: t.shape.heldLimit() + t.owed}
}

// Close finishes the evictions that are due, saves the state and gives the lease
// back. If ctx ends first, that is a crash, and loses nothing that was committed.
func (s *Store) Close(ctx context.Context) error {
	s.opening <- struct{}{}
	defer s.opening.leave()
	if s.closed {
		return nil
	}
	s.closed = true
	err := cmp.Or(ctx.Err(), s.session.failure())
	if ctx.Err() == nil && !errors.Is(err, fault.Unreachable) && !errors.Is(err, fault.Corrupt) {
		if _, err = s.recover(ctx); err == nil {
			err = s.session.close(ctx)
		}
	}
	s.session.stop()
	s.staged.close()
	return errors.Join(err, s.lock.Unlock())
}

// A turnstile is a lock that is held across waits, so waiting for it can be cancelled.
type turnstile chan struct{}

func newTurnstile() turnstile { return make(turnstile, 1) }

func (t turnstile) enter(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turnstile) leave() { <-t }
