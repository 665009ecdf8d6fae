package state

import (
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// dropLog deletes all of a log but its blocks, which it leaves to [Bury].
func (c *change) dropLog(account *Account, id record.LogID) error {
	log, found := c.Log(id)
	if !found || !slices.Contains(account.Logs, id) {
		return fault.Denied.Errorf("only its owner may drop a database")
	}
	if log.Authority.Policy.WriteOnce {
		return fault.Denied.Errorf("the database is write-once, so nobody can drop it")
	}
	c.dropShares(log)
	account.Logs = slices.DeleteFunc(account.Logs, func(other record.LogID) bool { return other == id })
	for _, row := range []byte{rowLog, rowCheckpoint, rowDate, rowFreed, rowHeld, rowHash, rowManifest, rowPolicy, rowRecord, rowTag, rowUpload, rowUploaded, rowList} {
		prefix := key(row, id[:])
		disk.DeleteRange(c.writes, prefix, disk.After(prefix))
	}
	c.set(key(rowDropped, id[:]), blocks.ID{})
	return nil
}

// Dropped lists the logs that await [Bury].
func (r *Reader) Dropped() (ids []record.LogID) {
	r.under(key(rowDropped), func(id, _ []byte) bool {
		ids = append(ids, record.LogID(id))
		return true
	})
	return ids
}

// Bury discards a dropped log's blocks. The ledger is not kept by log, which
// would double it for this rare case, so Bury walks all of it, a part at a time.
type Bury struct{ Log record.LogID }

func (cmd *Bury) apply(c *change) error {
	var next blocks.ID
	if !c.row(key(rowDropped, cmd.Log[:]), &next) {
		return nil
	}
	visited := 0
	c.scan(key(rowBlock, next[:]), disk.After(key(rowBlock)), func(row, value []byte) bool {
		next = blocks.ID(row[len(key(rowBlock)):])
		if c.outcome.More = visited == pruneBlocks; c.outcome.More {
			return false
		}
		var entry ledgerEntry
		if visited++; c.decode(value, &entry) && entry.Log == cmd.Log {
			c.discard(&Log{}, next)
		}
		return true
	})
	c.countBlocks()
	if c.outcome.More {
		c.set(key(rowDropped, cmd.Log[:]), next)
		return nil
	}
	c.delete(key(rowDropped, cmd.Log[:]))
	c.eraseRecords(cmd.Log)
	return nil
}
