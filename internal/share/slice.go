package share

import (
	"context"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/txn"
)

// Sharer is the [txn.Sharer] of a database of collections.
type Sharer struct{}

// Slice implements [txn.Sharer].
func (Sharer) Slice(stored txn.Spec, resident []txn.Entry) (ranges []btree.Range, shown []txn.Entry, _ error) {
	s, err := Decode(stored)
	if err != nil {
		return nil, nil, err
	}
	within, whole := catalog.Definitions(), catalog.Contents()
	if s.Collection != "" {
		def := catalog.New(s.Collection)
		within, whole = btree.Prefix(def.Key()), def.Range()
	}
	var left []btree.Range
	for _, e := range resident {
		if !within.Contains(e.Key) {
			continue
		}
		def, err := catalog.Decode(e.Value)
		if err != nil {
			return nil, nil, err
		}
		if s.Collection != "" && def.Name != s.Collection {
			return nil, nil, s.needs("name, whose hash another collection has")
		}
		if def.Section != 0 { // Writers would put whole documents into that index.
			return nil, nil, s.needs("documents in their own range")
		}
		view := s.view(def)
		if s.partial() {
			if ranges, err = s.narrow(def, view); err != nil {
				return nil, nil, err
			}
		}
		for _, ix := range def.Indexes {
			if !slices.Contains(view.Indexes, ix) {
				left = append(left, ix.Range())
			}
		}
		for _, ix := range view.Indexes {
			view.LastIndex = ix.Number
			ix.Retired = false // To the reader it is what it was.
		}
		encoded, err := view.Encode()
		if err != nil {
			return nil, nil, err
		}
		shown = append(shown, txn.Entry{Key: e.Key, Value: encoded, Weight: btree.Added})
	}
	switch {
	case !s.partial():
		ranges = subtract(whole, left)
	case shown == nil && (s.Hidden || s.Covering != ""):
		return nil, nil, s.needs("collection")
	}
	return sorted(ranges), shown, nil
}

// partial reports whether less than whole collections is shared.
func (s *Spec) partial() bool { return s.Where != "" || len(s.Fields) > 0 }

func (s *Spec) needs(what string) error {
	return fault.Invalid.Errorf("a live share of %q needs its %s; find it with `zdb share ls`, and revoke it first", s.Collection, what)
}

// view returns a definition with only the indexes and references that lie
// wholly inside the share, and no name from outside it.
func (s *Spec) view(def *catalog.Collection) *catalog.Collection {
	view := catalog.New(def.Name)
	shared := func(name string) bool { return s.Collection == "" || (name == s.Collection && !s.partial()) }
	view.Referrers = slices.DeleteFunc(slices.Clone(def.Referrers), func(name string) bool { return !shared(name) })
	view.References = slices.DeleteFunc(slices.Clone(def.References), func(ref catalog.Reference) bool { return !shared(ref.Target) })
	for _, ix := range def.Indexes {
		paths := ix.Fields.Paths()
		if (!ix.Hidden() || s.keeps(ix)) && s.Where == "" && len(view.Followed(paths)) == len(def.Followed(paths)) && s.hasFieldsOf(ix) {
			view.Indexes = append(view.Indexes, ix)
		}
	}
	// A reference is looked up through an index, which may have been left out.
	for {
		i := slices.IndexFunc(view.References, func(ref catalog.Reference) bool { return view.IndexOn(ref.Path) == nil })
		if i < 0 {
			return view
		}
		ref := view.References[i]
		view.Indexes = slices.DeleteFunc(view.Indexes, func(ix *catalog.Index) bool { return ref.Beyond(ix.Fields.Paths()) != nil })
		if view.References = slices.Delete(view.References, i, i+1); len(view.References) == 0 {
			view.Referrers = nil
		}
	}
}

func (s *Spec) hasFieldsOf(ix *catalog.Index) bool {
	if len(s.Fields) == 0 {
		return true
	}
	for _, path := range ix.Fields.Paths() {
		if !path.IsID() && !slices.ContainsFunc(s.Fields, path.Within) {
			return false
		}
	}
	return !ix.Covering
}

// narrow returns the ranges of a partial share, and tells view where its documents are.
func (s *Spec) narrow(def, view *catalog.Collection) (ranges []btree.Range, _ error) {
	if s.Hidden {
		want, err := catalog.NewCopy(s.copy())
		if err != nil {
			return nil, err
		}
		hidden := def.Find(&want)
		if hidden == nil || hidden.Text != nil || hidden.Covering || hidden.Unique || hidden.Fields.String() != want.Fields.String() {
			return nil, s.needs("hidden index")
		}
		if !slices.EqualFunc(followed(def, want.Fields.Paths()), s.Follows, func(a, b Followed) bool { return a.Path.SpeltLike(b.Path) && a.Target == b.Target }) {
			return nil, s.needs("condition's references as they are")
		}
		view.Section, ranges = hidden.Number, []btree.Range{hidden.Range()}
		for _, ix := range view.Indexes {
			ranges = append(ranges, ix.Range())
		}
		return ranges, nil
	}
	var covering *catalog.Index
	if s.Covering != "" {
		i := slices.IndexFunc(def.Indexes, func(ix *catalog.Index) bool { return s.keeps(ix) && !related(def, ix) })
		if i < 0 {
			return nil, s.needs("covering " + s.Covering)
		}
		covering = def.Indexes[i]
		view.Section, view.Indexes = covering.Number, []*catalog.Index{covering}
	}
	condition, err := s.condition()
	if err != nil {
		return nil, err
	}
	ranges, ok := query.KeyRanges(def, covering, condition)
	if !ok {
		return nil, s.needs("covering " + s.Covering)
	}
	return ranges, nil
}

func sorted(ranges []btree.Range) []btree.Range {
	ranges = slices.DeleteFunc(ranges, btree.Range.Empty)
	slices.SortFunc(ranges, func(a, b btree.Range) int { return a.From.Compare(b.From) })
	return ranges
}

// subtract returns whole without some parts of it that do not overlap.
func subtract(whole btree.Range, parts []btree.Range) (rest []btree.Range) {
	for _, part := range sorted(parts) {
		rest, whole.From = append(rest, btree.Range{From: whole.From, To: part.From}), part.To
	}
	return append(rest, whole)
}

// Tidy implements [txn.Sharer]. It drops hidden indexes.
func (Sharer) Tidy(ctx context.Context, tx *txn.Tx, needed []txn.Spec) error {
	type hiddenIndex struct{ collection, name string }
	keep := map[hiddenIndex]bool{}
	var specs []*Spec
	for _, stored := range needed {
		s, err := Decode(stored)
		if err != nil {
			return err
		}
		specs = append(specs, s)
		held := s.copy()
		keep[hiddenIndex{s.Collection, held.String()}] = true
	}
	all, err := collection.List(ctx, tx)
	for _, c := range all {
		if err == nil {
			err = c.DropIndexes(ctx, func(ix *catalog.Index) bool {
				if ix.Retired {
					return !slices.ContainsFunc(specs, func(s *Spec) bool { return s.Collection == c.Name && s.keeps(ix) })
				}
				return ix.Copy != nil && !keep[hiddenIndex{c.Name, ix.String()}]
			})
		}
	}
	return err
}
