package collection

import (
	"context"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// MaxDocumentBytes bounds the stored form of a document.
const MaxDocumentBytes = 16 << 20

// Mode says what [Put] does about a document that is already there.
type Mode bool

// The modes.
const (
	Replace Mode = false
	Insert  Mode = true // fails with [ErrDuplicate]
)

// Put stores valid documents and returns their ids. It generates the ids that
// are missing, and reads nothing for those but the definition.
func Put(ctx context.Context, tx *txn.Tx, name string, docs []value.Object, mode Mode) ([]value.Value, error) {
	docs = slices.Clone(docs)
	ids, given := make([]value.Value, len(docs)), make([]value.Value, len(docs))
	for i, doc := range docs {
		given[i], _ = doc.Get(value.IDField)
		var err error
		if docs[i], err = withID(make(value.Object, 0, 1+len(doc)), doc); err != nil {
			return nil, err
		}
		ids[i] = ID(docs[i])
	}
	c, old, err := getWith(ctx, tx, name, given, func(r *txn.Reader, def *catalog.Collection) {
		prefetchChecks(r, def, docs[:min(len(docs), batchSize)])
	})
	if err != nil {
		return nil, err
	}
	changes := make([]Change, len(docs))
	seen := make(map[value.Value]bool, len(docs))
	for i, id := range ids {
		if mode == Insert && (old[i] != nil || seen[id]) {
			return nil, Duplicatef(name, value.IDField, "%q already has a document with _id %s", name, id)
		}
		seen[id], changes[i] = true, Change{old[i], docs[i]}
	}
	return ids, c.Apply(ctx, changes)
}

// withID appends doc to dst with its id first, and generates one if it has none.
func withID(dst, doc value.Object) (value.Object, error) {
	id, _ := doc.Get(value.IDField)
	if id.IsNull() {
		id = value.NewID()
	}
	dst = append(dst, value.Field{Name: value.IDField, Value: id})
	for i := range doc {
		if doc[i].Name != value.IDField {
			dst = append(dst, doc[i])
		}
	}
	return dst, value.ValidateID(id)
}

// prefetchChecks touches what the unique indexes and the references will have
// to check, so that it comes in the same flight as the old documents.
func prefetchChecks(r *txn.Reader, def *catalog.Collection, docs []value.Object) {
	prefetchTargets(r, def.References, docs)
	for _, ix := range def.Indexes {
		if !ix.Unique {
			continue
		}
		for _, doc := range docs {
			prefetchUnique(r, ix, doc)
		}
	}
}

func prefetchUnique(r *txn.Reader, ix *catalog.Index, doc value.Object) {
	left := batchSize
	for values := range doc.Combinations(ix.Fields.Paths()) {
		if !slices.ContainsFunc(values, value.Value.IsNull) {
			r.Count(btree.Prefix(ix.AppendValues(nil, catalog.Whole, values)))
		}
		left--
		if left == 0 {
			return
		}
	}
}

// Delete deletes documents, and returns how many of them there were.
func Delete(ctx context.Context, tx *txn.Tx, name string, ids []value.Value) (int64, error) {
	c, docs, err := Get(ctx, tx, name, ids)
	if err != nil {
		return 0, err
	}
	var changes []Change
	seen := make(map[value.Value]bool, len(docs))
	for i, doc := range docs {
		if doc != nil && !seen[ids[i]] {
			seen[ids[i]], changes = true, append(changes, Change{Old: doc})
		}
	}
	return int64(len(changes)), c.Apply(ctx, changes)
}

func appendStored(dst btree.Value, doc value.Object) (btree.Value, error) {
	start := len(dst)
	if dst = value.AppendStored(dst, doc); len(dst)-start > MaxDocumentBytes {
		return nil, fault.Invalid.Errorf("document %s takes %d bytes, and the limit is %d MiB", ID(doc), len(dst)-start, MaxDocumentBytes>>20)
	}
	return dst, nil
}
