package btree

import (
	"context"
	"hash"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/sharing/proxy"
)

// A Pass names the gate value of one block.
type Pass struct {
	Epoch  uint32
	Ticket proxy.Ticket
}

// A Gatekeeper stands in for the gate keys, for someone who reads a slice.
type Gatekeeper interface {
	// Ask starts a request without waiting, so that it shares the blocks' round
	// trip. The function that it returns waits for one value for each pass.
	Ask(ctx context.Context, passes []Pass) func() ([]proxy.GateValue, error)
}

// askGates gives the wishes their gate values, once the result is called.
func (f Forest) askGates(ctx context.Context, wanted []wish) func() error {
	if f.Gatekeeper == nil {
		return func() error { return nil }
	}
	passes := make([]Pass, len(wanted))
	for i, w := range wanted {
		passes[i] = Pass{Epoch: w.link.epoch(), Ticket: proxy.NewTicket(w.link.sealed().Secret)}
	}
	pending := f.Gatekeeper.Ask(ctx, passes)
	return func() error {
		values, err := pending()
		if err != nil {
			return err
		} else if len(values) != len(wanted) {
			return malformed("the gatekeeper answered with the wrong number of values")
		}
		for i := range wanted {
			wanted[i].gate = &values[i]
		}
		return nil
	}
}

// Outline writes to h all that [Forest.Slice] would make its tree of. If two
// trees have one outline, a slice of either links only blocks that both have,
// besides its own.
func (d *Descent) Outline(h hash.Hash, t Tree, ranges []Range) {
	var encoded []byte
	for _, r := range union(ranges) {
		d.contour(t.top(), nil, r, func(it item) {
			encoded = scan.AppendField(scan.AppendField(append(encoded[:0], 1, it.height, byte(it.flags)), it.key), it.value)
			h.Write(encoded)
		}, func(it item) *node { return d.open(it, t.leafRank()) })
	}
	h.Write([]byte{0})
}

// Swap notes that a slice's own blocks give way to those of another. Either
// list may be empty.
func (d *Diff) Swap(old, fresh []blocks.ID) {
	for _, id := range old {
		d.free(id)
	}
	for _, id := range fresh {
		d.add(id)
	}
}
