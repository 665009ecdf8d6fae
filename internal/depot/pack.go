package depot

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
)

const (
	packSize = 4 << 20 // a pack takes no more blocks once it is this long
	packSpan = Mark(1) << 32
)

// pack returns the first mark of m's pack.
func (m Mark) pack() Mark    { return m &^ (packSpan - 1) }
func (m Mark) offset() int64 { return int64(m - m.pack()) }

// valid reports whether a block can start at m, in a pack that is not the last there can be.
func (m Mark) valid() bool { return m.offset() < packSize && m < 1<<63 }

func packName(at Mark) string { return fmt.Sprintf("%08d.pack", at/packSpan) }

func (d *Depot) packPath(at Mark) string { return d.disk.Path(disk.BlocksDir, packName(at)) }

// packLength returns the length of a pack's file, or 0 if there is none.
func (d *Depot) packLength(at Mark) (int64, error) {
	info, err := d.disk.FS.Stat(d.packPath(at))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, d.disk.Explain(err)
	}
	return info.Size(), nil
}

// closePack makes sure that no more blocks go into a pack.
func (d *Depot) closePack(pack Mark) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.summary.Next = max(d.summary.Next, pack+packSpan)
}

// put syncs the bytes before the index names them. What a crash leaves beyond
// Summary.Next is overwritten by the next put.
func (d *Depot) put(entries []Entry) error {
	if err := d.disk.Failure(); err != nil {
		return err
	}
	// Writing past the end of a pack that was lost or cut would hide the loss behind zeros.
	if length, err := d.packLength(d.summary.Next); err != nil || length < d.summary.Next.offset() {
		d.closePack(d.summary.Next.pack())
	}
	for len(entries) > 0 {
		c := d.change()
		start := c.summary.Next
		size := 0
		for _, e := range entries {
			size += len(e.Block)
		}
		content := make([]byte, 0, min(size, packSize))
		for ; len(entries) > 0 && c.summary.Next.offset() < packSize; entries = entries[1:] {
			if e := entries[0]; !c.seen[e.ID] {
				if err := c.add(e); err != nil {
					return err
				}
				content = append(content, e.Block...)
			}
		}
		if c.summary.Next.offset() >= packSize {
			c.summary.Next = start.pack() + packSpan
		}
		err := d.storing.Watch(func() error { return d.write(start, content) })
		if d.noteWrite(err) != nil {
			return err
		}
		if err := c.commit(); err != nil {
			return err
		}
		d.extendList(start.pack(), c.extents)
	}
	return nil
}

func (d *Depot) write(at Mark, content []byte) error {
	dir := d.disk.Path(disk.BlocksDir)
	if at.offset() == 0 {
		if err := d.disk.MakeDir(dir); err != nil {
			return err
		}
	}
	err := d.edit(at, func(file vfs.File) error {
		_, err := file.WriteAt(content, at.offset())
		return err
	})
	if err == nil && at.offset() == 0 {
		return d.disk.SyncDir(dir)
	}
	return err
}

func (d *Depot) edit(pack Mark, write func(vfs.File) error) error {
	file, err := d.disk.FS.OpenReadWrite(d.packPath(pack), vfs.WriteCategoryUnspecified)
	if err != nil {
		return d.disk.Explain(err)
	}
	if err = write(file); err == nil {
		err = file.SyncData()
	}
	return d.disk.Explain(errors.Join(err, file.Close()))
}

// tidy gets deleted blocks off the disk. It rewrites a pack that is a fifth
// empty, and overwrites them with zeros in any other.
func (d *Depot) tidy() error {
	for d.untidy {
		// After a failure the index may show a deletion that is not durable.
		if err := d.disk.Failure(); err != nil {
			return err
		}
		dead, err := d.nextWipes()
		if err != nil {
			return err
		}
		if len(dead) == 0 {
			d.untidy = false
		} else if err := d.tidyPack(dead[0].at.pack(), dead); err != nil {
			return err
		}
	}
	return nil
}

// nextWipes returns the deleted blocks of the first pack that has any.
func (d *Depot) nextWipes() (dead []extent, err error) {
	err = d.scan(key(rowWipe), key(rowWipe+1), func(at, size []byte) bool {
		if len(dead) > 0 && markOf(at).pack() != dead[0].at.pack() {
			return false
		}
		dead = append(dead, wipeOf(at, size))
		return true
	})
	return dead, err
}

func (d *Depot) tidyPack(pack Mark, dead []extent) error {
	var use packUse
	if _, err := d.load(markKey(rowPack, pack), &use.written, &use.live); err != nil {
		return err
	}
	length, err := d.packLength(pack)
	if err != nil {
		return err
	}
	// A pack that is cut short stays until its blocks are mended, so that the loss shows.
	sparse := use.live*5 <= use.written*4 && length >= use.written
	rewrite := use.live == 0 || (sparse && d.disk.Room(disk.BlocksDir, int(use.live)) == nil)
	batch := d.disk.DB.NewBatch()
	if rewrite {
		err = d.retire(pack)
		disk.Delete(batch, markKey(rowPack, pack))
		store(batch, key(rowSummary), int64(d.summary.Next), d.summary.Blocks, d.summary.Bytes)
	} else {
		err = d.wipe(pack, length, dead)
	}
	if err != nil {
		return err
	}
	disk.DeleteRange(batch, markKey(rowWipe, pack), markKey(rowWipe, pack+packSpan))
	return d.disk.Commit(batch, pebble.NoSync) // if this is lost, the work is done again
}

// wipe keeps within the length that the pack's file has.
func (d *Depot) wipe(pack Mark, length int64, dead []extent) error {
	if length == 0 {
		return nil
	}
	d.awaitReaders()
	return d.edit(pack, func(file vfs.File) error {
		for _, where := range dead {
			if size := min(where.size, length-where.at.offset()); size > 0 {
				if _, err := file.WriteAt(make([]byte, size), where.at.offset()); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// retire moves a pack's live blocks to a later one, and removes it.
func (d *Depot) retire(pack Mark) error {
	d.closePack(pack)
	live, err := d.packed(pack)
	if err == nil {
		err = d.put(live)
	}
	if err != nil {
		return err
	}
	d.awaitReaders()
	return d.removePack(pack)
}

func (d *Depot) removePack(pack Mark) error {
	dir := d.disk.Path(disk.BlocksDir)
	return cmp.Or(
		d.disk.MakeDir(dir),
		d.disk.Remove(disk.BlocksDir, packName(pack)),
		d.disk.Remove(disk.BlocksDir, listName(pack)),
		d.disk.SyncDir(dir))
}

// awaitReaders lets the reads end that may have seen an older index.
func (d *Depot) awaitReaders() {
	d.reading.Lock()
	defer d.reading.Unlock()
}

// Walk returns the blocks of the first pack that has any at or after from, and
// where to go on. It returns none at the end, and does not check hashes.
func (d *Depot) Walk(from Mark) (entries []Entry, next Mark, err error) {
	next = from
	err = d.scan(markKey(rowExtent, from), key(rowExtent+1), func(at, _ []byte) bool {
		next = markOf(at).pack() + packSpan
		return false
	})
	if err != nil || next == from {
		return nil, next, err
	}
	entries, err = d.packed(next - packSpan)
	return entries, next, err
}

func (d *Depot) packed(pack Mark) ([]Entry, error) {
	ids, _, err := d.contents(pack)
	if err != nil {
		return nil, err
	}
	found, err := d.Get(ids)
	var entries []Entry
	for i, block := range found {
		if block != nil {
			entries = append(entries, Entry{ids[i], block})
		}
	}
	return entries, err
}

// contents returns the blocks that the index has in a pack, and where they lie.
func (d *Depot) contents(pack Mark) (ids []blocks.ID, extents []extent, err error) {
	var named []blocks.ID
	err = d.scan(markKey(rowExtent, pack), markKey(rowExtent, pack+packSpan), func(_, id []byte) bool {
		named = append(named, blocks.ID(id))
		return true
	})
	if err != nil {
		return nil, nil, err
	}
	for _, id := range named {
		where, held, err := d.locate(id)
		if err != nil {
			return nil, nil, err
		}
		if held && where.at.pack() == pack { // It may have moved meanwhile.
			ids = append(ids, id)
			extents = append(extents, where)
		}
	}
	return ids, extents, nil
}

// A packReader keeps the last pack open, since neighbours are read together.
type packReader struct {
	depot *Depot
	pack  Mark
	file  vfs.File
}

// read gives zeros for what is cut off or gone: to callers that is one more
// rotten block, which spoils no others.
func (r *packReader) read(where extent) (blocks.Block, error) {
	block := make(blocks.Block, where.size)
	if r.file == nil || r.pack != where.at.pack() {
		r.close()
		file, err := r.depot.disk.FS.Open(r.depot.packPath(where.at))
		if errors.Is(err, fs.ErrNotExist) {
			return block, nil
		} else if err != nil {
			return nil, r.depot.disk.Explain(err)
		}
		r.file, r.pack = file, where.at.pack()
	}
	if _, err := r.file.ReadAt(block, where.at.offset()); err != nil && !errors.Is(err, io.EOF) {
		return nil, r.depot.disk.Explain(err)
	}
	return block, nil
}

func (r *packReader) close() {
	if r.file != nil {
		_ = r.file.Close() // it was only read
		r.file = nil
	}
}
