package zdb

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/txn"
)

// A Plan tells how a query ran. Its texts are for people, and may change.
type Plan struct {
	// Steps is the pipeline, from the scans to the answer.
	Steps []PlanStep `json:"steps"`
	// Estimated takes branches to be cached and leaves not to be. Actual is what
	// was really fetched, planning included.
	Estimated PlanCost `json:"estimated"`
	Actual    PlanCost `json:"actual"`
	// Rejected holds the next cheapest plans.
	Rejected []RejectedPlan `json:"rejected,omitempty"`
	// SuggestedIndexes holds the fields of each index that would let it read less.
	SuggestedIndexes []string `json:"suggested_indexes,omitempty"`
}

// A PlanStep is one stage of a [Plan], with the rows that it passed on.
type PlanStep struct {
	Action        string `json:"action"`
	Detail        string `json:"detail"`
	EstimatedRows int64  `json:"estimated_rows"`
	Rows          int64  `json:"rows"`
}

// A PlanCost is a number of round trips, and the bytes of the blocks fetched.
type PlanCost struct {
	RoundTrips int64 `json:"round_trips"`
	Bytes      int64 `json:"bytes"`
}

// A RejectedPlan is a way to answer a query that was expected to cost more.
type RejectedPlan struct {
	Summary   string   `json:"summary"`
	Estimated PlanCost `json:"estimated"`
}

// Explain runs a query, and returns its plan instead of its answer.
func (c *CollectionOf[T]) Explain(ctx context.Context, q Query) (*Plan, error) {
	var before *txn.Cost // the first attempt
	return asked(ctx, c.scope, c.name, q, func(tx *txn.Tx, spec query.Query) (*Plan, error) {
		if before == nil {
			before = new(tx.Cost())
		}
		e, err := query.Explain(ctx, tx, spec, *before)
		if err != nil {
			return nil, err
		}
		p := &Plan{Estimated: PlanCost(e.Estimated), Actual: PlanCost(e.Actual), SuggestedIndexes: e.Suggested}
		for _, step := range e.Steps {
			p.Steps = append(p.Steps, PlanStep(step))
		}
		for _, other := range e.Rejected {
			p.Rejected = append(p.Rejected, RejectedPlan{other.Summary, PlanCost(other.Estimated)})
		}
		return p, nil
	})
}

// String draws the plan for a terminal.
func (p *Plan) String() string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "   step\test. rows\trows\ton")
	for i, step := range p.Steps {
		joint := "├─"
		switch i {
		case len(p.Steps) - 1:
			joint = "└─"
		case 0:
			joint = "┌─"
		}
		fmt.Fprintf(w, "%s %s\t%d\t%d\t%s\n", joint, step.Action, step.EstimatedRows, step.Rows, printable(step.Detail))
	}
	_ = w.Flush() // a Builder takes everything
	fmt.Fprintf(&b, "estimated: %s\nactual:    %s\n", p.Estimated, p.Actual)
	for _, other := range p.Rejected {
		fmt.Fprintf(&b, "rejected:  %s (%s)\n", printable(other.Summary), other.Estimated)
	}
	for _, fields := range p.SuggestedIndexes {
		fmt.Fprintf(&b, "an index on %s would help\n", printable(fields))
	}
	return b.String()
}

// String returns the cost in words.
func (c PlanCost) String() string {
	trips := "round trips"
	if c.RoundTrips == 1 {
		trips = "round trip"
	}
	return fmt.Sprintf("%d %s, %.1f kB", c.RoundTrips, trips, float64(c.Bytes)/1000)
}

// printable keeps the control characters in a query's text from a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, s)
}
