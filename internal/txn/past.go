package txn

import (
	"context"
	"errors"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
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
	run, err := db.pastRun(ctx, now, req)
	return run.records, err
}

// A provenRun is verified records, with the history that leads up to them.
type provenRun struct {
	before  history.Frontier
	records []*record.Record
}

func (db *DB) pastRun(ctx context.Context, now *snapshot, req *wire.Past) (provenRun, error) {
	run, err := db.fetchPast(ctx, now, req)
	switch {
	case !errors.Is(err, fault.NotFound):
		return run, err
	case req.Snapshot:
		return provenRun{}, db.checkPruned(ctx, req.At, true, err)
	default:
		return provenRun{}, db.checkPruned(ctx, req.At+1, false, err)
	}
}

func (db *DB) fetchPast(ctx context.Context, now *snapshot, req *wire.Past) (provenRun, error) {
	req.Log, req.Until = db.config.Log, now.version
	reply, err := wire.Call(ctx, db.config.Conn, req)
	if err != nil {
		return provenRun{}, err
	}
	records, err := now.head.Past(reply)
	if err != nil {
		return provenRun{}, err
	}
	if (req.Snapshot && records[len(records)-1].Version != req.At) || (!req.Snapshot && records[0].Version != req.At+1) {
		return provenRun{}, fault.Corrupt.Errorf("the node answered with other records than those at version %d", req.At)
	}
	before, err := history.Frontier{}.Extend(uint64(records[0].Version-1), reply.Before) // Past has verified it.
	if err != nil {
		return provenRun{}, err
	}
	return provenRun{before: before, records: records}, db.grantee.open(records, reply.Openings)
}
