// Package depot keeps a node's blocks on its disk.
//
// Blocks lie end to end in pack files, and Pebble holds only where. So a block
// is written once, a rotten byte spoils one block and no index, and a deleted
// block can be wiped at a cost that follows its own size.
package depot

import (
	"cmp"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
)

// The rows, each behind disk.SpaceDepot. Numbers are big-endian.
const (
	rowBlock   = 'b' // id -> mark size
	rowExtent  = 'e' // mark -> id
	rowPack    = 'p' // the pack's first mark -> bytes written, bytes live
	rowSummary = 's' // -> next mark, blocks, bytes
	rowWipe    = 'w' // mark -> size: deleted, but still in its pack
)

// A Mark is a place in the packs: a pack's number, then an offset in it. A
// block that is stored later lies at a greater Mark.
type Mark uint64

// An Entry is a block with its id, which the caller has checked.
type Entry struct {
	ID    blocks.ID
	Block blocks.Block
}

// Entries hashes blocks.
func Entries(batch []blocks.Block) ([]Entry, error) {
	entries := make([]Entry, len(batch))
	for i, block := range batch {
		if len(block) == 0 || len(block) > blocks.MaxSize {
			return nil, fault.Invalid.Errorf("a block of %d bytes is outside the limits of 1 to %d", len(block), blocks.MaxSize)
		}
		entries[i] = Entry{block.ID(), block}
	}
	return entries, nil
}

// A Summary is the state of a depot.
type Summary struct {
	Next   Mark // above every block held
	Blocks int64
	Bytes  int64
}

type extent struct {
	at   Mark
	size int64
}

func (e extent) valid() bool { return e.at.valid() && e.size > 0 && e.size <= blocks.MaxSize }

// A Depot is safe for concurrent use.
type Depot struct {
	disk *disk.Disk

	reading sync.RWMutex // keeps bytes in place between a look-up and its read

	writing sync.Mutex        // held throughout each change
	census  *placement.Census // nil until asked for
	untidy  bool              // whether there may be bytes to wipe

	storing, trying disk.Watchdog

	mu      sync.Mutex // taken, besides writing, to change summary
	summary Summary
	failure error // of the last write to a pack
}

// Open opens the depot in a folder, and finishes what a crash cut short.
func Open(folder *disk.Disk) (*Depot, error) {
	d := &Depot{disk: folder, untidy: true}
	var next int64
	found, err := d.load(key(rowSummary), &next, &d.summary.Blocks, &d.summary.Bytes)
	if err != nil {
		return nil, err
	}
	if d.summary.Next = Mark(next); !d.summary.Next.valid() {
		return nil, d.damaged()
	}
	if folder.Failure() != nil {
		return d, nil
	}
	if !found {
		return d, d.create()
	}
	// A disk that takes no writes can still be read, and the next change tidies again.
	if err := d.tidy(); errors.Is(err, fault.Corrupt) {
		return nil, err
	}
	return d, nil
}

// Summary returns the depot's present state.
func (d *Depot) Summary() Summary {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.summary
}

// Get returns blocks in the order of ids, with nil for those not held. It
// does not check their hashes.
func (d *Depot) Get(ids []blocks.ID) ([]blocks.Block, error) {
	d.reading.RLock()
	defer d.reading.RUnlock()
	packs := packReader{depot: d}
	defer packs.close()
	found := make([]blocks.Block, len(ids))
	for i, id := range ids {
		where, held, err := d.locate(id)
		if held {
			found[i], err = packs.read(where)
		}
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// Size returns a block's length, or 0 if it is not held.
func (d *Depot) Size(id blocks.ID) (int, error) {
	where, _, err := d.locate(id)
	return int(where.size), err
}

// Put stores blocks durably. One that is held already is written afresh,
// which mends it and shields it from a [Depot.Drop] that was decided before.
func (d *Depot) Put(entries []Entry) error {
	size := 0
	for _, e := range entries {
		size += len(e.Block)
	}
	if err := d.Room(size); err != nil {
		return err
	}
	d.writing.Lock()
	defer d.writing.Unlock()
	if err := d.put(entries); err != nil {
		return err
	}
	return d.tidy()
}

// Room fails if the disk is too full for size bytes of blocks. Blocks stop well
// short of the reserve, so that deletions can still be committed.
func (d *Depot) Room(size int) error {
	return cmp.Or(d.disk.Room(disk.BlocksDir, max(size, disk.Reserve)), d.disk.Room(disk.StateDir, 0))
}

// Drop deletes those of the blocks that were stored before a mark, and wipes
// their bytes from the disk.
func (d *Depot) Drop(ids []blocks.ID, before Mark) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	c := d.change()
	for _, id := range ids {
		if err := c.remove(id, before); err != nil {
			return err
		}
	}
	if err := c.commit(); err != nil {
		return err
	}
	return d.tidy()
}

// List returns the first ids of a span, up to limit.
func (d *Depot) List(span placement.Span, limit int) ([]blocks.ID, error) {
	var ids []blocks.ID
	start, end := span.Keys(key(rowBlock))
	err := d.scan(start, end, func(id, _ []byte) bool {
		ids = append(ids, blocks.ID(id))
		return len(ids) < limit
	})
	return ids, err
}

// Census sums up each shard. The first call reads the whole index.
func (d *Depot) Census() (*placement.Census, error) {
	d.writing.Lock()
	defer d.writing.Unlock()
	if d.census == nil {
		census := new(placement.Census)
		err := d.scan(key(rowBlock), key(rowBlock+1), func(id, _ []byte) bool {
			census.Add(blocks.ID(id))
			return true
		})
		if err != nil {
			return nil, err
		}
		d.census = census
	}
	return d.census.Clone(), nil
}

func (d *Depot) locate(id blocks.ID) (where extent, held bool, err error) {
	var at int64
	held, err = d.load(blockKey(id), &at, &where.size)
	where.at = Mark(at)
	if held && !where.valid() {
		return extent{}, false, d.damaged()
	}
	return where, held, err
}

// load reads a row of numbers.
func (d *Depot) load(key []byte, fields ...*int64) (bool, error) {
	row, found, err := d.disk.Get(key)
	if !found {
		return false, err
	}
	if len(row) != 8*len(fields) {
		return false, d.damaged()
	}
	for i, field := range fields {
		*field = int64(binary.BigEndian.Uint64(row[8*i:]))
	}
	return true, nil
}

// scan visits rows of one kind that are well formed, and gives their keys without the kind.
func (d *Depot) scan(start, end []byte, visit func(name, value []byte) bool) error {
	sound := true
	err := disk.Scan(d.disk.DB, start, end, func(key, value []byte) bool {
		sound = wellFormed(key[1], key[2:], value)
		return sound && visit(key[2:], value)
	})
	if !sound {
		return d.damaged()
	}
	return d.disk.Explain(err)
}

func wellFormed(row byte, name, value []byte) bool {
	switch row {
	case rowExtent:
		return len(name) == 8 && markOf(name).valid() && len(value) == len(blocks.ID{})
	case rowWipe:
		return len(name) == 8 && len(value) == 8 && wipeOf(name, value).valid()
	case rowPack:
		return len(name) == 8 && len(value) == 16
	default:
		return len(name) == len(blocks.ID{})
	}
}

func markOf(name []byte) Mark { return Mark(binary.BigEndian.Uint64(name)) }

func wipeOf(name, size []byte) extent {
	return extent{markOf(name), int64(binary.BigEndian.Uint64(size))}
}

func (d *Depot) damaged() error {
	return d.disk.NoteDamage(errors.New("a row of the index of blocks is malformed"))
}

func store(batch *pebble.Batch, key []byte, fields ...int64) {
	row := make([]byte, 0, 8*len(fields))
	for _, field := range fields {
		row = binary.BigEndian.AppendUint64(row, uint64(field))
	}
	disk.Set(batch, key, row)
}

func key(row byte) []byte             { return append(make([]byte, 0, 34), disk.SpaceDepot, row) }
func blockKey(id blocks.ID) []byte    { return append(key(rowBlock), id[:]...) }
func markKey(row byte, m Mark) []byte { return binary.BigEndian.AppendUint64(key(row), uint64(m)) }

// A change is a set of index updates, made under Depot.writing.
type change struct {
	depot          *Depot
	batch          *pebble.Batch
	summary        Summary
	packs          map[Mark]*packUse
	seen           map[blocks.ID]bool
	added, removed []blocks.ID
	extents        []extent // of those added
}

type packUse struct{ written, live int64 }

func (d *Depot) change() *change {
	return &change{depot: d, batch: d.disk.DB.NewBatch(), summary: d.summary, packs: map[Mark]*packUse{}, seen: map[blocks.ID]bool{}}
}

func (c *change) pack(at Mark) (*packUse, error) {
	use := c.packs[at.pack()]
	if use != nil {
		return use, nil
	}
	use = new(packUse)
	c.packs[at.pack()] = use
	_, err := c.depot.load(markKey(rowPack, at.pack()), &use.written, &use.live)
	return use, err
}

func (c *change) remove(id blocks.ID, before Mark) error {
	if c.seen[id] {
		return nil
	}
	c.seen[id] = true
	where, held, err := c.depot.locate(id)
	if !held || where.at >= before {
		return err
	}
	use, err := c.pack(where.at)
	use.live -= where.size
	c.summary.Blocks--
	c.summary.Bytes -= where.size
	c.removed = append(c.removed, id)
	disk.Delete(c.batch, blockKey(id))
	disk.Delete(c.batch, markKey(rowExtent, where.at))
	store(c.batch, markKey(rowWipe, where.at), where.size)
	return err
}

// add gives a block the next place, instead of any that it had.
func (c *change) add(e Entry) error {
	at, size := c.summary.Next, int64(len(e.Block))
	removeErr := c.remove(e.ID, at)
	use, err := c.pack(at)
	use.written += size
	use.live += size
	c.summary.Next += Mark(size)
	c.summary.Blocks++
	c.summary.Bytes += size
	c.added = append(c.added, e.ID)
	c.extents = append(c.extents, extent{at, size})
	store(c.batch, blockKey(e.ID), int64(at), size)
	disk.Set(c.batch, markKey(rowExtent, at), e.ID[:])
	return errors.Join(removeErr, err)
}

func (c *change) commit() error {
	d := c.depot
	if c.batch.Empty() {
		return c.batch.Close()
	}
	for pack, use := range c.packs {
		store(c.batch, markKey(rowPack, pack), use.written, use.live)
	}
	store(c.batch, key(rowSummary), int64(c.summary.Next), c.summary.Blocks, c.summary.Bytes)
	if err := d.storing.Watch(func() error { return d.disk.Commit(c.batch, pebble.Sync) }); err != nil {
		return err
	}
	d.mu.Lock()
	d.summary = c.summary
	d.mu.Unlock()
	d.untidy = d.untidy || len(c.removed) > 0
	d.census.Update(c.added, c.removed)
	return nil
}
