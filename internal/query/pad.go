package query

import (
	"cmp"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
)

// MaxPad bounds the padding, all of which is in memory at once.
const MaxPad = 10000

// paddedPlan chooses by the shape of the query alone. A choice by counts would
// show in the requests, and so tell a rare value from a common one.
func (p *planner) paddedPlan() (*plan, error) {
	if p.Followed(slices.Concat(p.examined, p.related())) != nil {
		return nil, fault.Invalid.Errorf("a padded query cannot follow references, since that would show how many documents match")
	}
	documents := p.scans[0]
	p.scans = slices.DeleteFunc(p.scans, func(s *scan) bool { return s != documents && p.readsNulls(s) })
	delivered := func(s *scan) int {
		terms, _ := s.delivers(p.order, false)
		return terms
	}
	best := slices.MaxFunc(slices.DeleteFunc(slices.Clone(p.scans), func(s *scan) bool { return !p.useful(s) }), func(a, b *scan) int {
		return cmp.Or(cmp.Compare(a.fixed, b.fixed), cmp.Compare(len(a.bounding), len(b.bounding)), cmp.Compare(delivered(a), delivered(b)))
	})
	if len(best.bounding) == 0 && len(p.condition.parts) > 0 || best.repeats && p.order != nil {
		// Read every document, and sort, so that not even a limit ends the scan early.
		if p.order == nil {
			p.order = byID
		}
		pl := &plan{scans: p.scans[:1], exact: p.scans[0].exact()}
		p.scans, pl.scans[0].extent = pl.scans, p.documents
		pl.estimate = p.price(pl, p.matches(nil))
		return pl, nil
	}
	sorted := delivered(best)
	pl := &plan{scans: []*scan{best}, keyed: p.order[:sorted], sorted: sorted, exact: best.exact(), padded: true}
	// One round. How many entries there are is not asked, since the asking would show.
	pl.trips, pl.bytes, pl.entries = 1, float64(2*(len(best.spans)+2)*blockBytes), float64(p.Pad)
	if pl.matches = pl.entries; p.fetchesPadded(pl) {
		pl.fetched = pl.entries
		pl.cost = pl.plus(cost{trips: 1, bytes: min(pl.fetched*blockBytes, float64(p.documents.Bytes))})
	}
	return pl, nil
}

// readsNulls reports, with a warning, whether a scan must also read the nulls of
// an index of format 1. In rounds of the padding's size that could take thousands.
func (p *planner) readsNulls(s *scan) bool {
	reads := slices.ContainsFunc(s.narrowings, func(n narrowing) bool { return n.column.reach == nullForArrays })
	if reads {
		p.Tx.Warnf("the %s of %q is of format 1, and a padded query cannot use it; have the database's owner run `zdb upgrade`", s.index, p.Name)
	}
	return reads
}

func (p *planner) fetchesPadded(pl *plan) bool {
	return !pl.scans[0].hasDocuments() && (p.needsDocuments(pl) || p.order != nil)
}

// paddedEntries is the stage that reads a scan in rounds that all look alike.
// Each takes Pad entries, neighbours if the matches run out, and their documents.
func (x *execution) paddedEntries(out sink) error {
	s, streams := x.plan.scans[0], x.streams()
	spans := len(s.spans)
	for len(streams) > 0 {
		entries, decoys, err := x.paddedRound(&streams, spans)
		if err != nil {
			return err
		}
		var rows, fetched []*row
		for _, e := range entries {
			r, err := x.rowOf(s, e)
			if err != nil {
				return err
			}
			if r != nil {
				rows = append(rows, r)
			} else {
				decoys = append(decoys, e)
			}
		}
		if x.fetchesPadded(x.plan) {
			for _, e := range decoys {
				id, err := s.index.ID(e.Key)
				if err != nil {
					return err
				}
				fetched = append(fetched, &row{id: id})
			}
			fetched = append(fetched, rows...)
			x.fetched += int64(len(fetched))
			padding := btree.Padding{Within: x.Documents(), Seeks: x.Pad}
			if err := x.Tx.ReadPadded(x.ctx, padding, func(r *txn.Reader) { x.getDocuments(r, fetched) }); err != nil {
				return err
			}
			if err := x.checkFetched(rows); err != nil {
				return err
			}
		}
		for _, r := range rows {
			if err := out(r); err != nil {
				return err
			}
		}
	}
	return nil
}

// paddedRound takes up to Pad entries off the streams, and makes up the number
// with their neighbours. The query has so many spans.
func (x *execution) paddedRound(streams *[]*stream, spans int) (entries, neighbours []btree.Entry, err error) {
	whole, first := btree.Prefix(x.plan.scans[0].prefix), (*streams)[0].keys
	// A little more than a round takes, to see whether another must follow.
	window := btree.Window{Entries: x.Pad + x.Pad/4 + 16}
	cursors := []*txn.Cursor{
		x.Tx.Cursor(btree.Range{From: first.To, To: whole.To}, false),
		x.Tx.Cursor(btree.Range{From: whole.From, To: first.From}, true),
	}
	for _, st := range *streams {
		st.cursor = x.Tx.Cursor(st.keys, st.reverse)
		cursors = append(cursors, st.cursor)
	}
	places := int64(spans + 2)
	err = x.Tx.ReadPadded(x.ctx, btree.Padding{Within: whole, Seeks: 2 * places, Entries: places * window.Entries}, func(r *txn.Reader) {
		for _, c := range cursors {
			r.Fill(c, window)
		}
	})
	if err != nil {
		return nil, nil, err
	}

	room := int(x.Pad)
	for ; len(*streams) > 0; *streams = (*streams)[1:] {
		st := (*streams)[0]
		ready := st.cursor.Take()
		taken := ready[:min(len(ready), room)]
		entries, room = append(entries, taken...), room-len(taken)
		if len(taken) < len(ready) {
			st.resumeAt(ready[len(taken)].Key)
			break
		}
		if st.cursor.More() {
			st.keys = st.cursor.Rest()
			break
		}
	}
	neighbours = slices.Concat(cursors[0].Take(), cursors[1].Take())
	return entries, neighbours[:min(len(neighbours), room)], nil
}

// resumeAt makes key the first of the stream's range.
func (st *stream) resumeAt(key btree.Key) {
	if st.reverse {
		st.keys.To = key.Next()
	} else {
		st.keys.From = key
	}
}
