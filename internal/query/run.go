package query

import (
	"bytes"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// A window is the rows that are looked up in one descent.
const (
	maxWindow      = 1024
	maxWindowBytes = 8 << 20
)

// row is a document on its way through the pipeline.
type row struct {
	id value.Value
	// key is what the row sorts by: at first from its entry, later from its document.
	key []byte
	// Rows that share the first tie bytes of their entries' keys arrive
	// together, but in any order.
	tie    int
	run    []byte // those bytes, once key is the document's
	stored btree.Value
	doc    value.Object
}

// settled is the tie of a row that arrives in its final place.
const settled = -1

// sink receives rows, and may keep them. A stage feeds a sink until it returns
// an error, which it does once the limit is reached.
type (
	sink  func(*row) error
	stage func(sink) error
)

// errLostGamble ends a plan that has cost more than a safe one would.
var errLostGamble = errors.New("matches are rarer than the plan assumed")

// execution is one run of a query.
type execution struct {
	*planner
	plan         *plan
	alternatives []*plan // the cheapest first
	abandoned    *plan
	wasted       int64 // the documents that it fetched

	skip, limit int64                // still to go
	seen        map[value.Value]bool // the rows so far, if one can come again
	unopened    []*stream            // of probes, for the first flight
	pieces      [][]byte

	tally
}

// tally counts what a plan really did.
type tally struct {
	read                                  map[*scan]int64
	probed                                []int64 // the rows that passed each probe
	combined, fetched, matched, delivered int64
}

func prepare(ctx context.Context, tx *txn.Tx, q Query, g goal) (*execution, error) {
	p, err := newPlanner(ctx, tx, q, g)
	if err != nil {
		return nil, err
	}
	x := &execution{planner: p, skip: q.Skip, limit: q.Limit}
	if err := x.checkIncludes(); err != nil {
		return nil, err
	}
	if q.Pad > 0 {
		x.plan, err = p.paddedPlan()
		return x, err
	}
	if g == wantCount && x.countable() != nil {
		return x, nil
	}
	if x.alternatives, err = p.plans(); err != nil {
		return nil, err
	}
	x.plan, x.alternatives = x.alternatives[0], x.alternatives[1:]
	return x, nil
}

// countable returns a scan whose size is the number of matches, or nil.
func (x *execution) countable() (best *scan) {
	for _, s := range x.scans {
		if x.after == nil && s.countable() && (best == nil || len(s.spans) < len(best.spans)) {
			best = s
		}
	}
	return best
}

func (x *execution) count() (n int64, err error) {
	if x.plan != nil {
		err = x.run(func(*row) error { return nil })
		return x.delivered, err
	}
	spans := x.countable().spans
	err = x.Tx.Read(x.ctx, func(r *txn.Reader) {
		n = 0
		for _, sp := range spans {
			n += r.Count(sp.keys)
		}
	})
	return min(max(n-x.Skip, 0), x.Limit), err
}

// fallback returns the plan to turn to if this one loses its gamble, or nil.
func (x *execution) fallback() *plan {
	i := slices.IndexFunc(x.alternatives, func(pl *plan) bool { return !pl.lazy || pl.scans[0].hasDocuments() })
	if x.abandoned != nil || x.plan.exact || x.plan.fetched == 0 || x.wanted() > maxRemembered || i < 0 {
		return nil
	}
	return x.alternatives[i]
}

// run feeds the answer to out.
func (x *execution) run(out sink) error {
	if x.limit == 0 {
		return nil
	}
	if x.plan.forgetsRepeats() || x.plan.gamble && x.fallback() != nil {
		x.seen = map[value.Value]bool{}
	}
	return x.shape(func(out sink) error {
		err := x.pipeline()(out)
		if errors.Is(err, errLostGamble) {
			x.abandoned, x.wasted, x.plan = x.plan, x.fetched, x.fallback()
			err = x.pipeline()(out)
		}
		if errors.Is(err, errEnough) {
			return nil
		}
		return err
	})(out)
}

// pipeline joins the stages of the plan.
func (x *execution) pipeline() stage {
	return x.cut(x.settle(x.examine(x.skipEntries(x.candidates()))))
}

// candidates joins the stages that need no document.
func (x *execution) candidates() stage {
	x.tally = tally{read: map[*scan]int64{}, probed: make([]int64, len(x.plan.probes)), delivered: x.delivered}
	rows := x.entries
	if x.plan.padded {
		rows = x.paddedEntries
	}
	for i := range x.plan.probes {
		rows = x.probe(i, rows)
	}
	return rows
}

// inWindows hands rows over in batches that start at a size and double.
func (x *execution) inWindows(rows stage, size float64, handle func([]*row) error) error {
	most := min(max(maxWindowBytes/max(x.documentBytes(), 1), 1), maxWindow)
	var window []*row
	held := 0
	err := rows(func(r *row) error {
		if window, held = append(window, r), held+len(r.stored); float64(len(window)) < min(size, most) && held < maxWindowBytes {
			return nil
		}
		full := window
		window, held, size = window[:0], 0, 2*size
		return handle(full)
	})
	if err != nil || len(window) == 0 {
		return err
	}
	return handle(window)
}

// firstWindow returns the size of a first window that should give the rows
// still wanted, if the plan needs so many of its own for that.
func (x *execution) firstWindow(expected float64) float64 {
	switch {
	case !x.limited() || x.order != nil && x.plan.sorted == 0:
		return maxWindow
	case x.plan.exact && len(x.plan.probes) == 0 && x.skipsEntries(x.plan) && x.seen == nil:
		return float64(x.limit)
	case x.plan.exact && len(x.plan.probes) == 0:
		return float64(x.skip + x.limit)
	}
	return max(float64(x.skip+x.limit), math.Ceil(1.25*expected))
}

// probe is the stage that keeps the rows whose ids are in another scan too.
func (x *execution) probe(i int, rows stage) stage {
	pr := x.plan.probes[i]
	if pr.lookups {
		return func(out sink) error {
			return x.inWindows(rows, x.firstWindow(x.plan.entries), func(window []*row) error {
				return x.lookUp(i, window, out)
			})
		}
	}
	var streams []*stream
	for _, sp := range pr.spans {
		streams = append(streams, &stream{scan: pr.scan, keys: sp.keys})
	}
	x.unopened = append(x.unopened, streams...)
	return func(out sink) error {
		ids := map[value.Value]bool{}
		return rows(func(r *row) error {
			for ; len(streams) > 0; streams = streams[1:] {
				if err := x.drain(streams[0], func(r *row) error { ids[r.id] = true; return nil }); err != nil {
					return err
				}
			}
			if !ids[r.id] {
				return nil
			}
			x.probed[i]++
			return out(r)
		})
	}
}

// lookUp tests a window of ids against a probe's index in one descent.
func (x *execution) lookUp(i int, window []*row, out sink) error {
	pr, found := x.plan.probes[i], make([]bool, len(window))
	err := x.Tx.Read(x.ctx, func(r *txn.Reader) {
		clear(found)
		for n := range window {
			for _, sp := range pr.spans {
				if key := value.AppendOrdered(slices.Clip(sp.head), window[n].id, pr.index.DescendingIDs()); sp.keys.Contains(key) {
					_, ok := r.Get(key)
					found[n] = found[n] || ok
				}
			}
		}
	})
	for n := 0; n < len(window) && err == nil; n++ {
		if found[n] {
			x.probed[i]++
			err = out(window[n])
		}
	}
	return err
}

// skipEntries is the stage that drops what the skip and the position can drop
// before any document is fetched.
func (x *execution) skipEntries(rows stage) stage {
	return func(out sink) error {
		skipping := x.seen == nil && x.skipsEntries(x.plan)
		return rows(func(r *row) error {
			if skipping = skipping && x.skip > 0 && r.tie == settled; skipping {
				x.skip--
				return nil
			}
			if x.after != nil && r.tie == settled && bytes.Compare(r.key, x.after) <= 0 {
				return nil
			}
			return out(r)
		})
	}
}

// examine is the stage that fetches documents, tests the condition on them and
// gives the unsettled rows their true keys.
func (x *execution) examine(rows stage) stage {
	paths := slices.Concat(where.Paths(x.Where), x.order.Paths())
	var names []string
	for _, path := range paths {
		names = append(names, path[0])
	}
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
			var joined []collection.Row
			if joins {
				if joined, err = x.Join(x.ctx, docs, paths); err != nil {
					return err
				}
			}
			for i, r := range window {
				var doc where.Row = &docs[i]
				if joins {
					doc = &joined[i]
				}
				if r.stored == nil && (always || r.tie != settled) || docs[i] != nil && !x.admit(r, doc) {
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

// admit reports whether a document is in the answer, and gives its row its true key.
func (x *execution) admit(r *row, doc where.Row) bool {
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

// checkGamble gives up once the fetches so far have cost as much as the
// fallback will, so that no query costs much more than twice a safe plan.
func (x *execution) checkGamble() error {
	if x.seen == nil || !x.plan.gamble || x.fallback() == nil {
		return nil
	}
	if x.fetchCost(x.plan, float64(x.fetched)).weight() > x.fallback().cost.weight() {
		return errLostGamble
	}
	return nil
}

// settle is the stage that sorts each run of tied rows. With no order from an
// index, all rows are one run.
func (x *execution) settle(rows stage) stage {
	return func(out sink) error {
		var sorter *rowSorter
		var run []byte
		flush := func() error {
			if sorter == nil {
				return nil
			}
			defer func() { sorter.close(); sorter = nil }()
			return sorter.drain(out)
		}
		err := rows(func(r *row) error {
			if r.tie == settled || !bytes.Equal(r.run, run) {
				if err := flush(); err != nil {
					return err
				}
			}
			if r.tie == settled {
				return out(r)
			}
			if sorter == nil {
				sorter, run = newRowSorter(x.wanted()), r.run
			}
			return sorter.add(r)
		})
		if err != nil && sorter != nil {
			sorter.close()
		}
		if err != nil {
			return err
		}
		return flush()
	}
}

var errEnough = errors.New("the limit is reached")

// cut is the stage that applies the skip and the limit.
func (x *execution) cut(rows stage) stage {
	return func(out sink) error {
		return rows(func(r *row) error {
			if x.seen[r.id] {
				return nil
			}
			if x.seen != nil {
				x.seen[r.id] = true
			}
			if x.skip > 0 {
				x.skip--
				return nil
			}
			x.delivered++
			if err := out(r); err != nil {
				return err
			}
			if x.limit--; x.limit == 0 {
				return errEnough
			}
			return nil
		})
	}
}
