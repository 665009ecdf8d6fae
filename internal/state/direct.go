package state

import (
	"context"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Direct commits commands on a node that needs nobody's agreement. Those that
// arrive during one sync share the next.
type Direct struct {
	Machine *Machine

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
	g.entries = append(g.entries, Entry{Time: time.Now(), Command: command})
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
		return Outcome{}, g.err
	}
	return g.outcomes[place], g.outcomes[place].Refused
}

// Confirm succeeds, since no other node can have a later state.
func (*Direct) Confirm(context.Context) error { return nil }
