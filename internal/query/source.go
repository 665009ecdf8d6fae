package query

import (
	"bytes"
	"container/heap"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// The sealed bytes that one flight asks for. Bare index entries compress so
// well that they get less.
const (
	readAhead        = 4 << 20
	readAheadOfIndex = 1 << 20
)

// stream reads one span.
type stream struct {
	*scan
	keys    btree.Range
	reverse bool
	cursor  *txn.Cursor
	head    *row // the next row, in a merge
}

// streams returns the plan's spans in the order of reading, from the query's position on.
func (x *execution) streams() (streams []*stream) {
	for _, s := range x.plan.scans {
		start, reverse := len(streams), false
		if x.plan.combine != resorting {
			_, reverse = s.delivers(x.plan.keyed, x.plan.combine == merging)
		}
		for _, sp := range s.spans {
			keys := sp.keys
			if x.after != nil && x.plan.sorted > 0 && x.plan.combine != resorting {
				keys = s.seek(sp, x.plan.keyed, x.after, reverse)
			}
			if !keys.Empty() {
				streams = append(streams, &stream{scan: s, keys: keys, reverse: reverse})
			}
		}
		if reverse {
			slices.Reverse(streams[start:])
		}
	}
	return streams
}

// open reads the beginnings of the streams, and of the probes that are read
// whole, in the same flights.
func (x *execution) open(streams []*stream) error {
	all := slices.Concat(streams, x.unopened)
	x.unopened = nil
	for _, st := range all {
		st.cursor = x.Tx.Cursor(st.keys, st.reverse)
	}
	return x.Tx.Read(x.ctx, func(r *txn.Reader) {
		for i, st := range all {
			w := btree.Window{Bytes: readAhead / int64(len(all))}
			if !st.hasDocuments() {
				w.Bytes = readAheadOfIndex / int64(len(all))
			}
			if x.plan.lazy && i < len(streams) {
				w.Entries = x.firstEntries()
			}
			r.Fill(st.cursor, w)
		}
	})
}

// firstEntries returns how many entries a lazy plan should ask for at first.
func (x *execution) firstEntries() int64 {
	enough := x.skip + x.limit
	if x.direct(x.plan) {
		return enough
	}
	return max(enough, int64(x.plan.entries)) * 2
}

// next returns the next row of a stream that passes its tests, or nil.
func (x *execution) next(st *stream) (*row, error) {
	for {
		e, ok, err := st.cursor.Next(x.ctx)
		if err != nil || !ok {
			return nil, err
		}
		if r, err := x.rowOf(st.scan, e); r != nil || err != nil {
			return r, err
		}
	}
}

// rowOf returns the row of an entry, or nil if it fails the scan's tests.
func (x *execution) rowOf(s *scan, e btree.Entry) (_ *row, err error) {
	x.read[s]++
	if x.pieces, err = s.split(x.pieces[:0], e.Key); err != nil {
		return nil, err
	}
	for _, t := range s.tests {
		if err := x.checkPiece(s.columns[t.column], x.pieces[t.column]); err != nil {
			return nil, err
		}
		if !t.passes(x.pieces[t.column]) {
			return nil, nil
		}
	}
	r := &row{tie: settled}
	if r.id, err = s.id(x.pieces); err != nil {
		return nil, err
	}
	if s.hasDocuments() {
		r.stored = e.Value
	}
	if !slices.Contains(x.plan.scans, s) {
		return r, nil // a probe's
	}
	if len(x.plan.keyed) > 0 {
		r.key = make([]byte, 0, len(e.Key)-len(s.prefix))
	}
	for _, t := range x.plan.keyed {
		i := s.columnOf(t.Path)
		if r.tie == settled && s.columns[i].isCut(x.pieces[i]) {
			r.tie = len(r.key) + value.CutAt
		}
		r.key = appendTurned(r.key, x.pieces[i], s.columns[i], t.Descending)
	}
	switch {
	case x.order == nil:
		r.tie = settled
	case x.plan.sorted == 0:
		r.tie = 0
	case x.plan.sorted < len(x.order) && r.tie == settled:
		r.tie = len(r.key)
	}
	return r, nil
}

func (s *scan) id(pieces [][]byte) (value.Value, error) {
	last := len(s.columns) - 1
	return value.DecodeID(appendTurned(make([]byte, 0, 24), pieces[last], s.columns[last], false))
}

// entries is the stage that reads the plan's scans.
func (x *execution) entries(out sink) error {
	streams := x.streams()
	switch x.plan.combine {
	case merging:
		return x.merge(streams, x.withoutRepeats(out))
	case resorting:
		sorter := newRowSorter(NoLimit)
		defer sorter.close()
		if err := x.readInTurn(streams, sorter.add); err != nil {
			return err
		}
		return sorter.drain(x.withoutRepeats(out))
	}
	if x.seen == nil && x.skipsByCounts(x.plan) {
		var err error
		if streams, err = x.skipByCounts(streams); err != nil {
			return err
		}
	}
	return x.readInTurn(streams, out)
}

// withoutRepeats drops a row that has the key of the one before it. A key that
// can repeat holds the id.
func (x *execution) withoutRepeats(out sink) sink {
	var lastKey []byte
	var lastID value.Value
	return func(r *row) error {
		if r.id == lastID && bytes.Equal(r.key, lastKey) {
			return nil
		}
		lastKey, lastID = r.key, r.id
		x.combined++
		return out(r)
	}
}

// readInTurn opens as many streams together as are likely to be needed, and
// twice as many each time that they run dry.
func (x *execution) readInTurn(streams []*stream, out sink) error {
	group := maxSpans
	if x.plan.lazy {
		var least int64
		for _, s := range x.plan.scans {
			least += s.extent.Least
		}
		perStream := max(least/int64(max(len(streams), 1)), 1)
		group = int(min(x.firstEntries()/perStream+2, maxSpans))
	}
	for ; len(streams) > 0; group = min(2*group, maxSpans) {
		opened := streams[:min(group, len(streams))]
		streams = streams[len(opened):]
		if err := x.open(opened); err != nil {
			return err
		}
		for _, st := range opened {
			if err := x.drain(st, out); err != nil {
				return err
			}
		}
	}
	return nil
}

func (x *execution) drain(st *stream, out sink) error {
	for {
		r, err := x.next(st)
		if r == nil {
			st.cursor = nil // and with it the leaves
			return err
		}
		if err := out(r); err != nil {
			return err
		}
	}
}

// streamHeap has the stream with the least next row on top.
type streamHeap []*stream

func (h streamHeap) Len() int           { return len(h) }
func (h streamHeap) Less(i, j int) bool { return bytes.Compare(h[i].head.key, h[j].head.key) < 0 }
func (h streamHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *streamHeap) Push(st any)       { *h = append(*h, st.(*stream)) }
func (h *streamHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

func (x *execution) merge(streams []*stream, out sink) (err error) {
	if err := x.open(streams); err != nil {
		return err
	}
	var h streamHeap
	for _, st := range streams {
		if st.head, err = x.next(st); err != nil {
			return err
		}
		if st.head != nil {
			heap.Push(&h, st)
		}
	}
	for len(h) > 0 {
		st := h[0]
		if err := out(st.head); err != nil {
			return err
		}
		if st.head, err = x.next(st); err != nil {
			return err
		}
		if st.head == nil {
			heap.Pop(&h)
		} else {
			heap.Fix(&h, 0)
		}
	}
	return nil
}

// skipByCounts moves past the skipped entries without reading them. It does
// nothing if that would land among values that were cut short, whose order only
// their documents know.
func (x *execution) skipByCounts(streams []*stream) ([]*stream, error) {
	rest, skip := streams, x.skip
	if len(streams) > 1 {
		err := x.Tx.Read(x.ctx, func(r *txn.Reader) {
			rest, skip = streams, x.skip
			for passed, st := range streams {
				if n := r.Count(st.keys); n <= skip && len(rest) == len(streams)-passed {
					rest, skip = rest[1:], skip-n
				}
			}
		})
		if err != nil {
			return nil, err
		}
	}
	if len(rest) == 0 {
		return nil, nil
	}
	landing := *rest[0]
	var err error
	if landing.keys, err = x.Tx.Skip(x.ctx, landing.keys, skip, landing.reverse); err != nil {
		return nil, err
	}
	skip, x.skip = x.skip, 0
	if err := x.open([]*stream{&landing}); err != nil {
		return nil, err
	}
	r, err := x.next(&landing)
	if r != nil {
		if x.read[landing.scan]--; r.tie != settled {
			x.skip = skip
			return streams, nil
		}
	}
	return append([]*stream{&landing}, rest[1:]...), err
}
