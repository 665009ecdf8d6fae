// Package state is what pinning nodes agree on: accounts, invitations, logs
// and the ledger of blocks.
//
// It is a deterministic state machine. Commands carry their time, so the same
// commands in the same order give the same rows, applied directly or by Raft.
package state

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/placement"
)

// A Command is a change of state, applied whole or not at all.
type Command interface {
	// apply returns the reason if it refuses. It does not see its own writes.
	apply(c *change) error
}

// An Entry is a command at its place in the order.
type Entry struct {
	Index   uint64 // in Raft's log, or 0 without Raft
	Time    time.Time
	Command Command
}

// An Outcome is what came of a command.
type Outcome struct {
	Refused error       // if set, nothing changed
	Garbage []blocks.ID // blocks that left the ledger
	More    bool        // the command stopped at its bound, and should be given again
	Erased  bool        // it has left [Debts]
}

// errSkipped is heard by nobody, unless a new command was given an old index.
var errSkipped = errors.New("the node's state is ahead of its Raft log")

// A Machine is safe for concurrent use.
type Machine struct {
	disk *disk.Disk

	applying sync.Mutex
	applied  atomic.Uint64
	lastDebt uint64
	census   *placement.Census // of the ledger; nil until asked for

	// Pebble shows a batch before it is synced, so readers get a snapshot that
	// is taken afterwards.
	showing sync.RWMutex
	shown   *view

	policies policySizes

	sending   sync.Mutex
	snapshots map[*pebble.Snapshot]chan struct{} // those that are open; closing one closes its channel
}

// Open opens the state in a folder.
func Open(folder *disk.Disk) (*Machine, error) {
	m := &Machine{disk: folder, snapshots: map[*pebble.Snapshot]chan struct{}{}}
	err := m.load()
	if err == nil {
		_, err = m.Debts() // for their numbers
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (m *Machine) load() error {
	m.show()
	m.census = nil
	return m.Read(func(r *Reader) error {
		var applied uint64
		r.row(key(rowApplied), &applied)
		m.applied.Store(applied)
		return nil
	})
}

// Close ends the use of the folder, after all other calls have returned.
func (m *Machine) Close() error { return m.shown.snapshot.Close() }

// Read calls read with the durable state as of now. It holds writers up, so
// read must not wait, nor call Read.
func (m *Machine) Read(read func(*Reader) error) error {
	m.showing.RLock()
	defer m.showing.RUnlock()
	r := Reader{rows: m.shown.snapshot, cache: m.shown, policies: &m.policies}
	err := read(&r)
	if r.broken != nil {
		return m.disk.Explain(r.broken)
	}
	return err
}

func (m *Machine) show() {
	next := &view{snapshot: m.disk.DB.NewSnapshot()}
	m.showing.Lock()
	defer m.showing.Unlock()
	if m.shown != nil {
		_ = m.shown.snapshot.Close() // fails only if closed twice
	}
	m.shown = next
}

// Apply applies entries with one write, and skips those of Raft's that it has
// applied before. The write need not be synced if the entries are durable elsewhere.
func (m *Machine) Apply(entries []Entry, opts *pebble.WriteOptions) ([]Outcome, error) {
	m.applying.Lock()
	defer m.applying.Unlock()
	batch := m.disk.DB.NewIndexedBatch()
	outcomes := make([]Outcome, len(entries))
	applied := m.Applied()
	var done []*change
	for i, e := range entries {
		if e.Index != 0 && e.Index <= applied {
			outcomes[i].Refused = errSkipped
			continue
		}
		applied = max(applied, e.Index)
		c, err := m.run(batch, e)
		if err != nil {
			return nil, m.disk.Explain(errors.Join(err, batch.Close()))
		}
		if outcomes[i] = c.outcome; c.outcome.Refused == nil {
			done = append(done, c)
			for _, span := range c.erased {
				m.owe(batch, span)
			}
		}
	}
	if applied != m.Applied() {
		setRow(batch, key(rowApplied), applied)
	}
	if err := m.disk.Commit(batch, opts); err != nil {
		return nil, err
	}
	m.show()
	m.applied.Store(applied)
	for _, c := range done {
		m.census.Update(c.entered, c.outcome.Garbage)
	}
	return outcomes, nil
}

func (m *Machine) run(batch *pebble.Batch, e Entry) (*change, error) {
	c := &change{Reader: Reader{rows: batch}, writes: m.disk.DB.NewBatch(), now: e.Time.UnixNano()}
	if refused := e.Command.apply(c); refused != nil {
		c.outcome = Outcome{Refused: refused}
	} else if c.broken == nil {
		c.fail(batch.Apply(c.writes, nil))
	}
	return c, errors.Join(c.broken, c.writes.Close())
}

// Census sums up the ledger's blocks by shard. The first call reads them all.
func (m *Machine) Census() (*placement.Census, error) {
	m.applying.Lock()
	defer m.applying.Unlock()
	if m.census == nil {
		census := new(placement.Census)
		err := m.Read(func(r *Reader) error {
			r.Blocks(placement.Everything(), func(id blocks.ID) bool {
				census.Add(id)
				return true
			})
			return nil
		})
		if err != nil {
			return nil, err
		}
		m.census = census
	}
	return m.census.Clone(), nil
}

// Applied returns the last index of Raft's that was applied. It never waits.
func (m *Machine) Applied() uint64 { return m.applied.Load() }

// A change is one command at work.
type change struct {
	Reader
	writes  *pebble.Batch
	now     int64 // Unix nanoseconds
	outcome Outcome

	entered []blocks.ID        // blocks new to the ledger
	revived map[blocks.ID]bool // freed before this command, and live after it
	erased  []Span
	trial   *Trial // nil unless the command is only tried
}

func (c *change) set(key []byte, row any) { setRow(c.writes, key, row) }
func (c *change) delete(key []byte)       { disk.Delete(c.writes, key) }
