package query

import (
	"cmp"
	"context"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// Bounds on what a plan holds in memory, and on the planner's own work.
const (
	maxRemembered  = 1 << 16 // ids of rows that were passed on
	maxProbeSet    = 1 << 18 // ids of a range that other ids are tested against
	maxProbeSpans  = 4
	maxBranches    = 64 // of an "or"
	maxUnions      = 4
	maxCountedEnds = 64 // spans whose exact size is fetched for planning
)

// goal is what the caller wants of each match.
type goal uint8

const (
	wantDocuments goal = iota
	wantPositions      // documents, with their sort keys
	wantCount
)

// combining is how the entries of a plan's spans become one stream.
type combining uint8

const (
	inTurn    combining = iota // one span after another
	merging                    // all at once, by their keys
	resorting                  // all read, then sorted by their keys
)

// plan is one way to answer a query.
type plan struct {
	scans   []*scan // each match is in at least one
	probes  []probe
	combine combining
	// keyed are the terms that a row's key holds, made from its entry.
	keyed value.Terms
	// sorted is the number of leading terms of the query's order that rows
	// arrive in. If there are any, they are the keyed ones.
	sorted int
	padded bool
	exact  bool // every row that passes the tests and probes is a match

	estimate
}

// probe tests ids against another scan before any document is fetched.
type probe struct {
	*scan
	// lookups says that each id is looked up. Otherwise the scan is read whole.
	lookups bool
}

// repeats reports whether the scans can give a document twice.
func (p *plan) repeats() bool { return len(p.scans) > 1 || p.scans[0].repeats }

// forgetsRepeats reports whether repeats do not come together, and so reach the
// end of the pipeline.
func (p *plan) forgetsRepeats() bool { return p.repeats() && p.combine == inTurn }

func (p *plan) inOrderOfIDs() bool {
	if len(p.keyed) == 1 && p.keyed[0].Path.IsID() {
		return true
	}
	terms, _ := p.scans[0].delivers(byID, false)
	return terms == 1 && p.combine == inTurn && !p.repeats()
}

// pure reports whether every entry in the plan's spans is a match.
func (p *plan) pure() bool {
	return p.exact && len(p.probes) == 0 && !slices.ContainsFunc(p.scans, func(s *scan) bool { return len(s.tests) > 0 })
}

// allScans returns the scans, and those of the probes.
func (p *plan) allScans() []*scan {
	scans := slices.Clip(p.scans)
	for _, pr := range p.probes {
		scans = append(scans, pr.scan)
	}
	return scans
}

func (p *plan) spans() (n int) {
	for _, s := range p.scans {
		n += len(s.spans)
	}
	return n
}

// planner finds the plans for one query.
type planner struct {
	ctx context.Context
	*collection.Collection
	Query
	goal       goal
	condition  *condition
	order      value.Terms // nil if it is left open
	after      []byte
	tested     []value.Path // the fields that the condition reads
	examined   []value.Path // those, and the order's
	writable   bool
	flat       []uint64 // the numbers of the indexes whose [arrayRange] is empty
	unshadowed []uint64 // and of those whose [catalog.Shadowed] part is

	usable    []*catalog.Index
	scans     []*scan
	branches  [][][]*scan // for each "or", for each of its branches, the scans that use it
	documents btree.Extent
}

func newPlanner(ctx context.Context, tx *txn.Tx, q Query, g goal) (_ *planner, err error) {
	if err := q.validate(); err != nil {
		return nil, err
	}
	if q, err = withSQLDirections(ctx, tx, q); err != nil {
		return nil, err
	}
	p := &planner{ctx: ctx, Query: q, goal: g, writable: tx.Writable()}
	p.Where = simplified(q.Where)
	p.condition = newCondition(where.Conjuncts(p.Where))
	if q.After != "" || g == wantPositions || g == wantDocuments && len(q.Sort) > 0 {
		p.order = totalOrder(q.Sort, p.condition)
	}
	p.tested = where.Paths(p.Where)
	p.examined = slices.Concat(p.tested, p.order.Paths())
	if p.after, err = q.After.key(p.order); err != nil {
		return nil, err
	}
	p.Collection, err = collection.OpenWith(ctx, tx, q.From, func(r *txn.Reader, def *catalog.Collection) {
		p.documents = r.Estimate(def.Documents())
		p.examineIndexes(r, def)
	})
	if err != nil {
		return nil, err
	}
	p.usable = p.usableIndexes()
	p.scans = p.scansOf(p.condition)
	p.findBranches()
	p.findMemberBranches()
	return p, nil
}

// findBranches notes each "or" whose every branch has a scan of its own.
func (p *planner) findBranches() {
	for n, part := range p.condition.parts {
		or, _ := part.(where.Or)
		if path, _, _ := matching(part); len(or) == 0 || !path.IsZero() || len(or) > maxBranches || len(p.branches) == maxUnions {
			continue
		}
		others := slices.Delete(slices.Clone(p.condition.parts), n, n+1)
		branches := make([][]*scan, len(or))
		for i, branch := range or {
			c := newCondition(slices.Concat(others, where.Conjuncts(branch)))
			branches[i] = slices.DeleteFunc(p.scansOf(c), func(s *scan) bool {
				return !slices.ContainsFunc(s.bounding, func(part int) bool { return part >= len(others) })
			})
		}
		if !slices.ContainsFunc(branches, func(scans []*scan) bool { return len(scans) == 0 }) {
			p.branches = append(p.branches, branches)
		}
	}
}

// findMemberBranches serves a "contains" on a path that fans out. The literal is
// then a member of an array that the path reaches, or one of its values itself.
func (p *planner) findMemberBranches() {
	for _, ix := range p.usable {
		p.eachMemberTest(ix, p.condition, func(columns []column, i int, k *constraint) {
			if columns[i].reach == oneValue || len(p.branches) == maxUnions {
				return
			}
			unsettling := &constraint{path: k.path, set: k.set, from: k.from}
			members := memberScan(ix, slices.Clone(columns), i, unsettling, p.condition)
			columns[i].given = unsettling
			if columns[i].reach == nullForArrays {
				columns[i].given = unsettling.orNull()
			}
			values := newScan(ix, catalog.Whole, columns, p.condition)
			p.branches = append(p.branches, [][]*scan{{members}, {values}})
		})
	}
}

// limited reports whether it pays to stop early.
func (p *planner) limited() bool { return p.Limit <= maxRemembered }

// useful reports whether a scan could be better than reading the documents.
func (p *planner) useful(s *scan) bool {
	terms, _ := s.delivers(p.order, false)
	return s.index == p.Covered() || s.narrows() || len(p.order) > 1 && (terms > 0 || s.holdsAll(p.order))
}

// obvious returns a plan that needs no pricing, or nil: a few rows from one
// range that holds just the matches, in the wanted order.
func (p *planner) obvious() (pl *plan) {
	const few = 200
	for _, s := range p.scans {
		terms, _ := s.delivers(p.order, false)
		fits := p.wanted() <= few && len(s.spans) == 1 && s.countable() && terms == len(p.order)
		if fits && (pl == nil || s.hasDocuments() && !pl.scans[0].hasDocuments()) {
			pl = &plan{scans: []*scan{s}, keyed: p.order, sorted: terms, exact: true, estimate: estimate{lazy: true}}
		}
	}
	return pl
}

// plans returns every plan, the cheapest first.
func (p *planner) plans() ([]*plan, error) {
	p.scans = slices.DeleteFunc(p.scans, func(s *scan) bool { return !p.useful(s) })
	all := slices.Concat(p.scans, slices.Concat(slices.Concat(p.branches...)...))
	if err := p.measure(all, func(r *txn.Reader, keys btree.Range) btree.Extent { return r.Estimate(keys) }); err != nil {
		return nil, err
	}
	plans := p.priced()
	if slices.ContainsFunc(plans, p.direct) {
		// Nothing can do much better, so take no risk and spend no round trip.
		slices.SortStableFunc(plans, func(a, b *plan) int { return compareBools(a.gamble, b.gamble) })
		return plans, nil
	}
	vague := vagueScans(all)
	if len(vague) == 0 || len(all) == 1 {
		return plans, nil
	}
	// The leaves that a count reads are the first that the scan would read.
	err := p.measure(vague, func(r *txn.Reader, keys btree.Range) btree.Extent {
		n := r.Count(keys)
		return btree.Extent{Least: n, Most: n, Bytes: r.Estimate(keys).Bytes}
	})
	return p.priced(), err
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// direct reports whether a plan reads the wanted entries and no others.
func (p *planner) direct(pl *plan) bool {
	return p.limited() && p.ideal(pl)
}

// ideal reports whether a plan reads only matches, in the wanted order.
func (p *planner) ideal(pl *plan) bool {
	return pl.pure() && pl.combine != resorting && pl.sorted == len(p.order)
}

// vagueScans returns the scans whose size the branches leave too open.
func vagueScans(scans []*scan) (vague []*scan) {
	const few = 16
	budget := maxCountedEnds
	for _, s := range scans {
		if s.extent.Most > max(2*s.extent.Least, few) && len(s.spans) <= budget {
			vague, budget = append(vague, s), budget-len(s.spans)
		}
	}
	return vague
}

// measure finds the extents of the scans in one descent.
func (p *planner) measure(scans []*scan, of func(*txn.Reader, btree.Range) btree.Extent) error {
	return p.Tx.Read(p.ctx, func(r *txn.Reader) {
		for _, s := range scans {
			s.extent = btree.Extent{}
			single := s.fixed == len(s.columns)
			for _, sp := range s.spans {
				e := of(r, sp.keys)
				if single {
					e.Most = min(e.Most, 1)
				}
				s.extent.Least += max(e.Least, 0)
				s.extent.Most += max(e.Most, 0)
				s.extent.Bytes += e.Bytes
			}
			if len(s.spans) > 1 { // they may share leaves
				all := r.Estimate(btree.Range{From: s.spans[0].keys.From, To: s.spans[len(s.spans)-1].keys.To})
				s.extent.Most, s.extent.Bytes = min(s.extent.Most, all.Most), min(s.extent.Bytes, all.Bytes)
			}
		}
	})
}

func (p *planner) priced() []*plan {
	var plans []*plan
	for _, s := range p.scans {
		for _, pl := range p.arrangements([]*scan{s}) {
			plans = append(append(plans, pl), p.withProbes(pl)...)
		}
	}
	for _, branches := range p.branches {
		for _, union := range p.unions(branches) {
			plans = append(plans, p.arrangements(union)...)
		}
	}
	matches := p.matches(plans)
	for _, pl := range plans {
		pl.estimate = p.price(pl, matches)
	}
	slices.SortStableFunc(plans, func(a, b *plan) int { return cmp.Compare(a.weight(), b.weight()) })
	return plans
}
