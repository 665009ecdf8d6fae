package zdb

import (
	"context"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/txn"
)

// A CheckResult counts what [DB.Check] found in order.
type CheckResult struct {
	Version Version `json:"version"`
	Blocks  int64   `json:"blocks"`
	Bytes   int64   `json:"bytes"` // sealed

	Collections  int64 `json:"collections"`
	Documents    int64 `json:"documents"`
	Indexes      int64 `json:"indexes"`
	IndexEntries int64 `json:"index_entries"`
}

// Check reads the whole database from the swarm, past every cache, and verifies
// its records, blocks, counts and indexes. It fails with [ErrCorrupt] at the
// first fault. progress may be nil.
func (db *DB) Check(ctx context.Context, progress func(Progress)) (report CheckResult, err error) {
	err = db.view(ctx, func(tx *txn.Tx) error {
		stored, err := tx.Check(ctx, Progress{Stage: "checking", InBytes: true}.counting(progress))
		if err != nil {
			return err
		}
		held, err := collection.Check(ctx, tx)
		report = CheckResult{
			Version: Version(stored.Version), Blocks: stored.Blocks, Bytes: stored.Bytes,
			Collections: held.Collections, Documents: held.Documents, Indexes: held.Indexes, IndexEntries: held.Entries,
		}
		return err
	})
	if err != nil {
		return CheckResult{}, err
	}
	return report, nil
}
