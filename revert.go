package zdb

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
)

// A RevertResult names the indexes and references that a revert has dropped,
// because the earlier version did not have them. Both go by collection.
type RevertResult struct {
	// DroppedIndexes also has an index that stays, but is no longer unique or covering.
	DroppedIndexes map[string][]Index `json:"dropped_indexes,omitempty"`
	// DroppedReferences also has a reference that stays, but with another OnDelete.
	DroppedReferences map[string][]Reference `json:"dropped_references,omitempty"`
}

// Revert makes the database what it was at a retained or tagged version. That is
// a new commit, so it can be reverted in turn. Indexes and references go back
// too, and the [Logger] gets a warning if any is dropped.
//
// The owner's also mends what a writer has damaged since, even if the latest
// version does not open. If there is damage, or a writer has been removed since,
// it reads every block, and ends any share that it cannot keep.
func (db *DB) Revert(ctx context.Context, to Version) error {
	result, err := db.RevertAndReport(ctx, to)
	if len(result.DroppedIndexes)+len(result.DroppedReferences) > 0 {
		// Their names are plaintext, which no log line has.
		db.settings.Log.Warn("the revert has dropped indexes or references that the earlier version lacks; RevertAndReport names them")
	}
	return err
}

// RevertAndReport is [DB.Revert], but returns what it has dropped. A latest
// version that does not open has nothing that it could name.
func (db *DB) RevertAndReport(ctx context.Context, to Version) (RevertResult, error) {
	var result RevertResult
	err := db.log.RevertComparing(ctx, txn.Version(to), catalog.Definitions(), func(latest, earlier *txn.Tx) (err error) {
		result, err = droppedBetween(ctx, &Tx{latest}, &Tx{earlier})
		return err
	})
	if err != nil {
		return RevertResult{}, err
	}
	return result, nil
}

func droppedBetween(ctx context.Context, latest, earlier Scope) (RevertResult, error) {
	names, err := Collections(ctx, latest)
	if err != nil {
		return RevertResult{}, err
	}
	result := RevertResult{DroppedIndexes: map[string][]Index{}, DroppedReferences: map[string][]Reference{}}
	for _, name := range names {
		now := Collection[Document](latest, name)
		then := Collection[Document](earlier, name)
		indexes, err := missingFrom(ctx, now.Indexes, then.Indexes, doesAsMuch)
		if err != nil {
			return RevertResult{}, err
		}
		if len(indexes) > 0 {
			result.DroppedIndexes[name] = indexes
		}
		references, err := missingFrom(ctx, now.References, then.References, func(a, b Reference) bool { return a == b })
		if err != nil {
			return RevertResult{}, err
		}
		if len(references) > 0 {
			result.DroppedReferences[name] = references
		}
	}
	return result, nil
}

// missingFrom returns the definitions of the latest version that none of the earlier one replaces.
func missingFrom[D any](ctx context.Context, latest, earlier func(context.Context) ([]D, error), replaces func(old, current D) bool) ([]D, error) {
	kept, err := earlier(ctx)
	if err != nil {
		return nil, err
	}
	all, err := latest(ctx)
	return slices.DeleteFunc(all, func(current D) bool {
		return slices.ContainsFunc(kept, func(old D) bool { return replaces(old, current) })
	}), err
}

func doesAsMuch(ix, other Index) bool {
	other.Unique = other.Unique || ix.Unique
	other.Covering = other.Covering || ix.Covering
	return ix == other
}
