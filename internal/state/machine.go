// Package state is what pinning nodes agree on: accounts, invitations, logs
// and the ledger of blocks.
//
// It is a deterministic state machine. Commands carry their time, so the same
// commands in the same order give the same rows, applied directly or by Raft.
package state

import (
	"errors"
	"sync"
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
	Erased  bool        // what it deleted must also leave any other copy on this disk
}

// errSkipped is heard by nobody, unless a new command was given an old index.
var errSkipped = errors.New("the node's state is ahead of its Raft log")

// A Machine is safe for concurrent use.
type Machine struct {
	disk *disk.Disk

	applying sync.Mutex
	applied  uint64
	census   *placement.Census // of the ledger; nil until asked for

	// Pebble shows a batch before it is synced, so readers get a snapshot that
	// is taken afterwards.
	showing sync.RWMutex
	shown   *view
}

// Open opens the state in a folder.
func Open(folder *disk.Disk) (*Machine, error) {
	m := &Machine{disk: folder}
	if err := m.load(); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (m *Machine) load() error {
	m.show()
	m.applied, m.census = 0, nil
	return m.Read(func(r *Reader) error {
		r.row(key(rowApplied), &m.applied)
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
	r := Reader{rows: m.shown.snapshot, cache: m.shown}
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
	applied := m.applied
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
		}
	}
	if applied != m.applied {
		setRow(batch, key(rowApplied), applied)
	}
	if err := m.disk.Commit(batch, opts); err != nil {
		return nil, err
	}
	m.applied = applied
	m.show()
	for _, c := range done {
		m.census.Update(c.entered, c.outcome.Garbage)
		if c.outcome.Erased {
			if err := m.disk.Erase(c.eraseFrom, c.eraseTo); err != nil {
				return nil, err
			}
		}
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

// Erase is [disk.Disk.Erase] for rows outside the state, which the readers'
// snapshot would otherwise keep.
func (m *Machine) Erase(start, end []byte) error {
	m.applying.Lock()
	m.show()
	m.applying.Unlock()
	return m.disk.Erase(start, end)
}

// Applied returns the last index of Raft's that was applied.
func (m *Machine) Applied() uint64 {
	m.applying.Lock()
	defer m.applying.Unlock()
	return m.applied
}

// A change is one command at work.
type change struct {
	Reader
	writes  *pebble.Batch
	now     int64 // Unix nanoseconds
	outcome Outcome

	entered            []blocks.ID        // blocks new to the ledger
	revived            map[blocks.ID]bool // freed before this command, and live after it
	eraseFrom, eraseTo []byte
}

func (c *change) set(key []byte, row any) { setRow(c.writes, key, row) }
func (c *change) delete(key []byte)       { disk.Delete(c.writes, key) }

// Try returns the refusal that a command would meet now, and changes nothing.
func (m *Machine) Try(command Command) error {
	return m.Read(func(r *Reader) error {
		c := &change{Reader: Reader{rows: r.rows}, writes: m.disk.DB.NewBatch(), now: time.Now().UnixNano()}
		refused := command.apply(c)
		r.fail(errors.Join(c.broken, c.writes.Close()))
		return refused
	})
}
