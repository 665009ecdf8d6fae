package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/zdb/zdb/internal/fault"
)

// verifyBytes is how much of the tables one call of Verify reads, after the first.
const verifyBytes = 64 << 20

// classify takes a failure to read the state for damage, unless the operating
// system gives another cause, such as a lack of rights or of descriptors.
func (f *Folder) classify(err error) error {
	var errno syscall.Errno
	if errors.As(err, &errno) && errno != syscall.EIO && !errors.Is(errno, fs.ErrNotExist) {
		return f.Explain(err)
	}
	return f.damaged(err)
}

// Verify reads the state's files past all caches, and notes any damage as
// [Disk.Damage]. The first call reads all tables, and later ones take turns.
// Only one call may run at a time.
func (d *Disk) Verify(ctx context.Context) error {
	d.guard.change(d.guard.witness.sync)
	err := d.guard.witness.verify()
	if err == nil {
		err = d.verifyTables(ctx)
	}
	if errors.Is(err, fault.Corrupt) {
		d.damage.set(err)
	}
	return err
}

func (d *Disk) verifyTables(ctx context.Context) error {
	sizes, err := d.tables()
	if err != nil {
		return err
	}
	budget := int64(verifyBytes)
	last := d.verified
	for _, name := range slices.Sorted(maps.Keys(sizes)) {
		if ctx.Err() != nil {
			return nil
		}
		_, err := d.guard.Stat(name)
		if err == nil && name > last && (budget > 0 || !d.verifiedAll) {
			budget -= sizes[name]
			d.verified = name
			err = d.verifyTable(ctx, name)
		}
		if err != nil && ctx.Err() == nil && d.hasTable(name) {
			return d.classify(fmt.Errorf("%s: %w", name, err))
		}
	}
	if budget > 0 {
		d.verified = ""
	}
	d.verifiedAll = true
	return nil
}

// tables returns the size of each table in use, by its path.
func (d *Disk) tables() (map[string]int64, error) {
	levels, err := d.DB.SSTables()
	sizes := map[string]int64{}
	for _, table := range slices.Concat(levels...) {
		sizes[d.Path(StateDir, table.BackingSSTNum.String()+".sst")] = int64(table.Size)
	}
	return sizes, d.Explain(err)
}

// hasTable tells a table that is lost from one that a compaction has just replaced.
func (d *Disk) hasTable(path string) bool {
	sizes, _ := d.tables()
	_, found := sizes[path]
	return found
}

func (d *Disk) verifyTable(ctx context.Context, path string) (err error) {
	defer func() {
		if cause := recover(); cause != nil { // Pebble's reader trusts a table's footer.
			err = fmt.Errorf("%v", cause)
		}
	}()
	file, err := d.guard.Open(path)
	if err != nil {
		return err
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	reader, err := sstable.NewReader(ctx, readable, d.readerOptions)
	if err != nil {
		return errors.Join(err, readable.Close())
	}
	return errors.Join(reader.ValidateBlockChecksums(), reader.Close())
}
