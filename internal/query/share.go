package query

import (
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/where"
)

// KeyRanges returns the ranges of a covering index, or with nil of the documents
// themselves, that hold every match of a condition once and nothing else. It
// reports false if there are none.
func KeyRanges(def *catalog.Collection, ix *catalog.Index, e where.Expr) (ranges []btree.Range, ok bool) {
	c := newCondition(where.Conjuncts(simplified(e)))
	s := documentScan(def, c)
	if ix != nil {
		if ix.MayFanOut() || ix.MayBeShadowed() {
			return nil, false
		}
		// A condition of format 1 stops at arrays as the index does, so the columns are taken as they are stored.
		columns := make([]column, len(ix.Fields))
		for i, f := range ix.Fields {
			columns[i].Term = f
		}
		s = newScan(ix, catalog.Whole, columns, c)
	}
	for _, sp := range s.spans {
		ranges = append(ranges, sp.keys)
	}
	return ranges, s.countable() && s.hasDocuments()
}
