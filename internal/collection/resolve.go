package collection

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Resolve settles what a field means, as a user wrote it for an index, a
// reference or a share. A spelling such as lower(email) names a column if some
// document has a column of that name.
//
// In a database of format 1 the result is a path of that format. Resolve fails
// if that would not mean what was written, for the stored documents or for a
// coming one, which may be nil.
func (c *Collection) Resolve(ctx context.Context, written value.Path, coming value.Object) (value.Path, error) {
	path, err := c.settleColumn(ctx, written, coming)
	if err != nil || c.Tx.Format() >= record.Format2 {
		return path, err
	}
	if !path.OnlyNames() {
		return path, NeedsUpgrade(fmt.Errorf("%s needs format 2, unless it is a column's name, which goes in double quotes", path))
	}
	if !path.MayFanOut() {
		return path.AsFormat1(), nil
	}
	fansOut := func(doc value.Object) bool { return doc.FansOut(path) }
	found, err := c.AnyDocument(ctx, path, fansOut)
	if err == nil && (found || fansOut(coming)) {
		err = NeedsUpgrade(fmt.Errorf("field %s of %q leads through an array, which needs format 2", path, c.Name))
	}
	return path.AsFormat1(), err
}

// NeedsUpgrade adds the next step to an error that says what needs format 2.
func NeedsUpgrade(err error) error {
	return fault.Invalid.Errorf("%w; the database has format 1, so have its owner run `zdb upgrade`", err)
}

func (c *Collection) settleColumn(ctx context.Context, written value.Path, coming value.Object) (value.Path, error) {
	column, ambiguous := written.Column()
	if !ambiguous {
		return written, nil
	}
	if coming.Has(column) {
		return column, nil
	}
	found, err := c.AnyDocument(ctx, column, func(doc value.Object) bool { return doc.Has(column) })
	if found || err != nil {
		return column, err
	}
	// It is stored as its spelling, so that decides which column could still shadow it.
	return value.ParsePath(written.String())
}

// AnyDocument reports whether a document, joined for a path, passes a test. It may read them all.
func (c *Collection) AnyDocument(ctx context.Context, path value.Path, test func(value.Object) bool) (bool, error) {
	return c.anyOf(ctx, c.stored(ctx), path, test)
}

func (c *Collection) anyOf(ctx context.Context, documents walk, path value.Path, test func(value.Object) bool) (bool, error) {
	err := c.inBatches(documents, func(_ []value.Value, docs []value.Object) error {
		joined, err := c.Join(ctx, docs, []value.Path{path})
		if err == nil && slices.ContainsFunc(joined, test) {
			return errStopped
		}
		return err
	})
	if errors.Is(err, errStopped) {
		return true, nil
	}
	return false, err
}

// resolveIndex is [Collection.Resolve] for an index. One that exists keeps its
// fields' meaning, which only an upgrade changes, so that a program can add its
// indexes each time it starts.
func (c *Collection) resolveIndex(ctx context.Context, written catalog.Index, coming value.Object) (want catalog.Index, err error) {
	if written.Copy != nil {
		return written, nil
	}
	want = written
	if want.Text != nil && c.Tx.Format() < record.Format2 {
		want.Text = &catalog.Text{Language: want.Text.Language}
		if want.Text.Tokenizer, err = fulltext.Format1Tokenizer(want.Text.Language); err != nil {
			return want, err
		}
	}
	if existing := c.FindSpelt(&written); existing != nil {
		want.Fields = existing.Fields
		return want, c.WarnOfStored(ctx, existing, existing.Fields.Paths()...)
	}
	want.Fields = slices.Clone(written.Fields)
	for i := 0; i < len(want.Fields) && err == nil; i++ {
		want.Fields[i].Path, err = c.Resolve(ctx, written.Fields[i].Path, coming)
	}
	return want, err
}

// resolveReference is resolveIndex for the field of a reference.
func (c *Collection) resolveReference(ctx context.Context, written value.Path) (value.Path, error) {
	if i := c.referenceSpelt(written); i >= 0 {
		existing := c.References[i]
		return existing.Path, c.WarnOfStored(ctx, existing, existing.Path)
	}
	path, err := c.settleColumn(ctx, written, nil)
	if err != nil {
		return path, err
	}
	if !path.OnlyNames() {
		return path, fault.Invalid.Errorf("a reference takes a plain field, such as items.sku; if %s is a column's name, put it in double quotes", path)
	}
	return c.Resolve(ctx, path, nil)
}

// firstStored walks over at most n documents, and reads little more than those.
func (c *Collection) firstStored(ctx context.Context, n int64) walk {
	return func(visit func(btree.Entry) error) error {
		cursor := c.Tx.Cursor(c.Documents(), false)
		if err := c.Tx.Read(ctx, func(r *txn.Reader) { r.Fill(cursor, btree.Window{Entries: n}) }); err != nil {
			return err
		}
		entries := cursor.Take()
		for _, e := range entries[:min(int64(len(entries)), n)] {
			if err := visit(e); err != nil {
				return err
			}
		}
		return nil
	}
}
