package collection

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// emit receives an index entry. Its bytes are valid only during the call.
type emit func(btree.Key, btree.Value) error

// deriver makes index entries. It reuses its buffers from one to the next.
type deriver struct {
	key    btree.Key
	stored btree.Value
	values []value.Value
}

// derive emits the entries that an index holds for a document, each key once.
// All upkeep, building and checking of indexes rests on this function.
func (d *deriver) derive(ix *catalog.Index, row *Row, out emit) error {
	if ix.Copy != nil {
		return d.deriveCopy(ix, row, out)
	}
	d.values = d.values[:0]
	for _, f := range ix.Fields {
		d.values = append(d.values, row.At(f.Path))
	}
	id := ID(row.Doc)
	if ix.Text != nil {
		text, err := OpenText(ix)
		if err != nil {
			return err
		}
		return text.Postings(id, d.values, out)
	}

	if d.stored = d.stored[:0]; ix.Covering {
		d.stored = value.AppendStored(d.stored, row.Doc)
	}
	d.key = ix.AppendKey(d.key[:0], catalog.Whole, d.values, id)
	if err := out(d.key, d.stored); err != nil {
		return err
	}
	for i, whole := range d.values {
		if whole.Kind() != value.KindArray {
			continue
		}
		for _, member := range distinctMembers(whole) {
			d.values[i] = member
			d.key = ix.AppendKey(d.key[:0], catalog.Members(i), d.values, id)
			if err := out(d.key, nil); err != nil {
				return err
			}
		}
		d.values[i] = whole
	}
	return nil
}

// OpenText returns a text index, if this program can keep and search it.
func OpenText(ix *catalog.Index) (fulltext.Index, error) {
	text, err := fulltext.Open(ix.Prefix(), ix.Text.Language, ix.Text.Tokenizer)
	if err != nil {
		err = fmt.Errorf("the %s: %w", ix, err)
	}
	return text, err
}

func distinctMembers(array value.Value) []value.Value {
	members := slices.DeleteFunc(slices.Clone(array.Items()), value.Value.IsNull)
	slices.SortFunc(members, value.Compare)
	return slices.CompactFunc(members, func(a, b value.Value) bool { return value.Compare(a, b) == 0 })
}

// entries emits what the indexes hold for docs, given the related documents as
// the transaction sees them now. It passes over a nil document.
func (c *Collection) entries(ctx context.Context, indexes []*catalog.Index, docs []value.Object, out emit) error {
	rows, err := c.Join(ctx, docs, catalog.IndexedPaths(indexes))
	if err != nil {
		return err
	}
	var d deriver
	for i := range rows {
		if rows[i].Doc == nil {
			continue
		}
		for _, ix := range indexes {
			if err := d.derive(ix, &rows[i], out); err != nil {
				return err
			}
		}
	}
	return nil
}

// allEntries is entries for every document of a walk.
func (c *Collection) allEntries(ctx context.Context, indexes []*catalog.Index, documents walk, out emit) error {
	if len(indexes) == 0 {
		return nil
	}
	return c.inBatches(documents, func(_ []value.Value, docs []value.Object) error {
		return c.entries(ctx, indexes, docs, out)
	})
}

// isRelated reports whether an index holds a field of another document.
func (c *Collection) isRelated(ix *catalog.Index) bool { return c.Followed(ix.Fields.Paths()) != nil }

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
	return fmt.Errorf("%w: documents %s and %s of %q have the same %s, which a unique index forbids",
		ErrDuplicate, a, b, c.Name, strings.Join(fields, " and "))
}
