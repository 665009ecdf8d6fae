package txn

import (
	"context"
	"errors"
	"iter"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// ViewAt runs fn once in a read-only transaction on a retained version.
func (db *DB) ViewAt(ctx context.Context, at Version, fn func(*Tx) error) error {
	if at == 0 {
		return fault.NotFound.Errorf("there is no version 0; the first is 1")
	}
	if err := db.reach(ctx, at); err != nil {
		return err
	}
	db.pin(at)
	tx := &Tx{transaction: &transaction{db: db, pinned: []Version{at}, fresh: true}}
	defer tx.end()
	now := db.latest().snapshot
	records, err := db.past(ctx, now, &wire.Past{At: at, Snapshot: true})
	if err != nil {
		return err
	}
	if tx.snapshot, _, err = (snapshot{head: now.head, keys: now.keys}).follow(records); err != nil {
		return err
	}
	return tx.outcome(fn(tx))
}

// reach makes sure that this process has verified the log up to a version.
func (db *DB) reach(ctx context.Context, version Version) error {
	if db.latest().version >= max(version, 1) {
		return nil
	}
	if err := db.sync(ctx); err != nil {
		return err
	}
	if head := db.latest().version; head < version {
		return fault.NotFound.Errorf("there is no version %d yet; the latest is %d", version, head)
	}
	return nil
}

// past returns verified records. It fails with fault.NotFound only if they can have expired.
func (db *DB) past(ctx context.Context, now *snapshot, req *wire.Past) ([]*record.Record, error) {
	records, err := db.fetchPast(ctx, now, req)
	switch {
	case !errors.Is(err, fault.NotFound):
		return records, err
	case req.Snapshot:
		return nil, db.checkPruned(ctx, req.At, true, err)
	default:
		return nil, db.checkPruned(ctx, req.At+1, false, err)
	}
}

func (db *DB) fetchPast(ctx context.Context, now *snapshot, req *wire.Past) ([]*record.Record, error) {
	req.Log, req.Until = db.config.Log, now.version
	reply, err := wire.Call(ctx, db.config.Conn, req)
	if err != nil {
		return nil, err
	}
	records, err := now.head.Past(reply)
	if err != nil {
		return nil, err
	}
	if (req.Snapshot && records[len(records)-1].Version != req.At) || (!req.Snapshot && records[0].Version != req.At+1) {
		return nil, fault.Corrupt.Errorf("the node answered with other records than those at version %d", req.At)
	}
	return records, db.grantee.open(records, reply.Openings)
}

// An Event is a key's change in a commit.
type Event struct {
	Version Version
	Change
	Existed bool
}

// Follow returns every change to a range after a retained version, in order of
// version and then of key, and waits for more until ctx ends.
func (db *DB) Follow(ctx context.Context, after Version, keys Range) iter.Seq2[Event, error] {
	return db.follow(ctx, after, keys, false)
}

// FollowCommits is Follow with one more event, which has no key, after each record.
func (db *DB) FollowCommits(ctx context.Context, after Version, keys Range) iter.Seq2[Event, error] {
	return db.follow(ctx, after, keys, true)
}

func (db *DB) follow(ctx context.Context, after Version, keys Range, ends bool) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		f := follower{db: db, keys: keys, after: max(after, 1), ends: ends, yield: yield}
		err := db.reach(ctx, f.after)
		if err == nil {
			db.pin(f.after)
			defer func() { db.unpin(f.after) }()
		}
		for err == nil && !f.stopped {
			err = f.step(ctx)
		}
		if !f.stopped {
			yield(Event{}, err)
		}
	}
}

type follower struct {
	db      *DB
	keys    Range
	after   Version
	yield   func(Event, error) bool
	ends    bool
	stopped bool
}

func (f *follower) emit(e Event) bool {
	f.stopped = f.stopped || !f.yield(e, nil)
	return !f.stopped
}

func (f *follower) step(ctx context.Context) error {
	now := f.db.latest().snapshot
	if now.version == f.after {
		return f.db.startSync(ctx, true)()
	}
	records, err := f.db.past(ctx, now, &wire.Past{At: f.after})
	if err != nil {
		return err
	}
	for _, r := range records {
		switch r.Kind {
		case record.KindDelta:
			err = f.delta(now, r)
		case record.KindBulk:
			err = f.bulk(ctx, r.Version)
		}
		if err != nil || f.stopped || (f.ends && !f.emit(Event{Version: r.Version})) {
			return err
		}
		f.db.pin(r.Version)
		f.db.unpin(f.after)
		f.after = r.Version
	}
	return nil
}

func (f *follower) delta(now *snapshot, r *record.Record) error {
	writes, err := openPayload(now, r, decodeDelta)
	for _, e := range writes.within(f.keys) {
		change := Change{Key: e.Key, Value: e.Value, Delete: e.Weight == btree.Deleted}
		if !f.emit(Event{Version: r.Version, Change: change, Existed: e.Weight != btree.Added}) {
			break
		}
	}
	return err
}

// bulk finds a bulk record's changes, which only its trees hold.
func (f *follower) bulk(ctx context.Context, version Version) error {
	return f.db.ViewAt(ctx, version-1, func(before *Tx) error {
		return f.db.ViewAt(ctx, version, func(after *Tx) error {
			for d, err := range after.ChangedSince(ctx, before, f.keys) {
				if err != nil || !f.emit(Event{Version: version, Change: d.Change, Existed: d.Existed}) {
					return err
				}
			}
			return nil
		})
	})
}
