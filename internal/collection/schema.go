package collection

import (
	"context"
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// AddReference declares a reference, or changes what a deletion does to one. It
// checks the documents that are there, and adds an index on the field if none
// starts with it.
func AddReference(ctx context.Context, db *txn.DB, name string, ref catalog.Reference) error {
	if err := catalog.ValidateName(ref.Target); err != nil {
		return err
	}
	if ref.Path.Steps[0].Name == value.IDField || ref.OnDelete > catalog.Unset {
		return fault.Invalid.Errorf("a reference needs a field other than _id, and must refuse, cascade or unset")
	}
	written := ref.Path
	declared := false
	err := db.View(ctx, func(tx *txn.Tx) error {
		c, err := Open(ctx, tx, name)
		if err != nil {
			return err
		}
		if ref.Path, err = c.resolveReference(ctx, written); err != nil {
			return err
		}
		declared = slices.ContainsFunc(c.ReferencesTo(ref.Target), func(old catalog.Reference) bool {
			return old.Path.Equal(ref.Path) && old.OnDelete == ref.OnDelete
		})
		return nil
	})
	if err != nil || declared {
		return err
	}
	return alter(ctx, db, name, func(c *Collection) error { return c.addReference(ctx, ref) })
}

func (c *Collection) addReference(ctx context.Context, ref catalog.Reference) error {
	for i, old := range c.References {
		if old.Path.Equal(ref.Path) && old.Target == ref.Target {
			c.References[i] = ref
			return c.save()
		}
		if old.Path.Overlaps(ref.Path) {
			return fault.Invalid.Errorf("field %s already refers to %q; drop that reference first", old.Path, old.Target)
		}
	}
	c.References = append(c.References, ref)
	census := c.NewCensus([]value.Path{ref.Path})
	if err := c.checkAllTargets(ctx, []catalog.Reference{ref}, census.over(c.stored(ctx))); err != nil {
		return err
	}
	if err := census.Warn(ctx); err != nil {
		return err
	}
	if err := c.noteReferrer(ctx, ref.Target); err != nil {
		return err
	}
	for _, name := range append([]string{c.Name}, c.Referrers...) {
		from, err := c.other(ctx, name)
		if err != nil {
			return err
		}
		for _, ix := range from.Indexes {
			if err := from.checkOneHop(ctx, ix, c); err != nil {
				return err
			}
		}
	}
	outdated := c.indexesThrough(ref)
	if c.IndexOn(ref.Path) == nil {
		added, removed, err := c.Ensure(catalog.Index{Fields: value.Terms{{Path: ref.Path}}})
		if err != nil {
			return err
		}
		if removed != nil { // It stopped at arrays.
			if err := clearRange(ctx, c.Tx, removed.Range()); err != nil {
				return err
			}
		}
		outdated = append(outdated, added)
	}
	if err := c.save(); err != nil {
		return err
	}
	return c.rebuild(ctx, outdated...)
}

// DropReference makes a field an ordinary one again. Its index stays.
func DropReference(ctx context.Context, db *txn.DB, name string, path value.Path) error {
	return alter(ctx, db, name, func(c *Collection) error {
		i := c.referenceSpelt(path)
		if i < 0 {
			return fault.NotFound.Errorf("collection %q has no reference in field %s", name, path)
		}
		ref := c.References[i]
		if through := c.indexesThrough(ref); len(through) > 0 {
			return fault.Invalid.Errorf("the %s needs the reference in field %s; drop the index first", through[0], path)
		}
		c.References = slices.Delete(c.References, i, i+1)
		if err := c.noteReferrer(ctx, ref.Target); err != nil {
			return err
		}
		return c.save()
	})
}

// referenceSpelt returns the place of the reference in a field as a user wrote it, or -1.
func (c *Collection) referenceSpelt(written value.Path) int {
	return slices.IndexFunc(c.References, func(ref catalog.Reference) bool { return ref.Path.WrittenAs(written) })
}

func (c *Collection) indexesThrough(ref catalog.Reference) []*catalog.Index {
	return slices.DeleteFunc(slices.Clone(c.Indexes), func(ix *catalog.Index) bool { return ref.Beyond(ix.Fields.Paths()) == nil })
}

// noteReferrer records in a target's definition whether c refers to it.
func (c *Collection) noteReferrer(ctx context.Context, targetName string) error {
	target, err := c.other(ctx, targetName)
	if err != nil {
		return err
	}
	target.Referrers = slices.DeleteFunc(target.Referrers, func(name string) bool { return name == c.Name })
	if len(c.ReferencesTo(targetName)) > 0 {
		target.Referrers = append(target.Referrers, c.Name)
	}
	if target == c {
		return nil // the caller saves it
	}
	return target.save()
}

// Drop deletes a collection with its documents and indexes.
func Drop(ctx context.Context, db *txn.DB, name string) error {
	return alter(ctx, db, name, func(c *Collection) error {
		if !c.Exists() {
			return fault.NotFound.Errorf("there is no collection %q", name)
		}
		for _, referrer := range c.Referrers {
			if referrer != name {
				return fmt.Errorf("%w: collection %q refers to %q; drop it or its reference first", ErrReference, referrer, name)
			}
		}
		refs := c.References
		c.References = nil
		for _, ref := range refs {
			if err := c.noteReferrer(ctx, ref.Target); err != nil {
				return err
			}
		}
		c.Tx.Delete(c.Key())
		return clearRange(ctx, c.Tx, c.Range())
	})
}
