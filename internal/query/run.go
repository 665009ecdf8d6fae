package query

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// A window is the rows that are looked up in one descent.
const (
	maxWindow = 1024
	// maxDenseWindow is for ids in order, several of which fall in each leaf.
	maxDenseWindow = 4096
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

	fields    *collection.Census
	misfits   []where.Misfit // those that may yet be refused
	crossings []where.Crossing

	tally
}

// tally counts what a plan really did.
type tally struct {
	read                                  map[*scan]int64
	probed                                []int64 // the rows that passed each probe
	combined, fetched, matched, delivered int64
}

func newExecution(p *planner) *execution {
	x := &execution{planner: p, skip: p.Skip, limit: p.Limit, fields: p.census(), crossings: where.Crossings(p.Where)}
	if !p.quiet {
		x.misfits = where.Misfits(p.Where)
	}
	return x
}

func prepare(ctx context.Context, tx *txn.Tx, q Query, g goal) (*execution, error) {
	p, err := newPlanner(ctx, tx, q, g)
	if err != nil {
		return nil, err
	}
	x := newExecution(p)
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
	if x.plan = p.obvious(); x.plan != nil {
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
	s := x.countable()
	err = x.Tx.Read(x.ctx, func(r *txn.Reader) {
		n = 0
		for _, sp := range s.spans {
			n += r.Count(sp.keys)
		}
	})
	if err == nil {
		err = x.checkPassedOver([]*scan{s}, n > 0)
	}
	return min(max(n-x.Skip, 0), x.Limit), err
}

// fallback returns the plan to turn to if this one loses its gamble, or nil.
func (x *execution) fallback() *plan {
	i := slices.IndexFunc(x.alternatives, func(pl *plan) bool { return !pl.gamble || pl.fetched == 0 })
	if x.abandoned != nil || !x.plan.gamble || x.plan.fetched == 0 || i < 0 {
		return nil
	}
	return x.alternatives[i]
}

// run feeds the answer to out.
func (x *execution) run(out sink) error {
	if x.limit == 0 {
		return nil
	}
	if x.plan.forgetsRepeats() || x.fallback() != nil {
		x.seen = map[value.Value]bool{}
	}
	// A time that a scan passes over must stop the query before a row is out.
	if err := x.checkPassedOver(x.plan.allScans(), true); err != nil {
		return err
	}
	err := x.shape(func(out sink) error {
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
	if err == nil && x.matched == 0 {
		err = x.checkPassedOver(x.plan.allScans(), false)
	}
	if err != nil && !errors.Is(err, errStopped) {
		return err
	}
	return cmp.Or(x.fields.Warn(x.ctx), err)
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
	most := x.window(x.plan, x.plan.fetched)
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
		return maxDenseWindow
	case x.plan.exact && len(x.plan.probes) == 0 && x.skipsEntries(x.plan) && x.seen == nil:
		return float64(x.limit)
	case x.plan.exact && len(x.plan.probes) == 0:
		return float64(x.skip + x.limit)
	}
	return max(float64(x.skip+x.limit), math.Ceil(1.25*expected))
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

// checkGamble gives up once the fetches so far have cost as much as the
// fallback will, so that no query costs much more than twice a safe plan.
func (x *execution) checkGamble() error {
	if safe := x.fallback(); safe != nil && x.fetchCost(x.plan, float64(x.fetched)).weight() > safe.worst {
		return errLostGamble
	}
	return nil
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
