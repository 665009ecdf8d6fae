package collection

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/txn"
)

// entrySorter gathers changes to index entries in any order, in bounded memory.
type entrySorter struct {
	sorter *spill.Sorter
	record []byte
}

// What a record of an entrySorter says about its key.
const (
	opPut     byte = iota
	opRetract      // takes back an earlier put
	opStale        // deletes the key, unless it is put, earlier or later
)

func newEntrySorter() *entrySorter { return &entrySorter{sorter: spill.NewSorter(sortMemory)} }

func (s *entrySorter) close() { _ = s.sorter.Close() } // it only frees a temporary file

func (s *entrySorter) reset() {
	s.close()
	*s = *newEntrySorter()
}

func (s *entrySorter) put(key btree.Key, stored btree.Value) error {
	s.record = append(append(s.record[:0], opPut), stored...)
	return s.sorter.Add(key, s.record)
}

func (s *entrySorter) retract(key btree.Key, _ btree.Value) error {
	return s.sorter.Add(key, []byte{opRetract})
}

func (s *entrySorter) stale(key btree.Key, _ btree.Value) error {
	return s.sorter.Add(key, []byte{opStale})
}

// walk visits the outcome for each key. The bytes are valid only during the visit.
func (s *entrySorter) walk(visit func(btree.Entry) error) error {
	var e btree.Entry
	records := s.sorter.Sorted()
	for more := records.Next(); more; {
		e.Key, e.Value, e.Weight = append(e.Key[:0], records.Key()...), e.Value[:0], btree.Deleted
		for ; more && bytes.Equal(records.Key(), e.Key); more = records.Next() {
			switch record := records.Value(); record[0] {
			case opPut:
				e.Value, e.Weight = append(e.Value[:0], record[1:]...), btree.Added
			case opRetract:
				e.Value, e.Weight = e.Value[:0], btree.Deleted
			}
		}
		if err := visit(e); err != nil {
			return err
		}
	}
	return records.Err()
}

// distinct refuses two of the entries that break a unique index between them.
func (c *Collection) distinct(entries walk) walk {
	if !c.hasUnique() {
		return entries
	}
	return c.reportingDuplicates(entries, func(duplicate error) error { return duplicate })
}

// reportingDuplicates reports an [ErrDuplicate] for each entry that agrees with the one before it in a unique index.
func (c *Collection) reportingDuplicates(entries walk, report func(error) error) walk {
	return func(visit func(btree.Entry) error) error {
		var last uniqueKey
		return entries(func(e btree.Entry) error {
			if e.Weight == btree.Deleted {
				return visit(e)
			}
			u, err := c.unique(e.Key)
			if err != nil {
				return err
			}
			if u.prefix != nil && bytes.Equal(u.prefix, last.prefix) {
				if err := report(c.duplicate(u.index, last.key, u.key)); err != nil {
					return err
				}
			}
			last = u
			return visit(e)
		})
	}
}

func (c *Collection) hasUnique() bool {
	return slices.ContainsFunc(c.Indexes, func(ix *catalog.Index) bool { return ix.Unique })
}

// checkAllUnique is checkUnique for every entry of a walk.
func (c *Collection) checkAllUnique(ctx context.Context, entries walk) error {
	if !c.hasUnique() {
		return nil
	}
	var keys []uniqueKey
	err := entries(func(e btree.Entry) error {
		u, err := c.unique(e.Key)
		if u.prefix != nil && e.Weight != btree.Deleted {
			keys = append(keys, u)
		}
		if err == nil && len(keys) == keysPerRead {
			err, keys = c.checkUnique(ctx, keys), keys[:0]
		}
		return err
	})
	if err != nil {
		return err
	}
	return c.checkUnique(ctx, keys)
}

var errStopped = errors.New("the walk was stopped")

// stream writes the entries of a walk into the tree.
func stream(ctx context.Context, tx *txn.Tx, entries walk) error {
	return tx.Stream(ctx, func(yield func(txn.Change, error) bool) {
		err := entries(func(e btree.Entry) error {
			if !yield(txn.Change{Key: e.Key, Value: e.Value, Delete: e.Weight == btree.Deleted}, nil) {
				return errStopped
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopped) {
			yield(txn.Change{}, err)
		}
	})
}

// clearRange deletes every key in a range.
func clearRange(ctx context.Context, tx *txn.Tx, keys btree.Range) error {
	return stream(ctx, tx, func(visit func(btree.Entry) error) error {
		return eachEntry(ctx, tx, keys, func(e btree.Entry) error { return visit(btree.Entry{Key: e.Key, Weight: btree.Deleted}) })
	})
}

// exclusively is [txn.DB.Bulk], and tries again if the lease was lost. Then
// again is set, since what an earlier try derived may be out of date.
func exclusively(ctx context.Context, db *txn.DB, work func(tx *txn.Tx, again bool) error) (err error) {
	const tries = 3
	for try := range tries {
		if err = db.Bulk(ctx, func(tx *txn.Tx) error { return work(tx, try > 0) }); !errors.Is(err, txn.ErrConflict) {
			break
		}
	}
	return err
}
