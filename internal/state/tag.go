package state

import (
	"cmp"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

const maxTagName = 1 << 10

// A hold keeps one snapshot when the log is pruned past it.
type hold struct {
	wire.Tag
	First record.Version // the start of its tail
	Bytes int64          // of the records from there to the snapshot
}

// holds are in the order of their versions.
type holds []hold

func (r *Reader) holds(log *Log) (all holds) {
	r.under(key(rowTag, log.ID[:]), func(_, value []byte) bool {
		var h hold
		if r.decode(value, &h) {
			all = append(all, h)
		}
		return true
	})
	slices.SortStableFunc(all, func(a, b hold) int { return cmp.Compare(a.Version, b.Version) })
	return all
}

// need reports whether a held snapshot lies in a block's life.
func (hs holds) need(added, freed record.Version) bool {
	return slices.ContainsFunc(hs, func(h hold) bool { return added <= h.Version && h.Version < freed })
}

// Tags lists a log's tags.
func (r *Reader) Tags(log *Log) (tags []wire.Tag) {
	for _, h := range r.holds(log) {
		tags = append(tags, h.Tag)
	}
	return tags
}

// Held reports whether a tag keeps the snapshot at a version.
func (r *Reader) Held(log *Log, v record.Version) bool { return r.holds(log).need(v, v+1) }

// forget deletes the records from one version up to another, but for those
// that held snapshots need.
func (c *change) forget(log *Log, from, to record.Version, kept holds) {
	erase := func(end record.Version) {
		if end = min(end, to); from < end {
			disk.DeleteRange(c.writes, versionKey(rowRecord, log.ID, from), versionKey(rowRecord, log.ID, end))
			disk.DeleteRange(c.writes, versionKey(rowCheckpoint, log.ID, from), versionKey(rowCheckpoint, log.ID, end))
		}
	}
	for _, h := range kept {
		erase(h.First)
		from = max(from, h.Version+1)
	}
	erase(to)
}

// SetTag adds or removes a tag, as [wire.SetTag] describes.
type SetTag struct {
	Log    record.LogID
	Tag    wire.Tag
	Remove bool
}

func (cmd *SetTag) apply(c *change) error {
	log, found := c.Log(cmd.Log)
	if !found {
		return errNoLog
	}
	if log.Authority.Format >= record.Format2 {
		return fault.Denied.Errorf("the database has a newer format, whose tags need a newer zdb")
	}
	if err := c.changeTag(log, wire.TagChange{Tag: cmd.Tag, Remove: cmd.Remove}); err != nil {
		return err
	}
	c.save(log)
	c.trial.claim(upkeep)
	return nil
}

func (c *change) changeTag(log *Log, tag wire.TagChange) error {
	all := c.holds(log)
	i := slices.IndexFunc(all, func(h hold) bool { return h.ID == tag.Tag.ID })
	switch {
	case (i >= 0) != tag.Remove:
		return nil // a repeat
	case tag.Remove:
		gone := all[i]
		c.release(log, gone, slices.Delete(all, i, i+1))
		return nil
	case len(all) >= wire.MaxTags || len(tag.Tag.Name) > maxTagName:
		return wire.ErrTooManyTags
	}
	c.trial.add(int64(len(tag.Tag.Name)))
	return c.hold(log, tag.Tag)
}

func (c *change) hold(log *Log, tag wire.Tag) error {
	if err := c.Retains(log, tag.Version); err != nil {
		return err
	}
	h := hold{Tag: tag, First: c.treesAt(log, tag.Version).Base + 1}
	last := c.record(log, tag.Version)
	h.Bytes = last.Offset + int64(len(last.Encoded)) - c.record(log, h.First).Offset
	c.set(key(rowTag, log.ID[:], tag.ID[:]), h)
	log.Tagged += h.Bytes
	return nil
}

// release hands what only this hold kept back to pruning.
func (c *change) release(log *Log, gone hold, others holds) {
	c.delete(key(rowTag, log.ID[:], gone.ID[:]))
	log.Tagged -= gone.Bytes
	c.forget(log, gone.First, min(gone.Version+1, log.First), others)
	c.releaseBlocks(log, others)
}

func (c *change) releaseBlocks(log *Log, others holds) {
	c.under(key(rowHeld, log.ID[:]), func(id, _ []byte) bool {
		if entry, _ := c.block(blocks.ID(id)); !others.need(entry.Added, entry.Freed) && !c.revived[blocks.ID(id)] {
			c.delete(key(rowHeld, log.ID[:], id))
			c.set(append(versionKey(rowFreed, log.ID, entry.Freed), id...), entry.Added)
		}
		return true
	})
}
