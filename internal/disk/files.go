package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/fault"
)

const (
	lockWait   = 2 * time.Second
	holderFile = "holder"
)

// Path returns the path of a file in the folder.
func (d *Disk) Path(names ...string) string {
	return d.FS.PathJoin(append([]string{d.Dir}, names...)...)
}

// MakeDir makes a directory and its parents, durably and for this user alone.
func (d *Disk) MakeDir(path string) error {
	parent := d.FS.PathDir(path)
	if _, err := d.FS.Stat(path); err == nil || parent == path {
		return nil
	}
	if err := d.MakeDir(parent); err != nil {
		return err
	}
	if err := d.FS.MkdirAll(path, 0o700); err != nil {
		return d.Explain(err)
	}
	return d.SyncDir(parent)
}

// SyncDir makes the names in a directory durable.
func (d *Disk) SyncDir(path string) error {
	dir, err := d.FS.OpenDir(path)
	if err != nil {
		return d.Explain(err)
	}
	return d.Explain(errors.Join(dir.Sync(), dir.Close()))
}

// ReadFile returns the start of a small file in the folder.
func (d *Disk) ReadFile(name string) ([]byte, error) {
	file, err := d.FS.Open(d.Path(name))
	if err != nil {
		return nil, err
	}
	content, err := io.ReadAll(io.LimitReader(file, 4096))
	return content, errors.Join(err, file.Close())
}

// takeLock takes a lock that the system drops when the process ends, however it ends.
func (d *Disk) takeLock(ctx context.Context) error {
	for deadline := time.Now().Add(lockWait); ; {
		var err error
		if d.lock, err = pebble.LockDirectory(d.Path("state"), d.FS); err == nil {
			d.noteHolder()
			return nil
		}
		if pathErr := (*fs.PathError)(nil); errors.As(err, &pathErr) && !errors.Is(err, syscall.EAGAIN) {
			return d.Explain(err)
		}
		if time.Now().After(deadline) {
			holder, err := d.ReadFile(holderFile)
			if err != nil || len(holder) == 0 {
				holder = []byte("another process")
			}
			return fault.Failed.Errorf("the folder %s is in use by %s: wait for it to end, or use another folder", d.Dir, holder)
		}
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// noteHolder serves only the message of whoever waits, so it may fail. It
// leaves the command's arguments out, because they can hold plaintext.
func (d *Disk) noteHolder() {
	if file, err := d.FS.Create(d.Path(holderFile), vfs.WriteCategoryUnspecified); err == nil {
		fmt.Fprintf(file, "process %d (%s)", os.Getpid(), filepath.Base(os.Args[0]))
		_ = file.Close()
	}
}
