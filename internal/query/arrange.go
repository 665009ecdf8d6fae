package query

import (
	"cmp"
	"slices"

	"github.com/zdb/zdb/internal/value"
)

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
