package simnet

import (
	"context"
	"errors"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/sim"
)

// A Disk is a copy of a node's disk.
type Disk struct{ files *vfs.MemFS }

// CopyDisk returns what the node has synced so far.
func (n *Node) CopyDisk() Disk { return Disk{n.sim.CopyDisk()} }

// RestoreDisk crashes the node, and starts it again from a copy of its disk.
func (n *Node) RestoreDisk(ctx context.Context, disk Disk) error {
	n.sim.Crash()
	n.sim.SetDisk(disk.files.CrashClone(vfs.CrashCloneCfg{}))
	return n.sim.Restart(ctx)
}

// Files returns the content of each file by its path: what a thief would get.
func (d Disk) Files() (map[string][]byte, error) {
	files := map[string][]byte{}
	return files, d.read(sim.Dir, files)
}

func (d Disk) read(path string, files map[string][]byte) error {
	if info, err := d.files.Stat(path); err != nil || info.IsDir() {
		names, err := d.files.List(path)
		for _, name := range names {
			err = errors.Join(err, d.read(d.files.PathJoin(path, name), files))
		}
		return err
	}
	file, err := d.files.Open(path)
	if err != nil {
		return err
	}
	files[path], err = io.ReadAll(file)
	return errors.Join(err, file.Close())
}

// SetFreeSpace keeps the node's disk at so many bytes free. With 0 all writes
// fail. A negative number lifts the limit.
func (n *Node) SetFreeSpace(bytes int64) { n.sim.SetFreeSpace(bytes) }

// FailWrites says whether all changes to the node's disk fail.
func (n *Node) FailWrites(failing bool) { n.sim.FailWrites(failing) }

// FlipBit changes one bit of a file on the node's disk, in the byte at offset.
// [Disk.Files] has the paths.
func (n *Node) FlipBit(path string, offset int64) error { return n.sim.FlipBit(path, offset) }

// LoseFile deletes a file or a directory from the node's disk.
func (n *Node) LoseFile(path string) error { return n.sim.LoseFile(path) }
