package collection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// maxConflictsListed bounds the conflicts that an [UpgradePlan] spells out.
const maxConflictsListed = 100

// An UpgradePlan says what [Upgrade] would do to a database's collections.
type UpgradePlan struct {
	// Rebuilt names indexes and references.
	Rebuilt []string
	// Conflicts are the first of the duplicates and dangling references that the new meaning finds.
	Conflicts     []string
	ConflictCount int64
	FirstConflict error
}

// Shared reports whether a live share holds an index of format 1, and could not hold its successor.
type Shared func(collection string, ix *catalog.Index) bool

// A renewal replaces an index of format 1.
type renewal struct {
	old   *catalog.Index
	fresh catalog.Index
	// shared says that the old one is retired, not dropped.
	shared bool
}

// PlanUpgrade reads every collection that has a reference or an ordered index to rebuild.
func PlanUpgrade(ctx context.Context, tx *txn.Tx, shared Shared) (plan UpgradePlan, _ error) {
	all, err := List(ctx, tx)
	if err != nil {
		return plan, err
	}
	for _, c := range all {
		if err := c.planUpgrade(ctx, shared, &plan); err != nil {
			return plan, fmt.Errorf("collection %q: %w", c.Name, err)
		}
	}
	return plan, nil
}

func (c *Collection) planUpgrade(ctx context.Context, shared Shared, plan *UpgradePlan) error {
	renewals, err := c.renewals(ctx, shared)
	if err != nil {
		return err
	}
	refs := c.renewReferences()
	for _, ref := range refs {
		plan.Rebuilt = append(plan.Rebuilt, c.Name+": "+ref.String())
	}
	for _, r := range renewals {
		plan.Rebuilt = append(plan.Rebuilt, c.Name+": "+r.fresh.String())
	}
	indexes, err := c.replaceIndexes(renewals)
	if err != nil {
		return err
	}
	// Any other takes every document.
	demanding := slices.DeleteFunc(indexes, func(ix *catalog.Index) bool { return !ix.Unique && (ix.Text != nil || !ix.MayFanOut()) })
	return c.eachConflict(ctx, demanding, refs, func(conflict error) error {
		plan.ConflictCount++
		plan.FirstConflict = cmp.Or(plan.FirstConflict, conflict)
		if len(plan.Conflicts) < maxConflictsListed {
			plan.Conflicts = append(plan.Conflicts, conflict.Error())
		}
		return nil
	})
}

// renewals returns what becomes of the indexes of format 1.
func (c *Collection) renewals(ctx context.Context, shared Shared) (renewals []renewal, _ error) {
	for _, ix := range c.Indexes {
		oldTokenizer := ix.Text != nil && !ix.Retired && fulltext.IsFormat1(ix.Text.Tokenizer)
		if !ix.Outdated() && !oldTokenizer {
			continue
		}
		fresh, err := c.renewed(ctx, ix)
		if err != nil {
			return nil, err
		}
		renewals = append(renewals, renewal{old: ix, fresh: fresh, shared: shared(c.Name, ix)})
	}
	return renewals, nil
}

func (c *Collection) renewed(ctx context.Context, old *catalog.Index) (fresh catalog.Index, err error) {
	fresh = catalog.Index{Fields: slices.Clone(old.Fields), Unique: old.Unique, Covering: old.Covering, FirstNumber: old.Rank()}
	for i, f := range old.Fields {
		if c.referenceSpelt(f.Path) >= 0 { // Its field is a plain one, whatever its name.
			fresh.Fields[i].Path = f.Path.ThroughArrays()
		} else if fresh.Fields[i].Path, err = c.settleColumn(ctx, f.Path.Renewed(), nil); err != nil {
			return fresh, err
		}
	}
	if old.Text != nil {
		fresh.Text = &catalog.Text{}
		fresh.Text.Language, fresh.Text.Tokenizer, err = fulltext.Settings(old.Text.Language)
	}
	return fresh, err
}

// renewReferences gives the references today's meaning, in memory, and returns those that it changed.
func (c *Collection) renewReferences() (renewed []catalog.Reference) {
	for i, ref := range c.References {
		if ref.Path.Outdated() {
			c.References[i].Path = ref.Path.ThroughArrays()
			renewed = append(renewed, c.References[i])
		}
	}
	return renewed
}

// dependsOn reports whether an index serves a reference, or leads through it.
func dependsOn(ix *catalog.Index, ref catalog.Reference) bool {
	return ix.Fields[0].Path.SpeltLike(ref.Path) || ref.Beyond(ix.Fields.Paths()) != nil
}

// replaceIndexes changes the definition in memory, and returns the indexes that must be built.
func (c *Collection) replaceIndexes(renewals []renewal) (added []*catalog.Index, _ error) {
	for _, r := range renewals {
		if r.shared {
			r.old.Retired = true
			r.old.Unique = false // its successor sees to that
		} else {
			c.Remove(r.old)
		}
		ix, _, err := c.Ensure(r.fresh)
		if err != nil {
			return nil, err
		}
		if ix != nil {
			added = append(added, ix)
		}
	}
	return added, nil
}

// eachConflict reports what the documents hold against indexes and references that are not stored yet.
func (c *Collection) eachConflict(ctx context.Context, indexes []*catalog.Index, refs []catalog.Reference, report func(error) error) error {
	if len(indexes)+len(refs) == 0 {
		return nil
	}
	entries := newEntrySorter()
	defer entries.close()
	keepUnique := func(key btree.Key, _ btree.Value) error {
		if !c.IndexOf(key).Unique {
			return nil
		}
		return entries.put(key, nil)
	}
	err := c.inBatches(c.stored(ctx), func(_ []value.Value, docs []value.Object) error {
		for _, ref := range refs {
			if err := c.eachDangling(ctx, ref, docs, report); err != nil {
				return err
			}
		}
		err := c.entries(ctx, indexes, docs, keepUnique)
		if errors.Is(err, fault.Invalid) { // a document with too many entries
			return report(fmt.Errorf("in %q, %w", c.Name, err))
		}
		return err
	})
	if err != nil {
		return err
	}
	return c.reportingDuplicates(entries.walk, report)(func(btree.Entry) error { return nil })
}

// Upgrade rebuilds the indexes and references of format 1 with today's meaning
// and tokenizer. Each step is a commit, so a later call goes on where one was stopped.
func Upgrade(ctx context.Context, db *txn.DB, shared Shared) error {
	var names []string
	err := db.View(ctx, func(tx *txn.Tx) error {
		all, err := List(ctx, tx)
		names = names[:0]
		for _, c := range all {
			names = append(names, c.Name)
		}
		return err
	})
	for i := 0; i < len(names) && err == nil; i++ {
		err = upgradeCollection(ctx, db, names[i], shared)
	}
	return err
}

func upgradeCollection(ctx context.Context, db *txn.DB, name string, shared Shared) error {
	var renewals []renewal
	var refs []catalog.Reference
	look := func(tx *txn.Tx) error {
		c, err := Open(ctx, tx, name)
		if err != nil {
			return err
		}
		renewals, err = c.renewals(ctx, shared)
		refs = c.renewReferences()
		return err
	}
	if err := db.View(ctx, look); err != nil {
		return err
	}
	if len(refs) > 0 || slices.ContainsFunc(renewals, func(r renewal) bool { return r.shared }) {
		if err := alter(ctx, db, name, func(c *Collection) error { return c.upgradeAtOnce(ctx, shared) }); err != nil {
			return err
		}
		if err := db.View(ctx, look); err != nil {
			return err
		}
	}
	for _, r := range renewals {
		if err := r.apply(ctx, db, name); err != nil {
			return err
		}
	}
	return nil
}

// upgradeAtOnce renews what cannot change piece by piece: the references with the
// indexes that depend on them, and the indexes that shares hold.
func (c *Collection) upgradeAtOnce(ctx context.Context, shared Shared) error {
	renewals, err := c.renewals(ctx, shared)
	if err != nil {
		return err
	}
	refs := c.renewReferences()
	if err := c.checkAllTargets(ctx, refs, c.stored(ctx)); err != nil {
		return err
	}
	renewals = slices.DeleteFunc(renewals, func(r renewal) bool {
		return !r.shared && !slices.ContainsFunc(refs, func(ref catalog.Reference) bool { return dependsOn(r.old, ref) })
	})
	before := slices.Clone(c.Indexes)
	added, err := c.replaceIndexes(renewals)
	if err != nil {
		return err
	}
	if err := c.save(); err != nil {
		return err
	}
	entries := newEntrySorter()
	defer entries.close()
	if err := c.renew(ctx, without(before, c.Indexes), added, entries); err != nil {
		return err
	}
	return c.store(ctx, entries)
}

// apply builds the fresh index while others write. The old one goes in the same
// commit, or right after it if their fields are spelt differently.
func (r renewal) apply(ctx context.Context, db *txn.DB, name string) error {
	err := addIndex(ctx, db, name, func(*Collection) (catalog.Index, error) { return r.fresh, nil })
	if err != nil || r.old.String() == r.fresh.String() {
		return err
	}
	return alter(ctx, db, name, func(c *Collection) error {
		return c.DropIndexes(ctx, func(ix *catalog.Index) bool { return ix.Number == r.old.Number })
	})
}
