// Package collection reads and writes documents, and keeps their indexes and
// references right in the same commit.
//
// Small writes go through a transaction's buffer: see [Put], [Collection.Apply].
// Large ones are sorted in bounded memory and streamed into the tree: see
// [Load], [AddIndex]. [Check] derives every index again and compares.
package collection

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// The rules that a write can break.
var (
	ErrDuplicate = errors.New("duplicate")
	ErrReference = errors.New("broken reference")
)

// Bounds on what is held in memory at a time.
const (
	keysPerRead = 4096
	batchSize   = 1024    // documents
	batchBytes  = 8 << 20 // of those documents, as stored
	scanBytes   = 1 << 20 // sealed; as index entries, they open to forty times that
	sortMemory  = 8 << 20
)

// Collection is a collection as one transaction sees it.
type Collection struct {
	*catalog.Collection
	Tx *txn.Tx
}

// Open reads a collection's definition. One that does not exist is empty.
func Open(ctx context.Context, tx *txn.Tx, name string) (*Collection, error) {
	return OpenWith(ctx, tx, name, func(*txn.Reader, *catalog.Collection) {})
}

// OpenWith is [Open] with further reads in the same flights. As with
// [txn.Tx.Read], only the last run of read counts; in earlier ones the
// definition may be empty.
func OpenWith(ctx context.Context, tx *txn.Tx, name string, read func(*txn.Reader, *catalog.Collection)) (*Collection, error) {
	if err := catalog.ValidateName(name); err != nil {
		return nil, err
	}
	c := &Collection{Tx: tx}
	var invalid error
	err := tx.Read(ctx, func(r *txn.Reader) {
		if c.Collection, invalid = catalog.Read(r, name); invalid == nil {
			read(r, c.Collection)
		}
	})
	if err == nil {
		err = invalid
	}
	return c, err
}

// List returns every collection, in the order of their names.
func List(ctx context.Context, tx *txn.Tx) (all []*Collection, err error) {
	err = eachEntry(ctx, tx, catalog.Definitions(), func(e btree.Entry) error {
		def, err := catalog.Decode(e.Value)
		all = append(all, &Collection{def, tx})
		return err
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(all, func(a, b *Collection) int { return strings.Compare(a.Name, b.Name) })
	return all, nil
}

// save writes the definition, which makes the collection exist.
func (c *Collection) save() error {
	write := c.Tx.Insert
	if c.Exists() {
		write = c.Tx.Replace
	}
	stored, err := c.Encode()
	if err == nil {
		write(c.Key(), stored)
	}
	return err
}

// Get opens a collection and returns a document for each id, or nil where there is none.
func Get(ctx context.Context, tx *txn.Tx, name string, ids []value.Value) (*Collection, []value.Object, error) {
	return getWith(ctx, tx, name, ids, func(*txn.Reader, *catalog.Collection) {})
}

func getWith(ctx context.Context, tx *txn.Tx, name string, ids []value.Value, also func(*txn.Reader, *catalog.Collection)) (*Collection, []value.Object, error) {
	first := newLookup(ids[:min(len(ids), keysPerRead)])
	c, err := OpenWith(ctx, tx, name, func(r *txn.Reader, def *catalog.Collection) {
		first.read(r, def)
		also(r, def)
	})
	if err != nil {
		return nil, nil, err
	}
	if c.Covered() != nil {
		first = lookup{}
	}
	docs, err := first.decode()
	if err != nil {
		return nil, nil, err
	}
	rest, err := c.Fetch(ctx, ids[len(docs):])
	return c, append(docs, rest...), err
}

// Fetch returns a document for each id, or nil where there is none.
func (c *Collection) Fetch(ctx context.Context, ids []value.Value) (docs []value.Object, err error) {
	if c.Covered() != nil {
		return c.fetchCovered(ctx, ids)
	}
	for chunk := range slices.Chunk(ids, keysPerRead) {
		l := newLookup(chunk)
		if err := c.Tx.Read(ctx, func(r *txn.Reader) { l.read(r, c.Collection) }); err != nil {
			return nil, err
		}
		found, err := l.decode()
		if err != nil {
			return nil, err
		}
		docs = append(docs, found...)
	}
	return docs, nil
}

// lookup reads documents by id. A null id is not looked up.
type lookup struct {
	ids    []value.Value
	stored []btree.Value
}

func newLookup(ids []value.Value) lookup { return lookup{ids, make([]btree.Value, len(ids))} }

func (l lookup) read(r *txn.Reader, def *catalog.Collection) {
	for i, id := range l.ids {
		if !id.IsNull() {
			l.stored[i] = Stored(r, def, id)
		}
	}
}

// Stored returns the stored form of a document, or nil.
func Stored(r *txn.Reader, def *catalog.Collection, id value.Value) btree.Value {
	if stored, found := r.Get(def.DocumentKey(id)); found {
		return stored
	}
	return nil
}

func (l lookup) decode() (docs []value.Object, err error) {
	docs = make([]value.Object, len(l.ids))
	for i, stored := range l.stored {
		if stored == nil {
			continue
		}
		if docs[i], err = value.DecodeStored(l.ids[i], stored); err != nil {
			return nil, err
		}
	}
	return docs, nil
}

// ID returns the id of a document that was read or prepared.
func ID(doc value.Object) value.Value { return doc[0].Value }

// walk calls visit with each entry that a source of sorted entries holds.
type walk func(visit func(btree.Entry) error) error

// eachEntry reads a range to its end.
func eachEntry(ctx context.Context, tx *txn.Tx, keys btree.Range, visit func(btree.Entry) error) error {
	cursor, err := openWhole(ctx, tx, keys)
	if err != nil {
		return err
	}
	return drain(ctx, cursor, visit)
}

func openWhole(ctx context.Context, tx *txn.Tx, keys btree.Range) (*txn.Cursor, error) {
	cursor := tx.Cursor(keys, false)
	return cursor, tx.Read(ctx, func(r *txn.Reader) { r.Fill(cursor, btree.Window{Bytes: scanBytes}) })
}

func drain(ctx context.Context, cursor *txn.Cursor, visit func(btree.Entry) error) error {
	for {
		e, ok, err := cursor.Next(ctx)
		if err == nil && ok {
			err = visit(e)
		}
		if err != nil || !ok {
			return err
		}
	}
}

// stored walks over the documents that the transaction sees.
func (c *Collection) stored(ctx context.Context) walk {
	return func(visit func(btree.Entry) error) error { return eachEntry(ctx, c.Tx, c.Documents(), visit) }
}

// inBatches decodes documents and hands them over a bounded batch at a time.
// A deleted document comes as its id, and nil.
func (c *Collection) inBatches(documents walk, visit func(ids []value.Value, docs []value.Object) error) error {
	var ids []value.Value
	var docs []value.Object
	size := 0
	err := documents(func(e btree.Entry) error {
		id, err := c.DocumentID(e.Key)
		var doc value.Object
		if err == nil && e.Weight != btree.Deleted {
			doc, err = value.DecodeStored(id, e.Value)
		}
		ids, docs, size = append(ids, id), append(docs, doc), size+len(e.Value)
		if err == nil && (len(docs) == batchSize || size >= batchBytes) {
			err = visit(ids, docs)
			ids, docs, size = ids[:0], docs[:0], 0
		}
		return err
	})
	if err != nil || len(docs) == 0 {
		return err
	}
	return visit(ids, docs)
}
