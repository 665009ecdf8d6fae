package txn

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/nocache"
	"github.com/zdb/zdb/internal/wire"
)

// errMoved unwinds an operation that began on a snapshot that turned out to be old.
var errMoved = errors.New("the snapshot moved")

// A Tx is a transaction. It is not safe for concurrent use, and ends when the
// function that received it returns.
type Tx struct {
	*transaction
	frozen *frozen // set by [Tx.Frozen]
}

// transaction is what a [Tx] shares with its frozen views.
type transaction struct {
	db       *DB
	snapshot *snapshot
	pinned   []Version
	err      error // once set, all that follows fails

	// failedRead is the first read that failed. The transaction then fails too, even
	// if its function goes on, since that may have taken the failure for an answer.
	failedRead error

	// fresh is set once the node has answered since the transaction began.
	fresh bool
	// tolerant is set if the snapshot is recent enough without an answer.
	tolerant bool
	// attempting is set inside the outermost Attempt, which is the one to start again.
	attempting bool
	// spare holds blocks that came in the flight that moved the snapshot.
	spare map[blocks.ID]blocks.Block

	// leaves stands in for the cache, which keeps none of an oblivious database.
	leaves recentBlocks

	ahead readsAhead
	cost  Cost

	*writer // nil in a read-only transaction
}

// View runs fn in a read-only transaction that sees every commit acknowledged
// before the call. fn runs as by [Tx.Attempt].
func (db *DB) View(ctx context.Context, fn func(*Tx) error) error { return db.ViewStale(ctx, 0, fn) }

// ViewStale is View on a snapshot that may be up to staleness old. Then what is
// cached needs no network.
func (db *DB) ViewStale(ctx context.Context, staleness time.Duration, fn func(*Tx) error) error {
	tx, _, err := db.begin(ctx)
	if err != nil {
		return err
	}
	defer tx.end()
	if staleness > 0 {
		db.mu.Lock()
		tx.tolerant = tx.snapshot == db.current.snapshot && time.Since(db.freshAt) <= staleness
		db.mu.Unlock()
	}
	return tx.outcome(tx.Attempt(ctx, func() error { return fn(tx) }))
}

// ViewOnce is View for an fn that cannot run again, and so wraps each of its
// operations in [Tx.Attempt].
func (db *DB) ViewOnce(ctx context.Context, fn func(*Tx) error) error {
	tx, _, err := db.begin(ctx)
	if err != nil {
		return err
	}
	defer tx.end()
	return tx.outcome(fn(tx))
}

// noteFailedRead passes over a read that a caller who stores nothing has given up.
func (tx *Tx) noteFailedRead(ctx context.Context, err error) {
	givenUp := ctx.Err() != nil && !tx.Writable()
	if tx.failedRead == nil && !givenUp {
		tx.failedRead = err
	}
}

// outcome returns how a transaction ends whose function has returned err.
func (tx *Tx) outcome(err error) error { return cmp.Or(err, tx.failedRead) }

func (db *DB) begin(ctx context.Context) (*Tx, *mark, error) {
	s, synced, err := db.pinLatest(ctx)
	if err != nil {
		return nil, nil, err
	}
	t := &transaction{db: db, snapshot: s.snapshot, pinned: []Version{s.version}, fresh: synced}
	return &Tx{transaction: t}, s.mark, nil
}

var errEnded = fault.Invalid.Errorf("the transaction has ended; use it only inside its function")

func (tx *Tx) end() {
	tx.ahead.stop()
	for _, version := range tx.pinned {
		tx.db.unpin(version)
	}
	tx.pinned, tx.err = nil, errEnded
}

// Version returns the snapshot's version. In a read-only transaction it is
// final once [Tx.Confirm] has succeeded.
func (tx *Tx) Version() Version { return tx.snapshot.version }

// A Cost is what a transaction has asked of the block store and the node.
type Cost struct {
	Flights int64 // sequential waits, which on a network are round trips
	Blocks  int64
	Bytes   int64 // of those blocks
}

// Cost returns the transaction's cost so far.
func (tx *Tx) Cost() Cost { return tx.cost }

func (c *Cost) add(found []blocks.Block) {
	c.Flights++
	c.Blocks += int64(len(found))
	for _, block := range found {
		c.Bytes += int64(len(block))
	}
}

// Writable reports whether the transaction may write.
func (tx *Tx) Writable() bool { return tx.writer != nil }

// Attempt runs one operation. A transaction starts on the last snapshot that this
// process knows, and asks for newer records in the same flight as its first
// fetch. If there are any, [Tx.Confirm] fails, as do a reader's reads, and op runs
// once more on the snapshot that is now fixed. So op must call Confirm before it
// does anything that cannot be done again.
//
// A writer's commit is checked anyway, so it moves only from a snapshot that is
// older than [MaxSnapshotAge].
func (tx *Tx) Attempt(ctx context.Context, op func() error) error {
	if tx.confirmed() || tx.attempting {
		return op()
	}
	failedEarlier := tx.failedRead
	err := tx.tentatively(ctx, op)
	if !errors.Is(tx.err, errMoved) {
		return err
	}
	tx.err = nil
	tx.failedRead = failedEarlier
	return op()
}

// tentatively runs op and then confirms the snapshot. Even a failure, such as a
// missing key, is an answer only once confirmed. So is a panic, which a caller's
// own decoder can raise on a document that has changed since.
func (tx *Tx) tentatively(ctx context.Context, op func() error) (err error) {
	tx.attempting = true
	defer func() {
		tx.attempting = false
		final := tx.confirmed() && !errors.Is(tx.err, errMoved)
		if final || isCutOff(ctx, err) {
			return
		}
		if unconfirmed := tx.Confirm(ctx); unconfirmed != nil {
			_ = recover()
			err = unconfirmed
		}
	}()
	return op()
}

func (tx *Tx) confirmed() bool {
	if tx.Writable() {
		return !tx.stale
	}
	return tx.fresh
}

// Confirm fixes the transaction's snapshot. It costs a round trip only if nothing
// was fetched so far.
//
// A loop calls it before each row that it shows to the user's code. So it also
// tells that a writer is getting on, while its rows come from memory.
func (tx *Tx) Confirm(ctx context.Context) error {
	if tx.Writable() {
		tx.exclusion.noteProgress()
	}
	tx.fresh = tx.fresh || tx.tolerant
	switch {
	case tx.confirmed() || tx.err != nil:
		return tx.err
	case tx.Writable():
		return tx.confirmWriter(ctx)
	}
	if err := tx.syncAlone(ctx); err != nil {
		return err
	}
	return tx.err
}

// syncAlone makes the first sync of a transaction that has had no flight for it.
func (tx *Tx) syncAlone(ctx context.Context) error {
	tx.cost.add(nil)
	err := tx.settle(tx.db.startSync(ctx, false))
	if err != nil {
		tx.noteFailedRead(ctx, err)
	}
	return err
}

// settle awaits the transaction's first sync. A reader moves to its outcome. A
// writer stays, since its commit is checked anyway.
func (tx *Tx) settle(synced func() error) error {
	if err := synced(); err != nil {
		return err
	}
	tx.fresh = true
	if s := tx.db.latest(); s.unreadable != nil {
		tx.err = s.unreadable
	} else if !tx.Writable() && s.snapshot != tx.snapshot {
		// The old pin covers every later version too.
		tx.snapshot, tx.err = s.snapshot, errMoved
	}
	return nil
}

// txStore is the store as a transaction sees it.
type txStore Tx

func (s *txStore) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	tx := (*Tx)(s)
	if tx.fresh {
		return tx.fetch(ctx, ids)
	}
	// The sync goes with the first flight, so blocks on this device must not wait for it.
	if held := tx.db.config.Held; held != nil && !tx.snapshot.isOblivious() && !nocache.Is(ctx) {
		if found := held(ids); found != nil {
			return found, nil
		}
	}
	synced := tx.db.startSync(ctx, false)
	found, err := tx.get(ctx, ids)
	tx.cost.add(found)
	if err := tx.settle(synced); err != nil {
		return nil, err
	}
	if err == nil && tx.err != nil {
		tx.spare = make(map[blocks.ID]blocks.Block, len(ids))
		for i, block := range found[:min(len(found), len(ids))] {
			tx.spare[ids[i]] = block
		}
	}
	return found, err
}

func (s *txStore) Put(context.Context, []blocks.Block) error { return errReadOnly }

func (tx *Tx) fetch(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	if tx.Writable() && tx.bulk != nil {
		return tx.bulk.upload.Get(ctx, ids)
	}
	found := make([]blocks.Block, 0, len(ids))
	for _, id := range ids {
		if tx.spare[id] == nil {
			return tx.fetchLeased(ctx, ids)
		}
		found = append(found, tx.spare[id])
	}
	return found, nil
}

// fetchLeased tells a block that was lost from one that was collected while
// this client was out of reach.
func (tx *Tx) fetchLeased(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	db := tx.db
	found, err := tx.get(ctx, ids)
	tx.cost.add(found)
	if errors.Is(err, blocks.ErrMissing) && !tx.Writable() && db.sync(ctx) == nil && db.latest().checkpoint != tx.snapshot.checkpoint {
		if _, err := wire.Call(ctx, db.config.Conn, &wire.Audit{Log: db.config.Log, At: tx.Version()}); errors.Is(err, fault.NotFound) {
			return nil, db.checkPruned(ctx, tx.Version(), true, fault.TryAgainf("version %d was pruned while this reader was out of reach; read again", tx.Version()))
		}
	}
	return found, err
}
