package txn

import (
	"bytes"
	"context"
	"iter"
	"slices"

	"github.com/zdb/zdb/btree"
)

// A Difference is a key whose value differs between two snapshots.
type Difference struct {
	Change  // from the earlier one to the later
	Old     Value
	Existed bool
}

// ChangedSince returns in order the keys of a range whose values differ from
// those in an earlier transaction, which is confirmed and still open. Neither
// may have written. It reads only the leaves that the two do not share.
func (tx *Tx) ChangedSince(ctx context.Context, earlier *Tx, keys Range) iter.Seq2[Difference, error] {
	return func(yield func(Difference, error) bool) {
		tx.readSet().addRange(keys)
		for rest := keys; !rest.Empty(); {
			suspects, known, err := tx.suspects(ctx, earlier.layers(), rest)
			var found []Difference
			if err == nil {
				found, err = tx.compare(ctx, earlier, suspects)
			}
			if err != nil {
				yield(Difference{}, err)
				return
			}
			for _, d := range found {
				if !yield(d, nil) {
					return
				}
			}
			if rest.From = known.To; known.To == nil {
				return
			}
		}
	}
}

// suspects returns the keys at the start of a range for which some layer differs,
// and how far that start reaches.
func (tx *Tx) suspects(ctx context.Context, old layers, keys Range) (suspects []Key, known Range, err error) {
	now := tx.layers()
	var sides [2][]layer // for old and new: the tail, then the unshared parts of each tree
	err = tx.Read(ctx, func(r *Reader) {
		known, sides = keys, [2][]layer{{old.tail}, {now.tail}}
		for _, pair := range [][2]btree.Tree{{old.recent, now.recent}, {old.main, now.main}} {
			changed := r.descent.Changed(pair[0], pair[1], keys)
			for side, tree := range pair {
				entries, end := r.sample(tree, changed)
				sides[side], known = append(sides[side], entries), known.Intersect(Range{To: end})
			}
		}
	})
	if err != nil {
		return nil, Range{}, err
	}
	for i := range sides[0] {
		for side := range sides {
			for _, e := range sides[side][i].within(known) {
				if other, found := sides[1-side][i].get(e.Key); !found || other.Weight != e.Weight || !bytes.Equal(other.Value, e.Value) {
					suspects = append(suspects, e.Key)
				}
			}
		}
	}
	slices.SortFunc(suspects, Key.Compare)
	return slices.CompactFunc(suspects, func(a, b Key) bool { return a.Compare(b) == 0 }), known, nil
}

// sample reads the first few hundred kilobytes of a tree's ranges, and returns
// the key at which it stopped, or nil.
func (r *Reader) sample(tree btree.Tree, ranges []Range) (entries layer, end Key) {
	const rangesAtOnce, bytesAtOnce = 32, 256 << 10
	for i, keys := range ranges {
		if i == rangesAtOnce || entries.size() > 8*bytesAtOnce {
			return entries, keys.From
		}
		read, rest, more := r.descent.Scan(tree, keys, false, Window{Bytes: bytesAtOnce})
		if entries = append(entries, read...); more && len(read) > 0 {
			return entries, rest.From
		}
	}
	return entries, nil
}

func (tx *Tx) compare(ctx context.Context, earlier *Tx, keys []Key) ([]Difference, error) {
	all := make([]Difference, len(keys))
	old := earlier.layers()
	err := tx.Read(ctx, func(now *Reader) {
		then := Reader{descent: now.descent, layers: old}
		for i, key := range keys {
			value, exists := now.Get(key)
			all[i].Change = Change{Key: key, Value: value, Delete: !exists}
			all[i].Old, all[i].Existed = then.Get(key)
		}
	})
	return slices.DeleteFunc(all, func(d Difference) bool { return d.Existed != d.Delete && bytes.Equal(d.Old, d.Value) }), err
}
