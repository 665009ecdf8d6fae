package collection

import (
	"context"
	"fmt"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// withBareIDs undoes [Collection.Expand], so that a document that was read with
// its related documents can be written back.
func (c *Collection) withBareIDs(doc value.Object) value.Object {
	isObject := func(v value.Value) bool { return v.Kind() == value.KindObject }
	for _, ref := range c.References {
		if slices.ContainsFunc(ref.IDs(doc), isObject) {
			doc = ref.MapIDs(doc, func(held value.Value) (value.Value, bool) { return bareID(held), true })
		}
	}
	return doc
}

// bareID returns the id of a related document, or else v.
func bareID(v value.Value) value.Value {
	if id, ok := v.Object().Get(value.IDField); ok {
		return id
	}
	return v
}

// checkTargets refuses a document that refers to one that does not exist. If
// old is given, it trusts a field that did not change.
func (c *Collection) checkTargets(ctx context.Context, refs []catalog.Reference, docs, old []value.Object) error {
	for _, ref := range refs {
		changed := docs
		if old != nil {
			changed = nil
			for i, doc := range docs {
				if !slices.Equal(ref.IDs(doc), ref.IDs(old[i])) {
					changed = append(changed, doc)
				}
			}
		}
		if err := c.eachDangling(ctx, ref, changed, func(broken error) error { return broken }); err != nil {
			return err
		}
	}
	return nil
}

// eachDangling reports an [ErrReference] for each thing in the reference's field that is no document's id.
func (c *Collection) eachDangling(ctx context.Context, ref catalog.Reference, docs []value.Object, report func(error) error) error {
	ids := targetIDs(ref, docs)
	target := Collection{catalog.New(ref.Target), c.Tx}
	found, err := target.Fetch(ctx, ids)
	if err != nil {
		return err
	}
	exists := make(map[value.Value]bool, len(ids))
	for i, id := range ids {
		exists[id] = found[i] != nil
	}
	for _, doc := range docs {
		for _, id := range ref.IDs(doc) {
			if exists[id] {
				continue
			}
			if err := report(c.dangling(ref, doc, id)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *Collection) dangling(ref catalog.Reference, doc value.Object, id value.Value) error {
	if err := value.ValidateID(id); err != nil {
		return fmt.Errorf("%w: field %s of document %s in %q must hold an _id of %q: %v", ErrReference, ref.Path, ID(doc), c.Name, ref.Target, err.Error())
	}
	return fmt.Errorf("%w: field %s of document %s in %q refers to %s, which is not in %q; store that one first",
		ErrReference, ref.Path, ID(doc), c.Name, id, ref.Target)
}

// checkAllTargets is checkTargets for every document of a walk.
func (c *Collection) checkAllTargets(ctx context.Context, refs []catalog.Reference, documents walk) error {
	if len(refs) == 0 {
		return nil
	}
	return c.inBatches(documents, func(_ []value.Value, docs []value.Object) error {
		return c.checkTargets(ctx, refs, docs, nil)
	})
}

// Referrers calls visit with each document that refers to the one with this id.
func Referrers(ctx context.Context, tx *txn.Tx, name string, id value.Value, visit func(from string, field value.Path, id value.Value) error) error {
	c, err := Open(ctx, tx, name)
	if err != nil {
		return err
	}
	b := &batch{tx: tx}
	return b.eachReference(ctx, b.add(c), func(from *group, ref catalog.Reference) error {
		if err := from.WarnOfStored(ctx, ref, ref.Path); err != nil {
			return err
		}
		mayRepeat := from.IndexOn(ref.Path).MayFanOut()
		seen := map[value.Value]bool{}
		return from.eachReferrer(ctx, ref, []value.Value{id}, func(id value.Value) error {
			if seen[id] {
				return nil
			}
			if mayRepeat {
				seen[id] = true
			}
			return visit(from.Name, ref.Path, id)
		})
	})
}

// eachReferrer calls visit with the id of each document of c whose reference
// holds one of the targets: once for each entry that it has for them.
func (c *Collection) eachReferrer(ctx context.Context, ref catalog.Reference, targets []value.Value, visit func(id value.Value) error) error {
	ix := c.IndexOn(ref.Path)
	for chunk := range slices.Chunk(targets, batchSize) {
		var cursors []*txn.Cursor
		for i := range chunk {
			for _, part := range []catalog.Part{catalog.Whole, catalog.Members(0)} {
				cursors = append(cursors, c.Tx.Cursor(btree.Prefix(ix.AppendValues(nil, part, chunk[i:i+1])), false))
			}
		}
		err := c.Tx.Read(ctx, func(r *txn.Reader) {
			for _, cursor := range cursors {
				r.Fill(cursor, btree.Window{Bytes: scanBytes / int64(len(cursors))})
			}
		})
		if err != nil {
			return err
		}
		for _, cursor := range cursors {
			err := drain(ctx, cursor, func(e btree.Entry) error {
				id, err := ix.ID(e.Key)
				if err != nil {
					return err
				}
				return visit(id)
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// referrers returns an edit for each document that referred to one of the
// targets before the batch.
func (g *group) referrers(ctx context.Context, ref catalog.Reference, targets []value.Value) ([]*edit, error) {
	var ids []value.Value
	seen := map[value.Value]bool{}
	err := g.eachReferrer(ctx, ref, targets, func(id value.Value) error {
		if !seen[id] {
			seen[id], ids = true, append(ids, id)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	docs, err := g.Fetch(ctx, ids)
	if err != nil {
		return nil, err
	}
	edits := make([]*edit, len(ids))
	for i, id := range ids {
		if docs[i] == nil {
			return nil, fault.Corrupt.Errorf("the %s of %q lists document %s, which does not exist", g.IndexOn(ref.Path), g.Name, id)
		}
		edits[i] = g.edit(id, docs[i])
	}
	return edits, nil
}

// eachReference calls visit with each reference to the collection of target.
func (b *batch) eachReference(ctx context.Context, target *group, visit func(from *group, ref catalog.Reference) error) error {
	for _, name := range target.Referrers {
		from, err := b.group(ctx, name)
		if err != nil {
			return err
		}
		for _, ref := range from.ReferencesTo(target.Name) {
			if err := visit(from, ref); err != nil {
				return err
			}
		}
	}
	return nil
}

// followDeletes cascades and unsets until nothing more is deleted. Only then
// does it refuse, since a document that objects may be deleted too.
func (b *batch) followDeletes(ctx context.Context) error {
	type objection struct {
		by  *edit
		err error
	}
	var objections []objection
	for i := 0; i < len(b.groups); i++ {
		g := b.groups[i]
		deleted := g.newlyDeleted()
		if len(deleted) == 0 || len(g.Referrers) == 0 {
			continue
		}
		gone := func(id value.Value) bool { return g.byID[id] != nil && g.byID[id].New == nil }
		err := b.eachReference(ctx, g, func(from *group, ref catalog.Reference) error {
			if err := from.WarnOfStored(ctx, ref, ref.Path); err != nil {
				return err
			}
			edits, err := from.referrers(ctx, ref, deleted)
			for _, e := range edits {
				ids := ref.IDs(e.New)
				at := slices.IndexFunc(ids, gone)
				switch {
				case at < 0:
				case ref.OnDelete == catalog.Cascade:
					e.New, e.rewritten = nil, true
				case ref.OnDelete == catalog.Unset:
					e.New = ref.MapIDs(e.New, func(id value.Value) (value.Value, bool) { return id, !gone(id) })
					e.rewritten = true
				default:
					objections = append(objections, objection{e, fmt.Errorf(
						"%w: field %s of document %s in %q refers to document %s of %q; change or delete that one first",
						ErrReference, ref.Path, e.id(), from.Name, ids[at], g.Name)})
				}
			}
			return err
		})
		if err != nil {
			return err
		}
		i = -1 // a cascade may have deleted from any group
	}
	for _, o := range objections {
		if o.by.New != nil {
			return o.err
		}
	}
	return nil
}

func (g *group) newlyDeleted() (ids []value.Value) {
	for _, e := range g.edits {
		if e.New == nil && !e.followed {
			e.followed, ids = true, append(ids, e.id())
		}
	}
	return ids
}

// followUpdates adds the documents whose entries hold a field that changes.
func (b *batch) followUpdates(ctx context.Context) error {
	for _, g := range b.groups { // those added on the way rewrite nothing
		if !slices.ContainsFunc(g.edits, func(e *edit) bool { return e.Old != nil && e.New != nil }) {
			continue
		}
		err := b.eachReference(ctx, g, func(from *group, ref catalog.Reference) error {
			indexed := ref.Beyond(catalog.IndexedPaths(from.Indexes))
			var changed []value.Value
			for _, e := range g.edits {
				if e.alters(indexed) {
					changed = append(changed, e.id())
				}
			}
			_, err := from.referrers(ctx, ref, changed)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// alters reports whether the document stays, with another value at one of the paths.
func (c Change) alters(paths []value.Path) bool {
	return c.Old != nil && c.New != nil && slices.ContainsFunc(paths, func(path value.Path) bool {
		// A projection also shows which member of an array holds a value.
		field := []value.Path{{Steps: path.Steps}}
		return !value.Identical(c.Old.Project(field).Value(), c.New.Project(field).Value())
	})
}
