package txn

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A Position is a version with the hash of the history up to it. Unlike the
// version alone, it never means two things.
type Position struct {
	Version Version
	Root    history.Hash
}

// Log returns the id of the database's log.
func (db *DB) Log() record.LogID { return db.config.Log }

// PositionAt returns the position of a version from which the log can still be followed.
func (db *DB) PositionAt(ctx context.Context, version Version) (Position, error) {
	if err := db.reach(ctx, version); err != nil {
		return Position{}, err
	}
	now := db.latest().snapshot
	if now.version == version {
		return Position{version, now.head.Root()}, nil
	}
	run, err := db.pastRun(ctx, now, &wire.Past{At: version, Limit: 1})
	return Position{version, run.before.Root()}, err
}

// An Event is a key's change in a commit or, without a key, the end of a record.
type Event struct {
	Position
	Change
	Existed bool
	// Last is set on the end of a record if the next one has yet to be fetched.
	Last bool
}

// IsEnd reports whether the event is the end of a record.
func (e Event) IsEnd() bool { return e.Key == nil }

// A Feed says which changes to follow.
type Feed struct {
	After  Version // it must be retained
	Keys   Range
	Outage Outage
}

// Follow returns every change to a range after a retained version, in order of
// version and then of key. It waits for more, also through outages, until ctx ends.
func (db *DB) Follow(ctx context.Context, after Version, keys Range) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		for e, err := range db.FollowCommits(ctx, Feed{After: after, Keys: keys}) {
			if (err != nil || !e.IsEnd()) && !yield(e, err) {
				return
			}
		}
	}
}

// FollowCommits is [DB.Follow] with the end of each record.
func (db *DB) FollowCommits(ctx context.Context, feed Feed) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		f := follower{Feed: feed, db: db, rest: feed.Keys, yield: yield}
		f.After = max(f.After, 1)
		err := db.Outlast(ctx, f.Outage, func() error { return db.reach(ctx, f.After) })
		if err == nil {
			db.pin(f.After)
			defer func() { db.unpin(f.After) }()
		}
		for err == nil && !f.stopped {
			err = db.Outlast(ctx, f.Outage, func() error { return f.step(ctx) })
		}
		if !f.stopped {
			yield(Event{}, err)
		}
	}
}

// An Outage is told the cause when waiting begins, and nil when it is over. It may be nil.
type Outage func(cause error)

// The pauses between tries in an outage.
const (
	firstRetryPause   = 250 * time.Millisecond
	longestRetryPause = 4 * time.Second
)

// Outlast calls try until that succeeds, or fails in a way that waiting cannot mend.
func (db *DB) Outlast(ctx context.Context, report Outage, try func() error) error {
	err := try()
	if !mayPass(err) {
		return err
	}
	if report == nil {
		report = func(error) {}
	}
	db.config.Logger.Warn("a watch waits for the swarm", "error", err)
	report(err)
	for pause := firstRetryPause; mayPass(err); pause = min(2*pause, longestRetryPause) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-db.life.Done():
			return ErrClosed
		case <-time.After(pause):
		}
		err = try()
	}
	if err == nil {
		report(nil)
	}
	return err
}

func mayPass(err error) bool {
	return fault.KindOf(err) == fault.Unreachable || errors.Is(err, fault.ErrTryAgain)
}

type follower struct {
	Feed
	db *DB
	// rest is the keys that are left of the record after After. A step that failed
	// in the middle of a record goes on from there.
	rest    Range
	yield   func(Event, error) bool
	stopped bool
}

func (f *follower) emit(e Event) bool {
	if e.IsEnd() {
		f.rest = f.Keys
	} else {
		f.rest.From = e.Key.Next()
	}
	f.stopped = f.stopped || !f.yield(e, nil)
	return !f.stopped
}

func (f *follower) step(ctx context.Context) error {
	now := f.db.latest().snapshot
	if now.version == f.After {
		return f.db.startSync(ctx, true)()
	}
	run, err := f.db.pastRun(ctx, now, &wire.Past{At: f.After})
	if err != nil {
		return err
	}
	frontier := run.before
	for i, r := range run.records {
		frontier = frontier.Append(r.Hash())
		at := Position{r.Version, frontier.Root()}
		switch r.Kind {
		case record.KindDelta:
			err = f.delta(now, r, at)
		case record.KindBulk:
			err = f.bulk(ctx, at)
		}
		if f.stopped {
			return nil
		}
		if err != nil || !f.emit(Event{Position: at, Last: i == len(run.records)-1}) {
			return err
		}
		f.db.pin(r.Version)
		f.db.unpin(f.After)
		f.After = r.Version
	}
	return nil
}

func (f *follower) delta(now *snapshot, r *record.Record, at Position) error {
	writes, err := openPayload(now, r, decodeDelta)
	for _, e := range writes.within(f.rest) {
		change := Change{Key: e.Key, Value: e.Value, Delete: e.Weight == btree.Deleted}
		if !f.emit(Event{Position: at, Change: change, Existed: e.Weight != btree.Added}) {
			break
		}
	}
	return err
}

// bulk finds a bulk record's changes, which only its trees hold.
func (f *follower) bulk(ctx context.Context, at Position) error {
	return f.db.ViewAt(ctx, at.Version-1, func(before *Tx) error {
		return f.db.ViewAt(ctx, at.Version, func(after *Tx) error {
			for d, err := range after.ChangedSince(ctx, before, f.rest) {
				if err != nil || !f.emit(Event{Position: at, Change: d.Change, Existed: d.Existed}) {
					return err
				}
			}
			return nil
		})
	})
}
