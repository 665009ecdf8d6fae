// Package disk opens a node's folder: its lock, its Pebble database and its
// free space.
package disk

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/fault"
)

const format = 1

// The first byte of a key says whose it is.
const (
	SpaceDepot  = 'd'
	SpaceNode   = 'n'
	SpaceRaft   = 'r'
	SpaceState  = 's'
	spaceFormat = 'v'
)

// Reserve is the free space in bytes below which writes are refused. Pebble
// cannot survive a full disk, and needs room to compact away what is deleted.
const Reserve = 16 << 20

// A Disk is an open folder.
type Disk struct {
	DB  *pebble.DB
	FS  vfs.FS
	Dir string

	lock   *pebble.Lock
	failed atomic.Pointer[error]
}

// Open opens the folder dir, and makes it if need be. A nil fs is the
// operating system's. If another process holds the folder, Open waits briefly.
func Open(ctx context.Context, fs vfs.FS, dir string, log *slog.Logger) (*Disk, error) {
	if fs == nil {
		fs = vfs.Default
	}
	d := &Disk{FS: fs, Dir: dir}
	if err := d.MakeDir(d.Path("state")); err != nil {
		return nil, err
	}
	if err := d.takeLock(ctx); err != nil {
		return nil, err
	}
	var err error
	if d.DB, err = pebble.Open(d.Path("state"), d.options(log)); err != nil {
		return nil, errors.Join(d.Explain(err), d.lock.Close())
	}
	if err := d.checkFormat(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Disk) options(log *slog.Logger) *pebble.Options {
	opts := &pebble.Options{
		FS:                    d.FS,
		Lock:                  d.lock,
		FormatMajorVersion:    pebble.FormatValueSeparation,
		Logger:                pebbleLog{log},
		Cleaner:               noRecycling{},
		CacheSize:             16 << 20,
		MemTableSize:          1 << 20,
		L0StopWritesThreshold: 100,
		DisableTableStats:     true,
		EventListener: &pebble.EventListener{
			// The default ends the process. The read that met the damage reports it.
			DataCorruption: func(info pebble.DataCorruptionInfo) { log.Error("a file is damaged", "path", info.Path) },
		},
	}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	// Hashes and ciphertext do not compress.
	opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	opts.Experimental.FileCacheShards = 1
	// An excise hides deleted rows but leaves them in their file.
	opts.Experimental.EnableDeleteOnlyCompactionExcises = func() bool { return false }
	return opts
}

func (d *Disk) checkFormat() error {
	key := []byte{spaceFormat}
	stored, found, err := d.Get(key)
	switch {
	case err != nil:
		return err
	case !found:
		return d.Set(key, []byte{format})
	case len(stored) != 1 || stored[0] != format:
		return fault.Failed.Errorf("the folder %s has the unknown format %d: it needs a newer zdb", d.Dir, stored)
	}
	return nil
}

// Get returns a copy of a key's value.
func (d *Disk) Get(key []byte) (value []byte, found bool, err error) {
	value, found, err = Get(d.DB, key)
	return value, found, d.Explain(err)
}

// Set stores one value durably.
func (d *Disk) Set(key, value []byte) error {
	batch := d.DB.NewBatch()
	Set(batch, key, value)
	return d.Commit(batch, pebble.Sync)
}

// Commit applies and closes a batch. After one failure it refuses all others,
// since nobody knows what reached the disk. Reads go on.
func (d *Disk) Commit(batch *pebble.Batch, opts *pebble.WriteOptions) (err error) {
	if failed := d.failed.Load(); failed != nil {
		return *failed
	}
	defer func() {
		if cause := recover(); cause != nil {
			fatal, ok := cause.(pebbleFatal)
			if !ok {
				panic(cause)
			}
			err = fault.Failed.Errorf("cannot write to %s: %s; mend the disk and start again", d.Dir, fatal)
			d.failed.Store(&err)
		}
	}()
	return d.Explain(errors.Join(batch.Commit(opts), batch.Close()))
}

// Erase rewrites the files that hold deleted keys from start up to end.
func (d *Disk) Erase(start, end []byte) error {
	// Deleted rows also lie in the write-ahead log, until a flush retires it.
	if err := d.DB.Flush(); err != nil {
		return d.Explain(err)
	}
	return d.Explain(d.DB.Compact(context.Background(), start, end, false))
}

// Free returns the bytes left on the disk, if the file system tells.
func (d *Disk) Free() (free int64, known bool) {
	usage, err := d.FS.GetDiskUsage(d.Dir)
	return int64(usage.AvailBytes), err == nil
}

// Room fails unless size bytes can be written without touching the [Reserve].
func (d *Disk) Room(size int) error {
	if free, known := d.Free(); known && free < int64(size)+Reserve {
		return fault.Failed.Errorf("the disk that holds %s is full (%d MiB free): make room there; reads still work", d.Dir, free>>20)
	}
	return nil
}

// Explain classifies an error of the database or the file system.
func (d *Disk) Explain(err error) error {
	switch {
	case err == nil:
		return nil
	case pebble.IsCorruptionError(err):
		return fault.Corrupt.Errorf("the folder %s is damaged: %w", d.Dir, err)
	default:
		return fmt.Errorf("the folder %s: %w", d.Dir, err)
	}
}

// Close releases the folder.
func (d *Disk) Close() error { return d.Explain(errors.Join(d.DB.Close(), d.lock.Close())) }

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

type (
	pebbleLog   struct{ log *slog.Logger }
	pebbleFatal string
)

func (pebbleLog) Infof(string, ...any) {}

func (l pebbleLog) Errorf(format string, args ...any) {
	l.log.Error("storage error", "error", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble would go on as if the write had succeeded.
func (pebbleLog) Fatalf(format string, args ...any) { panic(pebbleFatal(fmt.Sprintf(format, args...))) }
