package collection

import (
	"bytes"
	"context"
	"slices"
	"strings"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
)

// uniqueKey is an entry of a unique index, and the start of its key that must
// be its alone.
type uniqueKey struct {
	index       *catalog.Index
	key, prefix btree.Key
}

// unique returns the rule that applies to an entry. Its prefix is nil if none does.
func (c *Collection) unique(key btree.Key) (u uniqueKey, err error) {
	if u.index = c.IndexOf(key); u.index != nil && u.index.Unique {
		u.key = bytes.Clone(key)
		u.prefix, err = u.index.UniquePrefix(u.key)
	}
	return u, err
}

// checkUnique reports the first of these entries, all written, that is not alone.
func (c *Collection) checkUnique(ctx context.Context, keys []uniqueKey) error {
	for chunk := range slices.Chunk(keys, keysPerRead) {
		clash := -1
		err := c.Tx.Read(ctx, func(r *txn.Reader) {
			clash = -1
			for i, u := range chunk {
				if r.Count(btree.Prefix(u.prefix)) > 1 && clash < 0 {
					clash = i
				}
			}
		})
		if err != nil {
			return err
		}
		if clash >= 0 {
			u := chunk[clash]
			return eachEntry(ctx, c.Tx, btree.Prefix(u.prefix), func(e btree.Entry) error {
				if bytes.Equal(e.Key, u.key) {
					return nil
				}
				return c.duplicate(u.index, e.Key, u.key)
			})
		}
	}
	return nil
}

func (c *Collection) duplicate(ix *catalog.Index, first, second btree.Key) error {
	a, err := ix.ID(first)
	if err != nil {
		return err
	}
	b, err := ix.ID(second)
	if err != nil {
		return err
	}
	fields := make([]string, len(ix.Fields))
	for i, f := range ix.Fields {
		fields[i] = f.Path.String()
	}
	return Duplicatef(c.Name, ix.Fields.String(), "documents %s and %s of %q have the same %s, which a unique index forbids",
		a, b, c.Name, strings.Join(fields, " and "))
}
