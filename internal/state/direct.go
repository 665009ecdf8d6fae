package state

import (
	"context"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// Direct commits commands on a node that needs nobody's agreement. Those that
// arrive during one sync share the next.
type Direct struct {
	Machine *Machine
	Clock   *clock.Clock // may be nil

	syncing sync.Mutex
	mu      sync.Mutex
	next    *group
}

type group struct {
	entries  []Entry
	outcomes []Outcome
	err      error
}

// Commit applies a command durably. A refusal is returned as the error.
func (d *Direct) Commit(command Command) (Outcome, error) {
	if err := d.Machine.Room(command); err != nil {
		return Outcome{}, err
	}
	d.mu.Lock()
	if d.next == nil {
		d.next = new(group)
	}
	g, place := d.next, len(d.next.entries)
	g.entries = append(g.entries, Entry{Time: TimeOf(command, d.Clock.Read()), Command: command})
	d.mu.Unlock()

	d.syncing.Lock()
	defer d.syncing.Unlock()
	if g.outcomes == nil && g.err == nil {
		d.mu.Lock()
		d.next = nil
		d.mu.Unlock()
		g.outcomes, g.err = d.Machine.Apply(g.entries, pebble.Sync)
	}
	if g.err != nil {
		// The batch may have reached the disk before that failed.
		return Outcome{}, fault.Mark(g.err, fault.ErrMaybeServed)
	}
	outcome := g.outcomes[place]
	if outcome.Erased {
		_ = d.AwaitErasure(context.Background()) // The command stands, and so does the debt.
	}
	return outcome, outcome.Refused
}

// Confirm succeeds, since no other node can have a later state.
func (*Direct) Confirm(context.Context) error { return nil }

// KnownFormat returns the newest format, since no other node has to know it.
func (*Direct) KnownFormat(context.Context) record.Format { return record.Newest }

// AwaitErasure pays the machine's debts.
func (d *Direct) AwaitErasure(ctx context.Context) error {
	debts, err := d.Machine.Debts()
	if err != nil || debts.None() {
		return err
	}
	return d.Machine.Erase(ctx, debts)
}
