package state

import (
	"sort"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/record"
)

// pruneBlocks bounds the work of one Prune, so that others get their turn.
const pruneBlocks = 16384

// Prune drops the history that retention no longer asks for.
type Prune struct {
	Log   record.LogID
	Keep  record.Version // readers hold the snapshots from here on
	Erase bool           // rewrite the files that held the records, without delay

	// Date asks for the log's dates to be brought into line with the command's time.
	Date bool `cbor:",omitempty"`
	// overdue says that the history before Keep has expired, whatever its stamps say.
	overdue bool
}

func (cmd *Prune) apply(c *change) error {
	log, found := c.Log(cmd.Log)
	if !found {
		return errNoLog
	}
	log.Floor = c.floor(log, cmd.Keep, c.now)
	c.forgetDates(log, log.Floor)
	if cmd.Date {
		c.redate(log)
	}
	trees, kept, visited := c.treesAt(log, log.Floor), c.holds(log), 0
	linked := c.snapshotHolds(log)
	if first := trees.Base + 1; first > log.First {
		c.forget(log, log.First, first, kept)
		log.First, log.Pruned = first, c.record(log, first).Offset
		c.forgetManifests(log)
	}
	c.garbage(log, log.Floor, func(freed []byte, id blocks.ID) bool {
		if c.outcome.More = visited == pruneBlocks; c.outcome.More {
			return false
		}
		visited++
		if entry, _ := c.block(id); kept.need(entry.Added, entry.Freed) || linked.need(entry.Added, entry.Freed) {
			disk.Set(c.writes, key(rowHeld, log.ID[:], id[:]), nil)
		} else {
			c.discard(log, id)
		}
		c.delete(freed)
		return true
	})
	if cmd.Erase && !c.outcome.More {
		c.erase(Span{versionKey(rowRecord, log.ID, 0), versionKey(rowRecord, log.ID, log.First)})
	}
	c.countBlocks()
	c.save(log)
	return nil
}

// floor returns the oldest snapshot that must stay: the one that was the head
// when the time of retention began, or keep if that is older.
func (r *Reader) floor(log *Log, keep record.Version, now int64) record.Version {
	if log.Authority.Policy.WriteOnce {
		return log.Floor
	}
	keep = min(max(keep, log.Floor), log.Head)
	retention := int64(log.Authority.Policy.Retention)
	if retention == 0 {
		return keep
	}
	retained := func(i int) bool { return now-r.record(log, log.Floor+1+record.Version(i)).Time < retention }
	if keep == log.Floor || retained(0) {
		return log.Floor
	}
	return log.Floor + record.Version(sort.Search(int(keep-log.Floor), retained))
}

// Frees reports whether raising a log's floor would free any space.
func (r *Reader) Frees(log *Log, floor record.Version) bool {
	frees := r.treesAt(log, floor).Base >= log.First
	r.garbage(log, floor, func([]byte, blocks.ID) bool {
		frees = true
		return false
	})
	return frees
}

// garbage visits the blocks that no snapshot from floor on needs.
func (r *Reader) garbage(log *Log, floor record.Version, visit func(key []byte, id blocks.ID) bool) {
	start := versionKey(rowFreed, log.ID, 0)
	r.scan(start, versionKey(rowFreed, log.ID, min(floor, r.liveFloor(log))+1), func(key, _ []byte) bool {
		return visit(key, blocks.ID(key[len(start):]))
	})
}
