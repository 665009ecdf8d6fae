package collection

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Row is a document with some of the documents that it refers to. A condition
// can be evaluated on it.
type Row struct {
	Doc   value.Object
	links []link
}

type link struct {
	path    value.Path
	targets map[value.Value]*Row // by id; shared by the rows of a batch
}

// At returns the value at a path, which may lead through a reference. Through
// an array of references it is null, as it is through any array.
func (r *Row) At(path value.Path) value.Value {
	for _, l := range r.links {
		if len(path) > len(l.path) && path.HasPrefix(l.path) {
			if target := l.targets[r.Doc.At(l.path)]; target != nil {
				return target.At(path[len(l.path):])
			}
			return value.Null
		}
	}
	return r.Doc.At(path)
}

// Expanded returns the document with the related documents in place of their ids.
func (r *Row) Expanded() value.Object {
	doc := r.Doc
	for _, l := range r.links {
		if held := doc.At(l.path); !held.IsNull() {
			doc, _ = doc.With(l.path, mapIDs(held, func(id value.Value) value.Value { // the path is there
				if target := l.targets[id]; target != nil {
					return target.Expanded().Value()
				}
				return id
			}))
		}
	}
	return doc
}

// mapIDs applies f to what a reference's field holds, or to each of its members.
func mapIDs(held value.Value, f func(value.Value) value.Value) value.Value {
	if held.Kind() != value.KindArray {
		return f(held)
	}
	items := slices.Clone(held.Items())
	for i, item := range items {
		items[i] = f(item)
	}
	return value.Array(items...)
}

// Join returns a row for each document, nil ones included, in which the paths
// can be looked up. It fetches the related documents of all of them together.
func (c *Collection) Join(ctx context.Context, docs []value.Object, paths []value.Path) ([]Row, error) {
	refs := c.Followed(paths)
	ids := make([][]value.Value, len(refs))
	for i, ref := range refs {
		ids[i] = targetIDs(ref, docs)
	}
	if len(refs) > 1 {
		if err := c.Tx.Read(ctx, func(r *txn.Reader) { prefetchTargets(r, refs, docs) }); err != nil {
			return nil, err
		}
	}
	links := make([]link, len(refs))
	for i, ref := range refs {
		links[i] = link{ref.Path, make(map[value.Value]*Row, len(ids[i]))}
		if len(ids[i]) == 0 {
			continue
		}
		target, found, err := Get(ctx, c.Tx, ref.Target, ids[i])
		if err != nil {
			return nil, err
		}
		joined, err := target.Join(ctx, found, ref.Beyond(paths))
		if err != nil {
			return nil, err
		}
		for j := range joined {
			if joined[j].Doc != nil {
				links[i].targets[ids[i][j]] = &joined[j]
			}
		}
	}
	rows := make([]Row, len(docs))
	for i, doc := range docs {
		rows[i] = Row{doc, links}
	}
	return rows, nil
}

// targetIDs returns the distinct, valid ids that the documents refer to.
func targetIDs(ref catalog.Reference, docs []value.Object) (ids []value.Value) {
	seen := map[value.Value]bool{}
	for _, doc := range docs {
		for _, id := range ref.IDs(doc) {
			if id = bareID(id); !seen[id] && value.ValidateID(id) == nil {
				seen[id], ids = true, append(ids, id)
			}
		}
	}
	return ids
}

// prefetchTargets brings into the cache, in shared flights, the documents that
// docs refer to.
func prefetchTargets(r *txn.Reader, refs []catalog.Reference, docs []value.Object) {
	for _, ref := range refs {
		target, ids := catalog.New(ref.Target), targetIDs(ref, docs)
		newLookup(ids[:min(len(ids), batchSize)]).read(r, target)
	}
}
