package zdb

import (
	"context"

	"github.com/zdb/zdb/internal/txn"
)

// A CheckReport counts what [DB.Check] found in order.
type CheckReport struct {
	Version Version `json:"version"`
	Blocks  int64   `json:"blocks"`
	Bytes   int64   `json:"bytes"` // sealed
}

// Check reads the whole database from the swarm, past every cache, and verifies
// its records, blocks, counts and indexes. It fails with [ErrCorrupt] at the
// first fault. progress may be nil.
func (db *DB) Check(ctx context.Context, progress func(done, total int64)) (report CheckReport, err error) {
	err = db.view(ctx, func(tx *txn.Tx) error {
		stored, err := tx.Check(ctx, progress)
		report = CheckReport{Version: Version(stored.Version), Blocks: stored.Blocks, Bytes: stored.Bytes}
		return err
	})
	return report, err
}
