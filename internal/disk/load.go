package disk

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/fault"
)

// A new folder has the first format, so that an earlier zdb can open it for as long
// as it holds nothing newer.
const (
	firstFormat  = 1
	newestFormat = 2
)

// RaiseFormat has a batch mark the folder as one that only a zdb which knows a format may open.
func RaiseFormat(batch *pebble.Batch, format byte) { Set(batch, []byte{spaceFormat}, []byte{format}) }

// ErrLost is wrapped by the error for a folder that has been used, but has no state.
var ErrLost = errors.New("its files are missing")

// Open locks a folder and loads its state, for a node that has no other copy.
// The Disk unlocks the folder when it is closed.
func Open(ctx context.Context, fs vfs.FS, dir string, log *slog.Logger) (*Disk, error) {
	f, err := Lock(ctx, fs, dir, log)
	if err != nil {
		return nil, err
	}
	d, err := f.LoadOnlyCopy()
	if err != nil {
		return nil, errors.Join(err, f.Unlock())
	}
	d.unlocks = true
	return d, nil
}

// LoadOnlyCopy is [Folder.Load] for a state that no other node could replace.
// That of an earlier run is loaded all the same, since it is most likely a copy
// that was put back on purpose, and clients notice a rollback themselves.
func (f *Folder) LoadOnlyCopy() (*Disk, error) {
	err := f.Audit()
	earlier := errors.Is(err, ErrEarlier)
	var d *Disk
	if err == nil || earlier {
		d, err = f.Load()
	}
	if errors.Is(err, fault.Corrupt) {
		return nil, fmt.Errorf("%w; keep the folder as it is, and put back a copy of it or restore a backup elsewhere", err)
	}
	if err == nil && earlier {
		f.log.Warn("the state is from before the last run: unless a copy was put back on purpose, check the disk", "folder", f.Dir)
	}
	return d, err
}

// Load opens the state, or makes it in a folder that has never had one. It
// fails with fault.Corrupt if the state is damaged. On a disk that takes no
// writes it succeeds, and the Disk has a [Disk.Failure].
func (f *Folder) Load() (*Disk, error) { return f.load(f.FS, nil, f.used()) }

// LoadFrozen opens a damaged state for whatever can be read, and changes no
// file. If nothing can be read, the Disk is empty.
func (f *Folder) LoadFrozen(damage error) (*Disk, error) {
	d, err := f.load(f.FS, damage, true)
	if err != nil {
		return f.LoadBlank(damage)
	}
	return d, nil
}

// LoadBlank returns an empty Disk that takes no writes, in place of a damaged one.
func (f *Folder) LoadBlank(damage error) (*Disk, error) { return f.load(vfs.NewMem(), damage, false) }

// Renew deletes the state, and opens an empty one. The blocks stay.
func (f *Folder) Renew() (*Disk, error) {
	names, err := f.FS.List(f.Path(StateDir))
	if err != nil {
		return nil, f.Explain(err)
	}
	// Without its markers Pebble opens none of the rest, should a crash come between.
	markers := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasPrefix(name, "marker.") })
	for _, group := range [][]string{markers, names} {
		for _, name := range group {
			if name != lockFile {
				err = errors.Join(err, f.Remove(StateDir, name))
			}
		}
		if err = errors.Join(err, f.SyncDir(f.Path(StateDir))); err != nil {
			return nil, err
		}
	}
	if err := f.Remove(witnessFile); err != nil {
		return nil, err
	}
	return f.load(f.FS, nil, false)
}

// used reports whether the folder shows signs of an earlier state. Pebble would
// make a new one in its place, and delete the tables that it does not know.
func (f *Folder) used() bool {
	state, _ := f.FS.List(f.Path(StateDir))
	blocks, _ := f.FS.List(f.Path(BlocksDir))
	witness, _ := f.ReadFile(witnessFile)
	t, _ := decodeTestimony(witness)
	return t.Run > 0 || slices.ContainsFunc(slices.Concat(state, blocks), func(name string) bool {
		return strings.HasSuffix(name, ".sst") || strings.HasSuffix(name, ".log") || strings.HasSuffix(name, ".pack")
	})
}

func (f *Folder) load(files vfs.FS, damage error, mustExist bool) (*Disk, error) {
	d := &Disk{Folder: f, failure: newLatch(), damage: newLatch()}
	d.guard = &guard{FS: files, memory: vfs.NewMem(), failure: d.failure, witness: &witness{folder: f}}
	d.compacting, d.stopCompacting = context.WithCancel(d.failure.ctx)
	d.failure.set(damage)
	d.damage.set(damage)
	opts := d.options()
	opts.ErrorIfNotExists = mustExist
	d.readerOptions = opts.MakeReaderOptions()
	if err := d.openPebble(opts); err != nil {
		return nil, errors.Join(err, d.guard.witness.close())
	}
	d.guard.change(d.guard.witness.begin)
	if err := d.checkFormat(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Disk) openPebble(opts *pebble.Options) (err error) {
	defer func() {
		if cause := recover(); cause != nil { // Pebble asserts much about its files.
			err = d.damaged(fmt.Errorf("%v", cause))
		}
	}()
	d.DB, err = pebble.Open(d.Path(StateDir), opts)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, pebble.ErrDBDoesNotExist):
		return d.damaged(ErrLost)
	case strings.Contains(err.Error(), "unknown format major version"):
		return fault.Failed.Errorf("the folder %s needs a newer zdb: %w", d.Dir, err)
	}
	return d.classify(err)
}

func (d *Disk) options() *pebble.Options {
	opts := &pebble.Options{
		FS:                    d.guard,
		Lock:                  d.lock,
		FormatMajorVersion:    pebble.FormatValueSeparation,
		Logger:                pebbleLog{d.log},
		Cleaner:               noRecycling{},
		CacheSize:             16 << 20,
		MemTableSize:          1 << 20,
		L0StopWritesThreshold: stopWritesAt,
		DisableTableStats:     true,
		EventListener: &pebble.EventListener{
			BackgroundError: d.backgroundError,
			// The default ends the process.
			DataCorruption: func(info pebble.DataCorruptionInfo) { d.damage.set(d.damaged(info.Details)) },
		},
	}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	// Hashes and ciphertext do not compress.
	opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	opts.Experimental.CompactionScheduler = newScheduler(d.compacting)
	opts.Experimental.FileCacheShards = 1
	// An excise hides deleted rows but leaves them in their file.
	opts.Experimental.EnableDeleteOnlyCompactionExcises = func() bool { return false }
	opts.EnsureDefaults()
	return opts
}

func (d *Disk) checkFormat() error {
	key := []byte{spaceFormat}
	stored, found, err := d.Get(key)
	switch {
	case err != nil:
		return err
	case !found && d.Damage() != nil:
		return nil
	case !found:
		return d.Set(key, []byte{firstFormat})
	case len(stored) != 1 || stored[0] < firstFormat || stored[0] > newestFormat:
		return fault.Failed.Errorf("the folder %s has the unknown format %d: it needs a newer zdb", d.Dir, stored)
	}
	return nil
}

// noRecycling deletes old write-ahead logs, which Pebble would keep for reuse
// with pruned records in them. It asks for that as the archiving cleaner does,
// by an unexported method; the shallower embedding supplies Clean.
type (
	noRecycling struct {
		pebble.DeleteCleaner
		archiving
	}
	archiving struct{ pebble.ArchiveCleaner }
)

type pebbleLog struct{ log *slog.Logger }

func (pebbleLog) Infof(string, ...any) {}

// Errorf hears of what the Disk reports once already, as its failure or its damage.
func (l pebbleLog) Errorf(format string, args ...any) {
	l.log.Debug("storage error", "error", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble would go on with a broken invariant.
func (pebbleLog) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
