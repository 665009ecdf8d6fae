package state

import (
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/wire"
)

// Ledger lists a log's live blocks in some shards. Like [Bury] it walks the
// ledger of all logs. It stops between shards, so that the reply names no block of another.
func (r *Reader) Ledger(req *wire.Ledger) *wire.LedgerReply {
	reply := &wire.LedgerReply{Next: placement.Shards}
	if req.From >= placement.Shards {
		return reply
	}
	first, shard, visited := req.From.Span().First, req.From, 0
	r.scan(key(rowBlock, first[:]), disk.After(key(rowBlock)), func(row, value []byte) bool {
		id := blocks.ID(row[len(key(rowBlock)):])
		if visited >= pruneBlocks && placement.ShardOf(id) != shard {
			reply.Next = shard + 1
			return false
		}
		shard, visited = placement.ShardOf(id), visited+1
		var entry ledgerEntry
		if r.decode(value, &entry) && entry.Log == req.Log && entry.Added != 0 && entry.Freed == 0 {
			reply.Live = append(reply.Live, id)
		}
		return true
	})
	return reply
}

// revive makes a freed block live again, as if it had been all along.
func (c *change) revive(log *Log, id blocks.ID, entry *ledgerEntry) {
	c.delete(append(versionKey(rowFreed, log.ID, entry.Freed), id[:]...))
	c.delete(key(rowHeld, log.ID[:], id[:]))
	if c.revived == nil {
		c.revived = map[blocks.ID]bool{}
	}
	entry.Freed, c.revived[id] = 0, true
}
