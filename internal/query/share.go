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
	prefix := def.DocumentPrefix()
	if ix != nil {
		prefix = ix.PartPrefix(catalog.Whole)
	}
	s := newScan(ix, prefix, newCondition(where.Conjuncts(simplified(e))), -1, nil)
	for _, sp := range s.spans {
		ranges = append(ranges, sp.keys)
	}
	return ranges, s.countable() && s.hasDocuments()
}
