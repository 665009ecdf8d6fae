package collection

import (
	"bytes"
	"context"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Change takes a document from Old, as the transaction read it, to New. Both
// start with the same id. Either may be nil.
type Change struct{ Old, New value.Object }

// Apply makes the changes, with all that follows from them in this and in other
// collections. Of several changes to one document, the last counts. If it
// fails, some may be written: see [txn.Tx.Atomically].
func (c *Collection) Apply(ctx context.Context, changes []Change) error {
	if len(changes) == 0 {
		return nil
	}
	b := &batch{tx: c.Tx}
	own := b.add(c)
	for _, change := range changes {
		id := change.id()
		e := own.edit(id, change.Old)
		e.New, e.rewritten = c.withBareIDs(change.New), true
	}
	if err := b.apply(ctx); err != nil {
		return err
	}
	outdated := c.outdated()
	for _, change := range changes {
		outdated = c.warnOfWritten(outdated, change.New)
	}
	if c.Exists() {
		return nil
	}
	return c.save()
}

func (c Change) id() value.Value {
	if c.New != nil {
		return ID(c.New)
	}
	return ID(c.Old)
}

// batch is the work of one Apply.
type batch struct {
	tx     *txn.Tx
	groups []*group
}

// group holds a batch's edits in one collection.
type group struct {
	*Collection
	edits []*edit
	byID  map[value.Value]*edit
}

type edit struct {
	Change
	// rewritten is false if the document stays as it is, and only its entries
	// follow a related document.
	rewritten bool
	// followed says that the references to this deleted document were dealt with.
	followed bool
}

func (b *batch) add(c *Collection) *group {
	g := &group{Collection: c, byID: map[value.Value]*edit{}}
	b.groups = append(b.groups, g)
	return g
}

func (b *batch) group(ctx context.Context, name string) (*group, error) {
	if i := slices.IndexFunc(b.groups, func(g *group) bool { return g.Name == name }); i >= 0 {
		return b.groups[i], nil
	}
	c, err := Open(ctx, b.tx, name)
	if err != nil {
		return nil, err
	}
	return b.add(c), nil
}

// edit returns the edit of a document. A new one leaves the document as it is.
func (g *group) edit(id value.Value, old value.Object) *edit {
	e := g.byID[id]
	if e == nil {
		e = &edit{Change: Change{old, old}}
		g.byID[id], g.edits = e, append(g.edits, e)
	}
	return e
}

func (g *group) docs(side func(*edit) value.Object) []value.Object {
	docs := make([]value.Object, len(g.edits))
	for i, e := range g.edits {
		docs[i] = side(e)
	}
	return docs
}

func before(e *edit) value.Object { return e.Old }
func after(e *edit) value.Object  { return e.New }

// apply derives the old entries before it writes any document and the new ones
// after it wrote them all, since an entry may hold a field of another document.
func (b *batch) apply(ctx context.Context) (err error) {
	if err := b.followDeletes(ctx); err != nil {
		return err
	}
	if err := b.followUpdates(ctx); err != nil {
		return err
	}
	old := make([][]btree.Entry, len(b.groups))
	for i, g := range b.groups {
		if old[i], err = g.sortedEntries(ctx, before); err != nil {
			return err
		}
	}
	for _, g := range b.groups {
		if err := g.writeDocuments(); err != nil {
			return err
		}
	}
	for i, g := range b.groups {
		if err := g.checkTargets(ctx, g.References, g.docs(after), g.docs(before)); err != nil {
			return err
		}
		if err := g.writeEntries(ctx, old[i]); err != nil {
			return err
		}
	}
	return nil
}

func (g *group) sortedEntries(ctx context.Context, side func(*edit) value.Object) (entries []btree.Entry, err error) {
	err = g.entries(ctx, g.Indexes, g.docs(side), func(key btree.Key, stored btree.Value) error {
		entries = append(entries, btree.Entry{Key: bytes.Clone(key), Value: bytes.Clone(stored)})
		return nil
	})
	slices.SortFunc(entries, func(a, b btree.Entry) int { return a.Key.Compare(b.Key) })
	return entries, err
}

func (g *group) writeDocuments() error {
	for _, e := range g.edits {
		switch key := g.DocumentKey(e.id()); {
		case !e.rewritten:
		case e.New == nil:
			g.Tx.Delete(key)
		default:
			stored, err := appendStored(nil, e.New)
			if err != nil {
				return err
			}
			if e.Old == nil {
				g.Tx.Insert(key, stored)
			} else {
				g.Tx.Replace(key, stored)
			}
		}
	}
	return nil
}

// writeEntries writes only what differs between the old and the new entries.
func (g *group) writeEntries(ctx context.Context, old []btree.Entry) error {
	fresh, err := g.sortedEntries(ctx, after)
	if err != nil {
		return err
	}
	var added []uniqueKey
	for _, e := range fresh {
		for ; len(old) > 0 && old[0].Key.Compare(e.Key) < 0; old = old[1:] {
			g.Tx.Delete(old[0].Key)
		}
		if len(old) > 0 && old[0].Key.Compare(e.Key) == 0 {
			if !bytes.Equal(old[0].Value, e.Value) {
				g.Tx.Replace(e.Key, e.Value)
			}
			old = old[1:]
			continue
		}
		g.Tx.Insert(e.Key, e.Value)
		if u, err := g.unique(e.Key); err != nil {
			return err
		} else if u.prefix != nil {
			added = append(added, u)
		}
	}
	for _, e := range old {
		g.Tx.Delete(e.Key)
	}
	return g.checkUnique(ctx, added)
}
