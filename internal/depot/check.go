package depot

import (
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
)

const (
	trialFile = "trial"
	trialSize = 4 << 10
)

// A Loss is the blocks that the index has and the packs lack.
type Loss struct {
	Blocks, Bytes int64
	IDs           []blocks.ID // the first of them
}

// Missing compares the lengths of the packs with the index, and names up to
// limit of the blocks that are gone. The index keeps them, since their volume
// may come back. Storing them again mends the loss.
func (d *Depot) Missing(limit int) (Loss, error) {
	var loss Loss
	written, err := d.packs()
	if err != nil {
		return loss, err
	}
	for _, pack := range written {
		length, _ := d.packLength(pack.at) // One that cannot be looked at cannot be read.
		if length >= pack.size {
			continue
		}
		ids, extents, err := d.contents(pack.at)
		if err != nil {
			return loss, err
		}
		for i, where := range extents {
			// Blocks that were added since the first look at the index are no loss.
			if end := where.at.offset() + where.size; end > length && end <= pack.size {
				loss.Blocks++
				loss.Bytes += where.size
				if len(loss.IDs) < limit {
					loss.IDs = append(loss.IDs, ids[i])
				}
			}
		}
	}
	return loss, nil
}

// packs returns the start of each pack, and the bytes that were written to it.
func (d *Depot) packs() (written []extent, err error) {
	err = d.scan(key(rowPack), key(rowPack+1), func(at, use []byte) bool {
		written = append(written, extent{markOf(at).pack(), int64(binary.BigEndian.Uint64(use))})
		return true
	})
	return written, err
}

// Failure returns the error of the last attempt to write to the packs' directory.
func (d *Depot) Failure() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failure
}

// Hung fails while a write does not return. Any other would wait behind it.
func (d *Depot) Hung() error {
	return cmp.Or(d.storing.Hung(d.disk.Folder), d.trying.Hung(d.disk.Folder))
}

func (d *Depot) noteWrite(err error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
	return err
}

// TryWrite writes a file beside the packs and removes it again. So a
// [Depot.Failure] shows before blocks arrive, and ends though none do.
func (d *Depot) TryWrite() {
	_ = d.noteWrite(d.trying.Watch(d.writeTrial)) // It is noted.
}

func (d *Depot) writeTrial() error {
	if err := d.disk.MakeDir(d.disk.Path(disk.BlocksDir)); err != nil {
		return err
	}
	file, err := d.disk.FS.Create(d.disk.Path(disk.BlocksDir, trialFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return d.disk.Explain(err)
	}
	_, err = file.Write(make([]byte, trialSize))
	err = errors.Join(err, file.SyncData(), file.Close())
	return cmp.Or(d.disk.Explain(err), d.disk.Remove(disk.BlocksDir, trialFile))
}
