package query

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// Explanation tells how a query ran.
type Explanation struct {
	Steps             []Step
	Estimated, Actual Cost
	Rejected          []Alternative
	// Suggested holds the fields of indexes that would let it read less.
	Suggested []string
}

// Step is one stage of a plan, with the rows that it passes on.
type Step struct {
	Action, Detail      string
	EstimatedRows, Rows int64
}

// Cost is a number of round trips and of sealed bytes.
type Cost struct{ RoundTrips, Bytes int64 }

// Alternative is a plan that was not chosen.
type Alternative struct {
	Summary   string
	Estimated Cost
}

// Explain runs a query, and returns its plan instead of its answer. spent is
// what the transaction had cost before the caller's first attempt.
func Explain(ctx context.Context, tx *txn.Tx, q Query, spent txn.Cost) (*Explanation, error) {
	x, err := prepare(ctx, tx, q, wantDocuments)
	if err != nil {
		return nil, err
	}
	if err := x.run(func(*row) error { return nil }); err != nil {
		return nil, err
	}
	if err := tx.Confirm(ctx); err != nil {
		return nil, err
	}
	actual := Cost{tx.Cost().Flights - spent.Flights, tx.Cost().Bytes - spent.Bytes}
	if x.alternatives == nil && x.Pad == 0 { // the plan was obvious, and so never priced
		if x.alternatives, err = x.plans(); err != nil {
			return nil, err
		}
		x.plan.estimate = x.price(x.plan, x.matches(x.alternatives))
	}
	e := &Explanation{Steps: x.steps(), Estimated: x.plan.rounded(), Actual: actual, Suggested: x.suggestions()}
	const shown = 3
	summaries := []string{x.plan.summary()}
	for _, pl := range x.alternatives {
		if summary := pl.summary(); len(e.Rejected) < shown && !slices.Contains(summaries, summary) {
			summaries, e.Rejected = append(summaries, summary), append(e.Rejected, Alternative{summary, pl.rounded()})
		}
	}
	return e, nil
}

// rounded counts the round trip that confirms the snapshot if there is no other.
func (c cost) rounded() Cost { return Cost{int64(max(math.Ceil(c.trips), 1)), int64(c.bytes)} }

func (s *scan) name() string {
	if s.index == nil {
		return "the documents"
	}
	if s.hasDocuments() {
		return "covering " + s.index.String()
	}
	return s.index.String()
}

func (p *plan) summary() string {
	var names []string
	for _, s := range p.scans {
		names = append(names, s.name())
	}
	summary := "scan " + strings.Join(names, " and ")
	for _, pr := range p.probes {
		summary += ", probe " + pr.name()
	}
	return summary
}

func (s *scan) describe() string {
	detail := s.name()
	if len(s.bounding) > 0 {
		detail += ": " + shorten(s.parts(s.bounding))
	}
	if len(s.spans) != 1 {
		detail += fmt.Sprintf(" (%d ranges)", len(s.spans))
	}
	if len(s.testing) > 0 {
		detail += "; on each entry: " + shorten(s.parts(s.testing))
	}
	return detail
}

func shorten(e where.Expr) string {
	const most = 100
	if text := []rune(e.String()); len(text) > most {
		return string(text[:most]) + "..."
	}
	return e.String()
}

func (x *execution) steps() (steps []Step) {
	pl := x.plan
	add := func(action, detail string, estimated float64, rows int64) {
		steps = append(steps, Step{action, detail, int64(math.Round(estimated)), rows})
	}
	if x.abandoned != nil {
		add("give up", x.abandoned.summary()+": "+errLostGamble.Error(), x.abandoned.fetched, x.wasted)
	}
	const nudge = 1e-9 // so that scans of no known size share the estimate
	var total float64
	for _, s := range pl.scans {
		total += s.rows() + nudge
	}
	for _, s := range pl.scans {
		detail := s.describe()
		if _, reverse := s.delivers(pl.keyed, pl.combine == merging); reverse && pl.combine != resorting {
			detail += ", backwards"
		}
		if pl.padded {
			detail += fmt.Sprintf(", padded to %d entries", x.Pad)
		}
		add("scan", detail, pl.entries*(s.rows()+nudge)/total, x.read[s])
	}
	switch pl.combine {
	case merging:
		add("merge", "by "+pl.keyed.String(), pl.entries, x.combined)
	case resorting:
		add("sort", "entries by "+pl.keyed.String(), pl.entries, x.combined)
	}
	for i, pr := range pl.probes {
		add("probe", pr.describe(), pl.candidates, x.probed[i])
	}
	if pl.fetched > 0 || x.fetched > 0 {
		add("fetch", "documents", pl.fetched, x.fetched)
	}
	if !pl.exact {
		add("filter", shorten(x.Where), pl.matches, x.matched)
	}
	if pl.sorted < len(x.order) {
		add("sort", "documents by "+x.order.String(), pl.matches, x.matched)
	}
	rows := pl.matches
	if pl.sorted < len(x.order) || !x.skipsEntries(pl) {
		rows = max(rows-float64(x.Skip), 0)
	}
	rows = min(rows, float64(x.Limit))
	if x.Skip > 0 && x.skipsByCounts(pl) {
		add("skip", fmt.Sprintf("%d, by counts", x.Skip), rows, x.delivered)
	} else if x.Skip > 0 {
		add("skip", fmt.Sprint(x.Skip), rows, x.delivered)
	}
	if x.Limit != NoLimit {
		add("limit", fmt.Sprint(x.Limit), rows, x.delivered)
	}
	for _, ref := range x.Followed(x.related()) {
		add("include", fmt.Sprintf("%s from %q", ref.Path, ref.Target), rows, x.delivered)
	}
	return steps
}

// suggestions names the indexes that would spare the plan a filter, a probe or a sort.
func (x *execution) suggestions() (fields []string) {
	if x.ideal(x.plan) || slices.ContainsFunc(x.alternatives, x.ideal) {
		return nil
	}
	conditions, order := []*condition{x.condition}, x.order
	if or, ok := x.Where.(where.Or); ok && len(x.condition.constraints) == 0 && len(or) <= maxBranches {
		conditions, order = nil, nil
		for _, branch := range or {
			conditions = append(conditions, newCondition(where.Conjuncts(branch)))
		}
	}
	for _, c := range conditions {
		ix := idealIndex(c, order, x.limited())
		if len(ix.Fields) == 0 {
			return nil // one branch needs a scan, so all do
		}
		if x.Find(ix) == nil && !slices.Contains(fields, ix.Fields.String()) {
			fields = append(fields, ix.Fields.String())
		}
	}
	return fields
}

// idealIndex has the fields with a list of values first, then those with
// ranges, or the sort if a limit makes that worth more.
func idealIndex(c *condition, order value.Terms, limited bool) *catalog.Index {
	var listed, ranged value.Terms
	for _, k := range c.constraints {
		switch term := (value.Term{Path: k.path}); {
		case k.set.isPoints():
			listed = append(listed, term)
		case len(k.settles) > 0 || len(k.set) != 1 || len(k.set[0].low.prefix) > 1: // not "like '%x'"
			ranged = append(ranged, term)
		}
	}
	if len(order) > 1 && (limited || ranged == nil) {
		ranged = slices.Clone(order)
		for i := range ranged { // an index can be read backwards
			ranged[i].Descending = order[i].Descending != order[0].Descending
		}
	}
	ix := &catalog.Index{}
	for _, t := range slices.Concat(listed, ranged) {
		if !t.Path.IsID() && !slices.ContainsFunc(ix.Fields.Paths(), t.Path.Equal) && len(ix.Fields) < catalog.MaxIndexFields {
			ix.Fields = append(ix.Fields, t)
		}
	}
	return ix
}
