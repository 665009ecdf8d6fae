package query

import (
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// A reach says how a column of an index stands for its field.
//
// Whether a path with dots meets an array depends on the documents, and mostly
// it does not. So the planner first counts a range of the index that would show
// one, and only if that holds something does it give up counting and sorting by
// the column. The count is a read like any other, so a transaction that relied
// on it conflicts with one that stores the first such document.
type reach uint8

const (
	// oneValue is a column that holds the field's one value.
	oneValue reach = iota
	// eachValue is a column in which a document has an entry for each value that the path reaches.
	eachValue
	// nullForArrays is a column of format 1. It holds null for a document in which the path fans out.
	nullForArrays
)

// columnsOf returns the columns of an index's fields, before anything is known of its documents.
func columnsOf(ix *catalog.Index) []column {
	columns := make([]column, len(ix.Fields), len(ix.Fields)+1)
	for i, f := range ix.Fields {
		columns[i].Term = f
		switch {
		case f.Path.MayFanOut():
			columns[i].reach = eachValue
		case f.Path.StopsAtArrays():
			columns[i].Path = f.Path.ThroughArrays()
			columns[i].reach = nullForArrays
		}
	}
	return columns
}

// withoutArrays returns the columns of an index whose [arrayRange] is empty.
func withoutArrays(ix *catalog.Index) []column {
	columns := columnsOf(ix)
	for i := range columns {
		if i == 0 || columns[i].reach == eachValue {
			columns[i].reach = oneValue
		}
	}
	return columns
}

// arrayRange returns a range of an index that is empty unless a path fans out.
// In format 1 that is the nulls, which only the first field keeps together.
func arrayRange(ix *catalog.Index) (keys btree.Range, ok bool) {
	switch {
	case !ix.Ordered():
		return keys, false
	case ix.MayFanOut():
		return btree.Prefix(ix.PartPrefix(catalog.FannedOut)), true
	case ix.Fields[0].Path.StopsAtArrays():
		return btree.Prefix(ix.AppendValues(nil, catalog.Whole, []value.Value{value.Null})), true
	}
	return keys, false
}

// examineIndexes notes, of the indexes that could serve the query, those in whose
// documents no path fans out, and those that no real column shadows.
func (p *planner) examineIndexes(r *txn.Reader, def *catalog.Collection) {
	p.flat, p.unshadowed = nil, nil
	for _, ix := range def.Indexes {
		keys, mayHaveArrays := arrayRange(ix)
		if !ix.Ordered() || ix.Retired || (!mayHaveArrays && !ix.MayBeShadowed()) || !p.namesFieldOf(ix) {
			continue
		}
		misses := r.Misses()
		if mayHaveArrays && r.Count(keys) == 0 {
			p.flat = append(p.flat, ix.Number)
		}
		if ix.MayBeShadowed() && r.Count(btree.Prefix(ix.PartPrefix(catalog.Shadowed))) == 0 {
			p.unshadowed = append(p.unshadowed, ix.Number)
		}
		if r.Misses() > misses && p.Pad == 0 && !p.writable {
			p.prefetch(r, ix)
		}
	}
}

// prefetch has the first leaf of the likely scan come with the count, which then costs no round trip.
func (p *planner) prefetch(r *txn.Reader, ix *catalog.Index) {
	s := newScan(ix, catalog.Whole, withoutArrays(ix), p.condition)
	if len(s.spans) == 1 && len(s.bounding) > 0 {
		r.Count(s.spans[0].keys)
	}
}

func (p *planner) namesFieldOf(ix *catalog.Index) bool {
	return slices.ContainsFunc(ix.Fields, func(f value.Term) bool { return slices.ContainsFunc(p.examined, f.Path.SpeltLike) })
}

// columns returns the columns of an index's fields, as far as the planner knows its documents.
func (p *planner) columns(ix *catalog.Index) []column {
	if slices.Contains(p.flat, ix.Number) {
		return withoutArrays(ix)
	}
	return columnsOf(ix)
}

// constraint returns what a condition says about the column, or nil. Only one
// column that fans out can be used, since two tests may hold for different members.
func (c column) constraint(of *condition, fannedOut bool) *constraint {
	switch {
	case c.given != nil:
		return c.given
	case c.reach == oneValue:
		return of.on(c.Path)
	case c.reach == eachValue && fannedOut:
		return nil
	case c.reach == eachValue:
		return of.onSomeValue(c.Path)
	}
	return of.on(c.Path).orNull()
}
