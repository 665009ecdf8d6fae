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
	goal      goal
	condition *condition
	order     value.Terms // nil if it is left open
	after     []byte

	scans     []*scan
	branches  [][][]*scan // for each "or", for each of its branches, the scans that use it
	documents btree.Extent
}

func newPlanner(ctx context.Context, tx *txn.Tx, q Query, g goal) (_ *planner, err error) {
	if err := q.validate(); err != nil {
		return nil, err
	}
	p := &planner{ctx: ctx, Query: q, goal: g}
	p.Where = simplified(q.Where)
	p.condition = newCondition(where.Conjuncts(p.Where))
	if q.After != "" || g == wantPositions || g == wantDocuments && len(q.Sort) > 0 {
		p.order = totalOrder(q.Sort, p.condition)
	}
	if p.after, err = q.After.key(p.order); err != nil {
		return nil, err
	}
	p.Collection, err = collection.OpenWith(ctx, tx, q.From, func(r *txn.Reader, def *catalog.Collection) {
		p.documents = r.Estimate(def.Documents())
	})
	if err != nil {
		return nil, err
	}
	p.scans = scansOf(p.Collection.Collection, p.condition)
	p.findBranches()
	return p, nil
}

// findBranches notes each "or" whose every branch has a scan of its own.
func (p *planner) findBranches() {
	for n, part := range p.condition.parts {
		or, _ := part.(where.Or)
		if path, _, _ := matching(part); len(or) == 0 || path != nil || len(or) > maxBranches || len(p.branches) == maxUnions {
			continue
		}
		others := slices.Delete(slices.Clone(p.condition.parts), n, n+1)
		branches := make([][]*scan, len(or))
		for i, branch := range or {
			c := newCondition(slices.Concat(others, where.Conjuncts(branch)))
			branches[i] = slices.DeleteFunc(scansOf(p.Collection.Collection, c), func(s *scan) bool {
				return !slices.ContainsFunc(s.bounding, func(part int) bool { return part >= len(others) })
			})
		}
		if !slices.ContainsFunc(branches, func(scans []*scan) bool { return len(scans) == 0 }) {
			p.branches = append(p.branches, branches)
		}
	}
}

// limited reports whether it pays to stop early.
func (p *planner) limited() bool { return p.Limit <= maxRemembered }

// useful reports whether a scan could be better than reading the documents.
func (p *planner) useful(s *scan) bool {
	terms, _ := s.delivers(p.order, false)
	return s.index == nil || s.narrows() || len(p.order) > 1 && (terms > 0 || s.holdsAll(p.order))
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
	return p.limited() && pl.exact && pl.combine != resorting && pl.sorted == len(p.order) && len(pl.probes) == 0 &&
		!slices.ContainsFunc(pl.scans, func(s *scan) bool { return len(s.tests) > 0 })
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

// unions picks a scan for each branch: the smallest, and the smallest that is
// in the query's order.
func (p *planner) unions(branches [][]*scan) [][]*scan {
	var smallest, ordered []*scan
	unordered := func(s *scan) bool {
		terms, _ := s.delivers(p.order, true)
		return terms < len(p.order)
	}
	for _, scans := range branches {
		smallest = append(smallest, slices.MinFunc(scans, bySize))
		ordered = append(ordered, slices.MinFunc(scans, func(a, b *scan) int {
			return cmp.Or(compareBools(unordered(a), unordered(b)), bySize(a, b))
		}))
	}
	if slices.Equal(smallest, ordered) {
		return [][]*scan{smallest}
	}
	return [][]*scan{smallest, ordered}
}

func bySize(a, b *scan) int {
	return cmp.Or(cmp.Compare(a.rows(), b.rows()), cmp.Compare(len(b.settles), len(a.settles)))
}

// arrangements returns the ways to make one stream of the scans' entries.
func (p *planner) arrangements(scans []*scan) (plans []*plan) {
	base := plan{scans: scans, exact: !slices.ContainsFunc(scans, func(s *scan) bool { return !s.exact() })}
	add := func(how combining, keyed value.Terms, sorted int) {
		pl := base
		pl.combine, pl.keyed, pl.sorted = how, keyed, sorted
		plans = append(plans, &pl)
	}
	delivered := func(order value.Terms, eachSpan bool) int {
		least := len(order)
		for _, s := range scans {
			terms, _ := s.delivers(order, eachSpan)
			least = min(least, terms)
		}
		return least
	}

	across, within := delivered(p.order, false), delivered(p.order, true)
	if !base.repeats() {
		add(inTurn, p.order[:across], across)
	} else if across = 0; p.order == nil && p.wanted() <= maxRemembered {
		add(inTurn, nil, 0)
	}
	if base.spans() > 1 && base.spans() <= maxSpans {
		switch {
		case within > across && (within == len(p.order) || !base.repeats()):
			add(merging, p.order[:within], within)
		case base.repeats() && delivered(byID, true) == 1:
			add(merging, byID, 0)
		}
	}
	if !base.repeats() && scans[0].hasDocuments() {
		return plans
	}
	if across < len(p.order) && !slices.ContainsFunc(scans, func(s *scan) bool { return !s.holdsAll(p.order) }) {
		add(resorting, p.order, len(p.order))
	}
	// In the order of their ids, documents that share a leaf are fetched together.
	if base.repeats() || delivered(byID, false) == 0 {
		add(resorting, byID, 0)
	}
	return plans
}

// withProbes returns a plan with more and more probes, the rarest first.
func (p *planner) withProbes(pl *plan) (plans []*plan) {
	first := pl.scans[0]
	if first.hasDocuments() {
		return nil
	}
	settled := slices.Clone(first.settles)
	for _, s := range slices.SortedStableFunc(slices.Values(p.scans[1:]), bySize) {
		known := len(settled)
		more := slices.Compact(slices.Sorted(slices.Values(slices.Concat(settled, s.settles))))
		canLookUp, canHold := s.isLookup() && len(s.spans) <= maxProbeSpans, s.extent.Most <= maxProbeSet
		if len(more) == known || !canLookUp && !canHold {
			continue
		}
		next := *pl
		lookups := canLookUp && (!canHold || lookupCost(first.rows(), s).weight() < wholeCost(s).weight())
		next.probes = append(slices.Clip(pl.probes), probe{s, lookups})
		next.exact = len(more) == len(p.condition.parts)
		pl, settled, plans = &next, more, append(plans, &next)
	}
	return plans
}
