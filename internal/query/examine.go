package query

import (
	"bytes"
	"slices"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// examine is the stage that fetches documents, tests the condition on them and
// gives the unsettled rows their true keys.
func (x *execution) examine(rows stage) stage {
	paths := x.examined
	names := value.Roots(paths)
	joins, always := x.Followed(paths) != nil, x.needsDocuments(x.plan)
	local := !joins && !slices.ContainsFunc(x.plan.scans, func(s *scan) bool { return !s.hasDocuments() })
	// In a transaction that writes, a document may have changed since its entry was read.
	trusted := x.plan.exact && !x.Tx.Writable()

	return func(out sink) error {
		var docs []value.Object
		handle := func(window []*row) (err error) {
			if err := x.fetch(window, always); err != nil {
				return err
			}
			docs = append(docs[:0], make([]value.Object, len(window))...)
			for i, r := range window {
				if r.stored != nil && (!trusted || r.tie != settled) {
					if docs[i], err = value.PickStored(r.id, r.stored, names); err != nil {
						return err
					}
				}
			}
			joined := docs
			if joins {
				if joined, err = x.Join(x.ctx, docs, paths); err != nil {
					return err
				}
			}
			for i, r := range window {
				if err := x.inspect(r, joined[i], paths); err != nil {
					return err
				}
				if r.stored == nil && (always || r.tie != settled) || docs[i] != nil && !x.admit(r, joined[i]) {
					continue
				}
				x.matched++
				if err := out(r); err != nil {
					return err
				}
			}
			return x.checkGamble()
		}
		if local || x.plan.padded {
			window := make([]*row, 1)
			return rows(func(r *row) error { window[0] = r; return handle(window) })
		}
		return x.inWindows(rows, x.firstWindow(x.plan.candidates), handle)
	}
}

// inspect looks for what would make the query mislead. doc is joined for the paths, or nil if it was not decoded.
func (x *execution) inspect(r *row, doc value.Object, paths []value.Path) error {
	if r.stored != nil {
		if err := x.fields.See(r.id, r.stored); err != nil {
			return err
		}
	}
	if doc == nil {
		return nil
	}
	x.fields.SeeJoined(doc, paths)
	return x.checkDocument(doc)
}

// admit reports whether a document is in the answer, and gives its row its true key.
func (x *execution) admit(r *row, doc value.Object) bool {
	if x.Where.Eval(doc) != where.True {
		return false
	}
	if r.tie != settled {
		r.run, r.key = r.key[:r.tie], sortKey(x.order, doc)
	}
	return x.after == nil || bytes.Compare(r.key, x.after) > 0
}

// fetch gives the rows that need them their documents.
func (x *execution) fetch(window []*row, always bool) error {
	var wanted []*row
	for _, r := range window {
		if r.stored == nil && (always || r.tie != settled) {
			wanted = append(wanted, r)
		}
	}
	if len(wanted) == 0 {
		return nil
	}
	x.fetched += int64(len(wanted))
	if err := x.Tx.Read(x.ctx, func(r *txn.Reader) { x.getDocuments(r, wanted) }); err != nil {
		return err
	}
	return x.checkFetched(wanted)
}

func (x *execution) getDocuments(r *txn.Reader, rows []*row) {
	for _, row := range rows {
		row.stored = collection.Stored(r, x.Collection.Collection, row.id)
	}
}

func (x *execution) checkFetched(rows []*row) error {
	for _, r := range rows {
		if r.stored == nil && !x.Tx.Writable() {
			return fault.Corrupt.Errorf("an index of %q lists document %s, which does not exist; run a check", x.Name, r.id)
		}
	}
	return nil
}
