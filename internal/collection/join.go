package collection

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Join returns the documents, nil ones included, with the ids [value.Linked]
// that the paths lead through. It fetches the related documents of all of them together.
func (c *Collection) Join(ctx context.Context, docs []value.Object, paths []value.Path) ([]value.Object, error) {
	return c.join(ctx, docs, paths, value.Linked)
}

// Expand is Join with the related documents in place of their ids.
func (c *Collection) Expand(ctx context.Context, docs []value.Object, paths []value.Path) ([]value.Object, error) {
	return c.join(ctx, docs, paths, func(_ value.Value, target value.Object) value.Value { return target.Value() })
}

// A linker returns what takes the place of a related document's id.
type linker func(id value.Value, target value.Object) value.Value

func (c *Collection) join(ctx context.Context, docs []value.Object, paths []value.Path, link linker) ([]value.Object, error) {
	refs := c.Followed(paths)
	if len(refs) == 0 {
		return docs, nil
	}
	if len(refs) > 1 {
		if err := c.Tx.Read(ctx, func(r *txn.Reader) { prefetchTargets(r, refs, docs) }); err != nil {
			return nil, err
		}
	}
	joined := slices.Clone(docs)
	for _, ref := range refs {
		links, err := c.links(ctx, ref, targetIDs(ref, docs), ref.Beyond(paths), link)
		if err != nil {
			return nil, err
		}
		for i, doc := range joined {
			joined[i] = ref.MapIDs(doc, func(id value.Value) (value.Value, bool) {
				if linked, found := links[id]; found {
					return linked, true
				}
				return id, true
			})
		}
	}
	return joined, nil
}

// links returns what takes the place of each id whose document exists.
func (c *Collection) links(ctx context.Context, ref catalog.Reference, ids []value.Value, paths []value.Path, link linker) (map[value.Value]value.Value, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	target, found, err := Get(ctx, c.Tx, ref.Target, ids)
	if err != nil {
		return nil, err
	}
	found, err = target.join(ctx, found, paths, link)
	if err != nil {
		return nil, err
	}
	links := make(map[value.Value]value.Value, len(ids))
	for i, doc := range found {
		if doc != nil {
			links[ids[i]] = link(ids[i], doc)
		}
	}
	return links, nil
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
