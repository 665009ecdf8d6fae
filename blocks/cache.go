package blocks

import (
	"context"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/nocache"
)

// shards splits a cache's folder, so that saving a few blocks lists few files.
const shards = 16

// A Cache is a [Getter] that answers from a folder what it can, and asks its
// origin for the rest. The folder is bounded, and any number of processes may
// share it. It is only a cache: a file that is damaged or gone is fetched again.
//
// Reading adds nothing to it. The caller knows best which blocks were worth
// having, and passes them to [Cache.Save].
type Cache struct {
	dir    string
	limit  int64
	origin Getter
}

// NewCache returns a cache of at most limit bytes in dir.
func NewCache(dir string, limit int64, origin Getter) *Cache {
	return &Cache{dir: dir, limit: limit, origin: origin}
}

func (c *Cache) path(id ID) string {
	name := hex.EncodeToString(id[:])
	return filepath.Join(c.dir, name[:1], name)
}

// Get implements [Getter].
func (c *Cache) Get(ctx context.Context, ids []ID) ([]Block, error) {
	if nocache.Is(ctx) {
		return c.origin.Get(ctx, ids)
	}
	found := make([]Block, len(ids))
	var wanted []ID
	for i, id := range ids {
		if found[i] = c.read(id); found[i] == nil {
			wanted = append(wanted, id)
		}
	}
	if len(wanted) == 0 {
		return found, ctx.Err()
	}
	fetched, err := c.origin.Get(ctx, wanted)
	if err != nil {
		return nil, err
	}
	if len(fetched) < len(wanted) {
		return nil, Missing(wanted[len(fetched)])
	}
	for i := range found {
		if found[i] == nil {
			found[i], fetched = fetched[0], fetched[1:]
		}
	}
	return found, nil
}

// Held returns the blocks if the folder has them all, and otherwise nil.
func (c *Cache) Held(ids []ID) []Block {
	found := make([]Block, len(ids))
	for i, id := range ids {
		if found[i] = c.read(id); found[i] == nil {
			return nil
		}
	}
	return found
}

func (c *Cache) read(id ID) Block {
	file, err := os.Open(c.path(id))
	if err != nil {
		return nil
	}
	block, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if errors.Join(err, file.Close()) != nil || Block(block).ID() != id {
		_ = os.Remove(c.path(id)) // If it stays, it is refused again.
		return nil
	}
	return block
}

// Save keeps blocks, the most valuable first, in place of those saved longest ago.
func (c *Cache) Save(blocks []Block) error {
	var used [shards]int64
	grown := make(map[string]bool)
	now := time.Now()
	for i, block := range blocks {
		id := block.ID()
		if used[id[0]>>4] += int64(len(block)); used[id[0]>>4] > c.limit/shards {
			continue
		}
		path, rank := c.path(id), now.Add(-time.Duration(i)*time.Microsecond)
		if os.Chtimes(path, rank, rank) == nil {
			continue
		}
		// A write that is cut short needs no care, since every read checks the hash.
		grown[filepath.Dir(path)] = true
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, block, 0o600)); err != nil {
			return err
		}
		_ = os.Chtimes(path, rank, rank) // Another process may have trimmed it already.
	}
	var err error
	for shard := range grown {
		err = errors.Join(err, trim(shard, c.limit/shards))
	}
	return err
}

func trim(dir string, limit int64) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	var files []fs.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			files = append(files, info)
		}
	}
	// What was saved while the clock was ahead would keep all newer blocks out, so it goes first.
	future := time.Now().Add(time.Minute)
	saved := func(file fs.FileInfo) time.Time {
		if file.ModTime().After(future) {
			return time.Time{}
		}
		return file.ModTime()
	}
	slices.SortFunc(files, func(a, b fs.FileInfo) int { return saved(b).Compare(saved(a)) })
	for _, file := range files {
		if limit -= file.Size(); limit >= 0 {
			continue
		}
		if err := os.Remove(filepath.Join(dir, file.Name())); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
