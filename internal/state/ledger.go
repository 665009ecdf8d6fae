package state

import (
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A ledgerEntry is the life of a block, which belongs to one log for good. The
// snapshots from Added up to, but not including, Freed need it.
type ledgerEntry struct {
	_      struct{} `cbor:",toarray"`
	Log    record.LogID
	Size   int
	Upload *wire.UploadID // until a record claims the block
	Added  record.Version
	Freed  record.Version
}

func (r *Reader) block(id blocks.ID) (entry ledgerEntry, found bool) {
	found = r.row(key(rowBlock, id[:]), &entry)
	return entry, found
}

// HasBlock reports whether a block is in the ledger, and so must be kept.
func (r *Reader) HasBlock(id blocks.ID) bool {
	_, found := r.raw(key(rowBlock, id[:]))
	return found
}

// Blocks visits the ledger's blocks within a span, in order.
func (r *Reader) Blocks(span placement.Span, visit func(blocks.ID) bool) {
	start, end := span.Keys(key(rowBlock))
	r.scan(start, end, func(key, _ []byte) bool { return visit(blocks.ID(key[2:])) })
}

// BlockCount returns the number of blocks in the ledger.
func (r *Reader) BlockCount() (count int64) {
	r.row(key(rowBlockCount), &count)
	return count
}

// discard takes a block out of the ledger.
func (c *change) discard(log *Log, id blocks.ID) {
	var entry ledgerEntry
	c.need(key(rowBlock, id[:]), &entry)
	c.delete(key(rowBlock, id[:]))
	log.BlockBytes -= int64(entry.Size)
	c.outcome.Garbage = append(c.outcome.Garbage, id)
}

// countBlocks is called once by each command that may change the ledger's size.
func (c *change) countBlocks() {
	if growth := len(c.entered) - len(c.outcome.Garbage); growth != 0 {
		c.set(key(rowBlockCount), c.BlockCount()+int64(growth))
	}
}

// A Stored is a block that is durable on its holders.
type Stored struct {
	_    struct{} `cbor:",toarray"`
	ID   blocks.ID
	Size int
}

// Upload starts or renews an upload, and enters its blocks and lists.
type Upload struct {
	Log    record.LogID
	Upload wire.UploadID
	Blocks []Stored
	Lists  []record.Chunk
	Upkeep bool
}

func (cmd *Upload) apply(c *change) error {
	log, found := c.Log(cmd.Log)
	if !found {
		return errNoLog
	}
	before := log.BlockBytes
	if err := c.openUpload(log, cmd.Upload); err != nil {
		return err
	}
	seen := make(map[blocks.ID]bool, len(cmd.Blocks))
	for _, block := range cmd.Blocks {
		entry, known := c.block(block.ID)
		switch {
		case seen[block.ID]:
			continue
		case !known:
			c.entered = append(c.entered, block.ID)
			log.BlockBytes += int64(block.Size)
		case entry.Log != log.ID:
			return fault.Denied.Errorf("the block %s belongs to another database", block.ID)
		case entry.Upload == nil:
			continue // a late repeat of a request whose blocks were claimed since
		default:
			c.delete(key(rowUploaded, log.ID[:], entry.Upload[:], block.ID[:]))
		}
		seen[block.ID] = true
		c.set(key(rowBlock, block.ID[:]), ledgerEntry{Log: log.ID, Size: block.Size, Upload: &cmd.Upload})
		disk.Set(c.writes, key(rowUploaded, log.ID[:], cmd.Upload[:], block.ID[:]), nil)
	}
	if err := c.keepLists(log, cmd); err != nil {
		return err
	}
	if adding := log.BlockBytes - before; adding > 0 {
		if err := c.CheckQuota(log, adding, cmd.Upkeep); err != nil {
			return err
		}
	}
	c.countBlocks()
	c.save(log)
	return c.tryUpload(log, cmd)
}

// MaxUploads is how many uploads a log may have open. An empty one costs no quota.
const MaxUploads = 256

// openUpload starts or renews an upload.
func (c *change) openUpload(log *Log, upload wire.UploadID) error {
	row, open := key(rowUpload, log.ID[:], upload[:]), 0
	if _, renewed := c.raw(row); !renewed {
		c.under(key(rowUpload, log.ID[:]), func(_, _ []byte) bool {
			open++
			return true
		})
	}
	if open >= MaxUploads {
		return fault.Failed.Errorf("the database is at its limit of %d unfinished uploads: those of dead clients lapse within %v", MaxUploads, wire.UploadLease)
	}
	c.set(row, c.now)
	return nil
}

// keepLists stores an upload's lists, which count as its blocks do until it ends.
func (c *change) keepLists(log *Log, cmd *Upload) error {
	seen := map[record.ChunkHash]bool{}
	for _, chunk := range cmd.Lists {
		if _, err := chunk.IDs(); err != nil {
			return err
		}
		hash := chunk.Hash()
		row := key(rowList, log.ID[:], cmd.Upload[:], hash[:])
		if _, kept := c.raw(row); !kept && !seen[hash] {
			seen[hash] = true
			log.BlockBytes += int64(len(chunk))
			disk.Set(c.writes, row, chunk)
		}
	}
	return nil
}

// Abandon ends an upload and drops its blocks.
type Abandon struct {
	Log    record.LogID
	Upload wire.UploadID
	Lapsed bool // only if its lease has run out
}

func (cmd *Abandon) apply(c *change) error {
	log, found := c.Log(cmd.Log)
	var renewed int64
	if !found || !c.row(key(rowUpload, log.ID[:], cmd.Upload[:]), &renewed) || (cmd.Lapsed && !lapsed(renewed, c.now)) {
		return nil
	}
	c.endUpload(log, cmd.Upload, nil)
	c.save(log)
	return nil
}

func lapsed(renewed, now int64) bool { return now-renewed >= int64(wire.UploadLease) }

// StaleUploads returns the commands that end the uploads whose leases ran out,
// and those that renew the uploads which a wrong clock dated in the future, so
// that these lapse in their turn.
func (r *Reader) StaleUploads(now clock.Reading) (lapses []*Abandon, renewals []*Upload) {
	r.under(key(rowUpload), func(name, value []byte) bool {
		log := record.LogID(name)
		upload := wire.UploadID(name[len(log):])
		var renewed int64
		switch {
		case !r.decode(value, &renewed):
		case lapsed(renewed, now.Earliest.UnixNano()):
			lapses = append(lapses, &Abandon{Log: log, Upload: upload, Lapsed: true})
		case inFuture(renewed, now.Latest.UnixNano()):
			renewals = append(renewals, &Upload{Log: log, Upload: upload})
		}
		return true
	})
	return lapses, renewals
}

func (c *change) endUpload(log *Log, upload wire.UploadID, claimed map[blocks.ID]bool) {
	if _, open := c.raw(key(rowUpload, log.ID[:], upload[:])); !open {
		return
	}
	c.under(key(rowUploaded, log.ID[:], upload[:]), func(id, _ []byte) bool {
		if !claimed[blocks.ID(id)] {
			c.discard(log, blocks.ID(id))
		}
		return true
	})
	c.under(key(rowList, log.ID[:], upload[:]), func(_, chunk []byte) bool {
		log.BlockBytes -= int64(len(chunk))
		return true
	})
	c.countBlocks()
	for _, row := range []byte{rowUpload, rowUploaded, rowList} {
		prefix := key(row, log.ID[:], upload[:])
		disk.DeleteRange(c.writes, prefix, disk.After(prefix))
	}
}

// settle enters what a record with trees adds and frees, and ends its upload.
func (c *change) settle(log *Log, r *record.Record, cmd *Append, live *record.Tally) error {
	sent := make(map[record.ChunkHash]record.Chunk, len(cmd.Lists))
	for _, chunk := range cmd.Lists {
		sent[chunk.Hash()] = chunk
	}
	listed := map[blocks.ID]bool{}
	each := func(hashes []record.ChunkHash, update func(blocks.ID, *ledgerEntry) error) error {
		for _, hash := range hashes {
			chunk, found := sent[hash]
			if !found {
				if chunk, found = c.raw(key(rowList, log.ID[:], cmd.Upload[:], hash[:])); !found {
					return fault.Invalid.Errorf("record %d names a block list that was not sent, or whose upload has expired", r.Version)
				}
			}
			ids, err := chunk.IDs()
			if err != nil {
				return err
			}
			for _, id := range ids {
				entry, known := c.block(id)
				if known && entry.Log != log.ID {
					return fault.Denied.Errorf("the block %s belongs to another database", id)
				}
				if listed[id] {
					return fault.Invalid.Errorf("record %d lists the block %s twice", r.Version, id)
				}
				if err := update(id, &entry); err != nil {
					return err
				}
				listed[id] = true
				c.set(key(rowBlock, id[:]), entry)
			}
		}
		return nil
	}

	err := each(r.Added, func(id blocks.ID, entry *ledgerEntry) error {
		switch {
		case entry.Upload != nil && *entry.Upload == cmd.Upload:
			entry.Upload, entry.Added = nil, r.Version
		case entry.Freed != 0 && r.Kind == record.KindBulk && r.Writer == 0 && !log.Authority.Policy.Oblivious:
			c.revive(log, id, entry)
		default:
			return fault.Invalid.Errorf("record %d adds the block %s, which was not uploaded for it or has expired", r.Version, id)
		}
		live.Add(id)
		return nil
	})
	if err != nil {
		return err
	}
	err = each(r.Freed, func(id blocks.ID, entry *ledgerEntry) error {
		if entry.Added == 0 || entry.Freed != 0 {
			return fault.Invalid.Errorf("record %d frees the block %s, which is not live", r.Version, id)
		}
		c.set(append(versionKey(rowFreed, log.ID, entry.free(log, r.Version)), id[:]...), entry.Added)
		live.Remove(id)
		return nil
	})
	if err != nil {
		return err
	}
	c.endUpload(log, cmd.Upload, listed)
	return nil
}
