package state

import "github.com/zdb/zdb/internal/record"

// replaceBuckets enters the lists of an oblivious store's record. The trees
// stay, so the blocks count towards the last checkpoint.
func (c *change) replaceBuckets(log *Log, r *record.Record, cmd *Append) error {
	trees := c.treesAt(log, log.Head)
	if err := c.settle(log, r, cmd, &trees.Live); err != nil {
		return err
	}
	c.set(versionKey(rowCheckpoint, log.ID, trees.Version), trees)
	return nil
}

// free ends a block's life, and returns the floor from which it is garbage. An
// oblivious database keeps its history inside its latest buckets, so no
// snapshot needs an earlier one.
func (e *ledgerEntry) free(log *Log, at record.Version) record.Version {
	if log.Authority.Policy.Oblivious {
		e.Freed = e.Added
		return 0
	}
	e.Freed = at
	return at
}
