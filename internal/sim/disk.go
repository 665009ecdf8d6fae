package sim

import (
	"errors"
	"strings"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// A drive is the hardware under a node's files. Its faults outlast restarts.
type drive struct {
	mu      sync.Mutex
	limited bool
	free    int64
	failing bool
	// If hanging is set, syncs of the paths that start with hangs wait until it is closed.
	hanging chan struct{}
	hangs   string
}

// MaybeError implements [errorfs.Injector].
func (d *drive) MaybeError(op errorfs.Op) error {
	if op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData {
		d.outwaitHang(op.Path)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch op.Kind {
	case errorfs.OpFileWrite, errorfs.OpFileWriteAt:
		if d.limited && d.free == 0 {
			return syscall.ENOSPC
		}
	case errorfs.OpCreate, errorfs.OpLink, errorfs.OpRemove, errorfs.OpRename, errorfs.OpFileSync, errorfs.OpFileSyncData, errorfs.OpFileSyncTo:
	default:
		return nil
	}
	if d.failing {
		return syscall.EIO
	}
	return nil
}

func (d *drive) outwaitHang(path string) {
	d.mu.Lock()
	hanging, hangs := d.hanging, d.hangs
	d.mu.Unlock()
	if hanging != nil && strings.HasPrefix(path, hangs) {
		<-hanging
	}
}

func (*drive) String() string { return "a simulated drive" }

// mounted is a drive with files on it.
type mounted struct {
	vfs.FS
	drive *drive
}

func (d *drive) mount(files *vfs.MemFS) vfs.FS { return mounted{errorfs.Wrap(files, d), d} }

func (m mounted) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	m.drive.mu.Lock()
	limited, free := m.drive.limited, uint64(m.drive.free)
	m.drive.mu.Unlock()
	if !limited {
		return m.FS.GetDiskUsage(path)
	}
	return vfs.DiskUsage{AvailBytes: free, TotalBytes: free}, nil
}

// SetFreeSpace keeps the node's disk at so many bytes free, as another program
// on it might. With 0 all writes fail. A negative number lifts the limit.
func (n *Node) SetFreeSpace(bytes int64) {
	n.drive.mu.Lock()
	defer n.drive.mu.Unlock()
	n.drive.limited = bytes >= 0
	n.drive.free = bytes
}

// FailWrites says whether all changes to the node's disk fail.
func (n *Node) FailWrites(failing bool) {
	n.drive.mu.Lock()
	defer n.drive.mu.Unlock()
	n.drive.failing = failing
}

// Hang makes every sync in a directory of the node's disk wait until end is called. Simulated
// time stands still if another goroutine then waits for a lock that the sync holds.
func (n *Node) Hang(dir string) (end func()) {
	n.drive.mu.Lock()
	defer n.drive.mu.Unlock()
	hanging := make(chan struct{})
	n.drive.hanging = hanging
	n.drive.hangs = dir
	return sync.OnceFunc(func() { close(hanging) })
}

// FlipBit inverts the lowest bit of a byte in a file on the node's disk.
func (n *Node) FlipBit(path string, offset int64) error {
	files := n.Disk()
	if _, err := files.Stat(path); err != nil {
		return err
	}
	file, err := files.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	one := make([]byte, 1)
	if _, err = file.ReadAt(one, offset); err == nil {
		one[0] ^= 1
		_, err = file.WriteAt(one, offset)
	}
	return errors.Join(err, file.Sync(), file.Close())
}

// LoseFile deletes a file or a directory from the node's disk, durably.
func (n *Node) LoseFile(path string) error {
	files := n.Disk()
	if _, err := files.Stat(path); err != nil {
		return err
	}
	if err := files.RemoveAll(path); err != nil {
		return err
	}
	dir, err := files.OpenDir(files.PathDir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
