package collection

import (
	"context"
	"fmt"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/value"
)

// emit receives an index entry. Its bytes are valid only during the call.
type emit func(btree.Key, btree.Value) error

// maxCombinations bounds the entries that one document has in an index whose
// fields lie in different arrays, where they multiply.
const maxCombinations = 1 << 18

// deriver makes index entries. It reuses its buffers from one to the next.
type deriver struct {
	key    btree.Key
	stored btree.Value
	values []value.Value
}

// derive emits the entries that an index holds for a joined document, each key
// once. All upkeep, building and checking of indexes rests on this function.
func (d *deriver) derive(ctx context.Context, ix *catalog.Index, doc value.Object, out emit) error {
	if ix.Copy != nil {
		return d.deriveCopy(ix, doc, out)
	}
	if ix.Text == nil && ix.MayBeShadowed() && doc.Shadows(ix.Fields.Paths()...) {
		if err := out(value.AppendKey(ix.PartPrefix(catalog.Shadowed), ID(doc)), nil); err != nil {
			return err
		}
	}
	if ix.Text == nil && ix.MayFanOut() && doc.FansOut(ix.Fields.Paths()...) {
		return d.deriveFannedOut(ix, doc, out)
	}
	d.values = d.values[:0]
	for _, f := range ix.Fields {
		d.values = append(d.values, doc.At(f.Path))
	}
	if ix.Text != nil {
		text, err := OpenText(ix)
		if err != nil {
			return err
		}
		return text.Postings(ctx, ID(doc), d.values, out)
	}
	d.stored = d.stored[:0]
	if ix.Covering {
		d.stored = value.AppendStored(d.stored, doc)
	}
	return d.deriveOrdered(ix, ID(doc), out)
}

// deriveOrdered emits the entries for the values in d.
func (d *deriver) deriveOrdered(ix *catalog.Index, id value.Value, out emit) error {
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

func (d *deriver) deriveFannedOut(ix *catalog.Index, doc value.Object, out emit) error {
	emitted := map[string]bool{}
	derived := 0
	once := func(key btree.Key, _ btree.Value) error {
		derived++
		if derived > maxCombinations {
			return fault.Invalid.Errorf("document %s has more than %d combinations of values for the %s; index one array at a time, or split the document",
				ID(doc), maxCombinations, ix)
		}
		if emitted[string(key)] {
			return nil
		}
		emitted[string(key)] = true
		return out(key, nil)
	}
	for values := range doc.Combinations(ix.Fields.Paths()) {
		d.values = append(d.values[:0], values...)
		if err := d.deriveOrdered(ix, ID(doc), once); err != nil {
			return err
		}
	}
	return out(value.AppendKey(ix.PartPrefix(catalog.FannedOut), ID(doc)), nil)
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
	joined, err := c.Join(ctx, docs, catalog.IndexedPaths(indexes))
	if err != nil {
		return err
	}
	var d deriver
	for _, doc := range joined {
		if doc == nil {
			continue
		}
		for _, ix := range indexes {
			if err := d.derive(ctx, ix, doc, out); err != nil {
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
