package txn

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A Commit is what a record's signed header says.
type Commit struct {
	Version Version
	Time    time.Time // by its writer's clock
	Kind    record.Kind
	Writer  string
	Bytes   int // of the record, without its blocks
}

// History returns the retained records, the latest first.
func (db *DB) History(ctx context.Context) iter.Seq2[Commit, error] {
	return func(yield func(Commit, error) bool) {
		kept, now, err := db.kept(ctx)
		for last, page := now.version, Version(32); err == nil && last >= max(kept.Floor, 1); page = min(4*page, 2048) {
			after := max(last-min(page, last), max(kept.Floor, 1)-1)
			var records []*record.Record
			if records, err = db.between(ctx, now, after, last); errors.Is(err, fault.NotFound) {
				return // The rest was pruned meanwhile.
			}
			for _, r := range slices.Backward(records) {
				if !yield(Commit{Version: r.Version, Time: r.Time, Kind: r.Kind, Writer: now.head.Authority.WriterOf(r), Bytes: len(r.Encoded)}, nil) {
					return
				}
			}
			last = after
		}
		if err != nil {
			yield(Commit{}, err)
		}
	}
}

// between returns the records after one version and up to another.
func (db *DB) between(ctx context.Context, now *snapshot, after, last Version) (all []*record.Record, err error) {
	for after < last {
		records, err := db.past(ctx, now, &wire.Past{At: after, Limit: uint32(last - after)})
		if err != nil {
			return nil, err
		}
		records = records[:min(len(records), int(last-after))]
		all, after = append(all, records...), after+Version(len(records))
	}
	return all, nil
}

// Revert commits the content of a retained version, within the given resident
// keys and all others. It writes only what differs.
//
// The owner's takes nothing after that version on trust, if some of it is
// damaged or a writer has been removed since: see [DB.repair].
func (db *DB) Revert(ctx context.Context, to Version, resident Range) error {
	return db.RevertComparing(ctx, to, resident, func(_, _ *Tx) error { return nil })
}

// A Comparison reads the version that a revert replaces, and the one that it brings back.
type Comparison func(latest, earlier *Tx) error

// RevertComparing is [DB.Revert], and calls compare before it writes. Only the last call
// counts. A repair goes ahead even if that fails, since the latest version may be damaged.
func (db *DB) RevertComparing(ctx context.Context, to Version, resident Range, compare Comparison) error {
	if err := db.sync(ctx); err != nil {
		return err
	}
	s := db.latest()
	if !db.mayRepair(s.snapshot) {
		return db.undo(ctx, to, resident, compare)
	}
	if s.head.Authority.Policy.WriteOnce || !s.head.Authority.RemovedSince(to) {
		if err := db.undo(ctx, to, resident, compare); !errors.Is(err, fault.Corrupt) {
			return err
		}
	}
	return db.repair(ctx, &to, nil, compare)
}

func (db *DB) undo(ctx context.Context, to Version, resident Range, compare Comparison) error {
	return db.ViewAt(ctx, to, func(old *Tx) error {
		return db.Bulk(ctx, func(tx *Tx) error {
			if err := compare(tx, old); err != nil {
				return err
			}
			if err := tx.Stream(ctx, func(yield func(Change, error) bool) {
				for d, err := range tx.ChangedSince(ctx, old, Range{From: residentRange.To}) {
					if !yield(Change{Key: d.Key, Value: d.Old, Delete: !d.Existed}, err) {
						return
					}
				}
			}); err != nil {
				return err
			}
			for _, e := range tx.snapshot.tail.within(resident) {
				tx.Delete(e.Key)
			}
			for _, e := range old.snapshot.tail.within(resident) {
				tx.Insert(e.Key, e.Value)
			}
			return tx.TidyShares(ctx)
		})
	})
}
