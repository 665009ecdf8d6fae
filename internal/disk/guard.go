package disk

import (
	"errors"
	"io/fs"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// guard is the file system as Pebble sees it.
//
// Pebble cannot survive a failed write. It panics, in its own goroutines too,
// if the write was to its log or its manifest, and it repeats a failed flush
// without pause or end. So the guard hides failures from Pebble, and reports the
// first one to the Disk instead. From then on the guard changes no file, which
// leaves the folder as a crash at that moment would. New files go to memory,
// where Pebble can finish its work, serve reads and be closed. The Disk
// acknowledges no write after the failure.
type guard struct {
	vfs.FS
	memory  *vfs.MemFS
	failure *latch
	witness *witness
}

// compactionOutput is Pebble's name for the files of a compaction.
const compactionOutput vfs.DiskWriteCategory = "pebble-compaction"

// change makes a change to the real files, and reports whether that happened.
func (g *guard) change(do func() error) bool {
	if g.failure.Err() != nil {
		return false
	}
	err := do()
	g.failure.set(err)
	return err == nil
}

// holding returns the file system that has a file.
func (g *guard) holding(name string) vfs.FS {
	if _, err := g.memory.Stat(name); err == nil {
		return g.memory
	}
	return g.FS
}

func (g *guard) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	return g.holding(name).Open(name, opts...)
}

func (g *guard) Stat(name string) (vfs.FileInfo, error) { return g.holding(name).Stat(name) }

// GetDiskUsage hides a failure, which Pebble would report as that of a write.
func (g *guard) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	usage, err := g.FS.GetDiskUsage(path)
	if err != nil {
		return usage, vfs.ErrUnsupported
	}
	return usage, nil
}

func (g *guard) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	var file vfs.File
	created := g.change(func() (err error) {
		file, err = g.FS.Create(name, category)
		return err
	})
	if created && strings.HasPrefix(g.PathBase(name), manifestPrefix) {
		// Pebble makes this name durable only after the file's content, which the witness notes.
		g.change(func() error { return syncDir(g.FS, g.PathDir(name)) })
	}
	if created {
		return &guardedFile{File: file, guard: g, table: strings.HasSuffix(name, ".sst"), written: newPrefix(g.PathBase(name))}, nil
	}
	if category == compactionOutput {
		// It could fill the memory. No further one is started.
		return nil, g.failure.Err()
	}
	if err := g.memory.MkdirAll(g.PathDir(name), 0o700); err != nil {
		return nil, err
	}
	return g.memory.Create(name, category)
}

func (g *guard) OpenDir(name string) (vfs.File, error) {
	dir, err := g.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return &guardedFile{File: dir, guard: g}, nil
}

// Link may fail openly, since Pebble then copies the file.
func (g *guard) Link(oldname, newname string) error {
	if err := g.failure.Err(); err != nil {
		return err
	}
	return g.FS.Link(oldname, newname)
}

func (g *guard) Rename(oldname, newname string) error {
	g.change(func() error { return g.FS.Rename(oldname, newname) })
	_ = g.memory.Rename(oldname, newname) // It is there only after a failure.
	return nil
}

func (g *guard) Remove(name string) error {
	g.change(func() error {
		if err := g.witness.forget(g.PathBase(name)); err != nil {
			return err
		}
		if err := g.FS.Remove(name); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
	_ = g.memory.Remove(name) // It is there only after a failure.
	return nil
}

// A guardedFile is a real file or directory that Pebble writes.
type guardedFile struct {
	vfs.File
	guard *guard
	// table is set for a file that Pebble will read back. Pebble must hear of its
	// failure, and then writes another.
	table   bool
	written *prefix // nil unless the witness follows the file
}

func (f *guardedFile) change(do func() error) error {
	if f.guard.change(do) || !f.table {
		return nil
	}
	return f.guard.failure.Err()
}

func (f *guardedFile) Write(p []byte) (int, error) {
	f.written.extend(p) // first, since a file may spoil the bytes that it is given
	return len(p), f.change(func() error {
		_, err := f.File.Write(p)
		return err
	})
}

func (f *guardedFile) Sync() error     { return f.sync(f.File.Sync) }
func (f *guardedFile) SyncData() error { return f.sync(f.File.SyncData) }

func (f *guardedFile) sync(do func() error) error {
	return f.change(func() error {
		if err := do(); err != nil {
			return err
		}
		return f.guard.witness.note(f.written)
	})
}

func (f *guardedFile) SyncTo(length int64) (fullSync bool, err error) {
	return false, f.change(func() error {
		_, err := f.File.SyncTo(length)
		return err
	})
}

func (f *guardedFile) Close() error {
	err := f.File.Close()
	return f.change(func() error { return err })
}
