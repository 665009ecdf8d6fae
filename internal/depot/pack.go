package depot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
)

const (
	packDir  = "blocks"
	packSize = 4 << 20 // a pack takes no more blocks once it is this long
	packSpan = Mark(1) << 32
)

// pack returns the first mark of m's pack.
func (m Mark) pack() Mark    { return m &^ (packSpan - 1) }
func (m Mark) offset() int64 { return int64(m - m.pack()) }

// valid reports whether a block can start at m, in a pack that is not the last there can be.
func (m Mark) valid() bool { return m.offset() < packSize && m < 1<<63 }

func (d *Depot) packPath(at Mark) string {
	return d.disk.Path(packDir, fmt.Sprintf("%08d.pack", at/packSpan))
}

// put syncs the bytes before the index names them. What a crash leaves beyond
// Summary.Next is overwritten by the next put.
func (d *Depot) put(entries []Entry) error {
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
		err := d.edit(start, func(file vfs.File) error {
			_, err := file.WriteAt(content, start.offset())
			return err
		})
		if err == nil && start.offset() == 0 {
			err = d.disk.SyncDir(d.disk.Path(packDir))
		}
		if err == nil {
			err = c.commit()
		}
		if err != nil {
			return err
		}
	}
	return nil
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
	rewrite := use.live == 0 || (use.live*5 <= use.written*4 && d.disk.Room(int(use.live)) == nil)
	batch := d.disk.DB.NewBatch()
	var err error
	if rewrite {
		err = d.retire(pack)
		disk.Delete(batch, markKey(rowPack, pack))
		store(batch, key(rowSummary), int64(d.summary.Next), d.summary.Blocks, d.summary.Bytes)
	} else {
		err = d.wipe(pack, dead)
	}
	if err != nil {
		return err
	}
	disk.DeleteRange(batch, markKey(rowWipe, pack), markKey(rowWipe, pack+packSpan))
	return d.disk.Commit(batch, pebble.NoSync) // if this is lost, the work is done again
}

func (d *Depot) wipe(pack Mark, dead []extent) error {
	d.awaitReaders()
	return d.edit(pack, func(file vfs.File) error {
		for _, where := range dead {
			if _, err := file.WriteAt(make([]byte, where.size), where.at.offset()); err != nil {
				return err
			}
		}
		return nil
	})
}

// retire moves a pack's live blocks to a later one, and removes it.
func (d *Depot) retire(pack Mark) error {
	d.mu.Lock()
	d.summary.Next = max(d.summary.Next, pack+packSpan)
	d.mu.Unlock()
	live, err := d.packed(pack)
	if err == nil {
		err = d.put(live)
	}
	if err != nil {
		return err
	}
	d.awaitReaders()
	if err := d.disk.FS.Remove(d.packPath(pack)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return d.disk.Explain(err)
	}
	return d.disk.SyncDir(d.disk.Path(packDir))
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
	var ids []blocks.ID
	err := d.scan(markKey(rowExtent, pack), markKey(rowExtent, pack+packSpan), func(_, id []byte) bool {
		ids = append(ids, blocks.ID(id))
		return true
	})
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

// All returns the blocks held, and ends after an error. It does not check hashes.
func (d *Depot) All() iter.Seq2[blocks.Block, error] {
	return func(yield func(blocks.Block, error) bool) {
		for from := Mark(0); ; {
			entries, next, err := d.Walk(from)
			if err != nil {
				yield(nil, err)
			}
			if err != nil || next == from {
				return
			}
			for _, e := range entries {
				if !yield(e.Block, nil) {
					return
				}
			}
			from = next
		}
	}
}
