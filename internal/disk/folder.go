package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/fault"
)

// The folder's two directories.
const (
	StateDir  = "state"
	BlocksDir = "blocks"
)

// Reserve is the free space in bytes below which writes are refused. Pebble
// needs room to compact away what is deleted.
const Reserve = 16 << 20

const maxSmallFile = 1 << 20

// A Folder is a node's directory, which no other Folder holds at the same time.
type Folder struct {
	FS  vfs.FS
	Dir string

	log  *slog.Logger
	lock *pebble.Lock
}

// Lock takes the folder dir, and makes it if need be. A nil fs is the operating
// system's. If the folder is held, Lock waits briefly.
func Lock(ctx context.Context, fs vfs.FS, dir string, log *slog.Logger) (*Folder, error) {
	if fs == nil {
		fs = systemFS{vfs.Default}
	}
	f := &Folder{FS: fs, Dir: dir, log: log}
	if err := f.MakeDir(f.Path(StateDir)); err != nil {
		return nil, err
	}
	if err := f.takeLock(ctx); err != nil {
		return nil, err
	}
	return f, nil
}

// Unlock releases the folder, once its [Disk] is closed.
func (f *Folder) Unlock() error { return f.Explain(f.lock.Close()) }

// Path returns the path of a file in the folder.
func (f *Folder) Path(names ...string) string {
	return f.FS.PathJoin(append([]string{f.Dir}, names...)...)
}

// MakeDir makes a directory and its parents, durably and for this user alone.
func (f *Folder) MakeDir(path string) error {
	parent := f.FS.PathDir(path)
	if _, err := f.FS.Stat(path); err == nil || parent == path {
		return nil
	}
	if err := f.MakeDir(parent); err != nil {
		return err
	}
	if err := f.FS.MkdirAll(path, 0o700); err != nil {
		return f.Explain(err)
	}
	return f.SyncDir(parent)
}

// SyncDir makes the names in a directory durable.
func (f *Folder) SyncDir(path string) error { return f.Explain(syncDir(f.FS, path)) }

func syncDir(files vfs.FS, path string) error {
	dir, err := files.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// ReadFile returns the start of a small file in the folder.
func (f *Folder) ReadFile(name string) ([]byte, error) {
	file, err := f.FS.Open(f.Path(name))
	if err != nil {
		return nil, err
	}
	content, err := io.ReadAll(io.LimitReader(file, maxSmallFile))
	return content, errors.Join(err, file.Close())
}

// WriteFile replaces a small file in the folder durably, for this user alone.
// A crash leaves the old content or the new.
func (f *Folder) WriteFile(name string, content []byte) error {
	path := f.Path(name)
	draft := path + ".new"
	file, err := f.FS.Create(draft, vfs.WriteCategoryUnspecified)
	if err != nil {
		return f.Explain(err)
	}
	if _, system := f.FS.(systemFS); system {
		err = os.Chmod(draft, 0o600)
	}
	if err == nil {
		_, err = file.Write(content)
	}
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil {
		err = f.FS.Rename(draft, path)
	}
	if err != nil {
		_ = f.FS.Remove(draft) // The next draft replaces it otherwise.
		return f.Explain(err)
	}
	return f.SyncDir(f.FS.PathDir(path))
}

// Remove deletes a file of the folder, if it is there.
func (f *Folder) Remove(names ...string) error {
	err := f.FS.Remove(f.Path(names...))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return f.Explain(err)
}

// Free returns the bytes left for a directory of the folder, if the file system
// tells. The directories may lie on different volumes.
func (f *Folder) Free(dir string) (free int64, known bool) {
	usage, err := f.FS.GetDiskUsage(f.Path(dir))
	return int64(usage.AvailBytes), err == nil
}

// Room fails unless size bytes can be written to a directory of the folder
// without touching the [Reserve].
func (f *Folder) Room(dir string, size int) error {
	if free, known := f.Free(dir); known && free < int64(size)+Reserve {
		return fault.Failed.Errorf("the disk that holds %s is full (%d MiB free): make room there; reads still work", f.Dir, free>>20)
	}
	return nil
}

// Explain classifies an error of the database or the file system.
func (f *Folder) Explain(err error) error {
	switch {
	case err == nil:
		return nil
	case pebble.IsCorruptionError(err):
		return fault.Corrupt.Errorf("the folder %s is damaged: %w", f.Dir, err)
	default:
		return fmt.Errorf("the folder %s: %w", f.Dir, err)
	}
}
