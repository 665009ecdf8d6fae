package txn

import (
	"context"
	"math"
	"slices"

	"github.com/zdb/zdb/btree"
)

// sealedShare is about what is left of an entry's size in a sealed leaf. An
// error in it only shifts work to the next fold, which sees the real sizes.
const sealedShare = 0.45

// recentLimit is the size of the recent tree at which folds cost least. A fold
// rewrites all of it, R bytes, and moves a tail's worth T into the main tree of
// M bytes. Changes are twice as dense at the cursor as on average, so that
// rewrites M·T/2R bytes. The sum is least at R = √(M·T/2).
func recentLimit(mainBytes int64, tailLimit int) int64 {
	return int64(math.Sqrt(float64(mainBytes) * float64(tailLimit) / 2))
}

// absorb returns the trees with a tail folded in. What the recent tree has no
// room for goes to the main tree, from the cursor on.
func (t trees) absorb(ctx context.Context, forest btree.Forest, tail layer, tailLimit int, diff *btree.Diff) (_ trees, err error) {
	t.resident = tail.within(residentRange)
	changes := tail[len(t.resident):]
	if len(changes) == 0 {
		return t, nil
	}
	_, mainBytes := t.main.Size()
	_, recentBytes := t.recent.Size()
	excess := recentBytes + int64(sealedShare*float64(changes.size())) - recentLimit(mainBytes, tailLimit)

	var toMain, toRecent []btree.Edit
	for _, r := range []Range{{From: t.cursor}, {To: append(Key{}, t.cursor...)}} {
		if excess <= 0 {
			break
		}
		swept, old, err := t.sweep(ctx, forest, changes, r, &excess)
		if err != nil {
			return trees{}, err
		}
		moving := changes.within(swept)
		for _, e := range moving.over(old, ascending) {
			toMain = append(toMain, settled(e))
		}
		for _, e := range old {
			toRecent = append(toRecent, btree.Edit{Entry: Entry{Key: e.Key}, Op: btree.Remove})
		}
		first := changes.search(swept.From, ascending)
		changes = slices.Concat(changes[:first], changes[first+len(moving):])
		if t.cursor = swept.To; swept.To != nil {
			break
		}
	}
	for _, e := range changes {
		toRecent = append(toRecent, btree.Edit{Entry: e, Op: btree.Stack})
	}
	t.recent.Favoured = true
	if t.main, err = forest.Update(ctx, t.main, sorted(toMain), diff); err != nil {
		return trees{}, err
	}
	t.recent, err = forest.Update(ctx, t.recent, sorted(toRecent), diff)
	return t, err
}

// sweep returns the start of r whose changes, new and recent, seal to about
// budget bytes, with the recent tree's entries there.
func (t trees) sweep(ctx context.Context, forest btree.Forest, changes layer, r Range, budget *int64) (swept Range, old layer, err error) {
	if err := forest.Descend(ctx, func(d *btree.Descent) {
		entries, rest, more := d.Scan(t.recent, r, false, Window{Bytes: *budget + btree.DefaultBlockSize})
		if swept, old = r, entries; more {
			swept.To = rest.From
		}
	}); err != nil {
		return Range{}, nil, err
	}
	for _, e := range changes.within(swept).over(old, ascending) {
		if *budget <= 0 {
			swept.To = e.Key
			break
		}
		*budget -= int64(math.Ceil(sealedShare * float64(entrySize(e))))
	}
	return swept, old.within(swept), nil
}

// settled returns the edit that makes a change final in the main tree.
func settled(e Entry) btree.Edit {
	if e.Weight == btree.Deleted {
		return btree.Edit{Entry: e, Op: btree.Remove}
	}
	return btree.Edit{Entry: e, Op: btree.Put}
}

func sorted(edits []btree.Edit) []btree.Edit {
	slices.SortFunc(edits, func(a, b btree.Edit) int { return a.Key.Compare(b.Key) })
	return edits
}

// overwrite applies edits to the main tree, and takes their keys out of the
// recent tree, which would hide them. It spoils edits.
func (t *trees) overwrite(ctx context.Context, forest btree.Forest, edits []btree.Edit, diff *btree.Diff) (err error) {
	if t.main, err = forest.Update(ctx, t.main, edits, diff); err != nil {
		return err
	}
	if entries, _ := t.recent.Size(); entries == 0 {
		return nil
	}
	for i := range edits {
		edits[i].Op, edits[i].Value = btree.Remove, nil
	}
	t.recent, err = forest.Update(ctx, t.recent, edits, diff)
	return err
}
