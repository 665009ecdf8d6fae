package consensus

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/state"
)

// The rows, each behind disk.SpaceRaft.
const (
	rowEntry    = 'e' // index -> raft.Log
	rowSnapshot = 's' // -> raft.SnapshotMeta
	rowValue    = 'v' // name -> term or vote
)

// store is Raft's log, votes and snapshots. It shares the state's database and
// so its write-ahead log: a write here that is synced makes the state durable too.
type store struct {
	disk     *disk.Disk
	machine  *state.Machine
	indebted chore.Bell // rings when the state may have debts

	mu       sync.Mutex // held to change the snapshot, and to cut the log
	snapshot atomic.Pointer[raft.SnapshotMeta]

	gauge    gauge
	backlogs backlogs
	storing  disk.Watchdog
	voteTerm []byte // of the vote that is being stored; only Raft's main loop votes
}

// The names of Raft's values.
const (
	currentTerm       = "CurrentTerm"
	lastVoteTerm      = "LastVoteTerm"
	lastVoteCandidate = "LastVoteCand"
)

func openStore(folder *disk.Disk, machine *state.Machine) (*store, error) {
	s := &store{disk: folder, machine: machine, indebted: chore.NewBell(), gauge: gauge{overfull: chore.NewBell()}}
	var note *raft.SnapshotMeta
	_, err := s.load([]byte{disk.SpaceRaft, rowSnapshot}, &note)
	s.snapshot.Store(note)
	return s, err
}

// stalled fails while a write to the log hangs.
func (s *store) stalled() error { return s.storing.Hung(s.disk.Folder) }

func (s *store) load(key []byte, into any) (bool, error) {
	row, found, err := s.disk.Get(key)
	if found && codec.Decode(row, into) != nil {
		return false, s.damaged()
	}
	return found, err
}

func (s *store) damaged() error {
	return s.disk.NoteDamage(errors.New("a row of Raft's log is malformed or missing"))
}

func entryKey(index uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{disk.SpaceRaft, rowEntry}, index)
}

var entriesEnd = []byte{disk.SpaceRaft, rowEntry + 1}

func (s *store) FirstIndex() (uint64, error) { return s.edge(disk.First) }
func (s *store) LastIndex() (uint64, error)  { return s.edge(disk.Last) }

// edge returns the index at one end of the log, or 0 if the log is empty.
func (s *store) edge(end func(pebble.Reader, []byte, []byte, func(key, value []byte)) error) (uint64, error) {
	key := entryKey(0)
	if err := end(s.disk.DB, entryKey(0), entriesEnd, func(found, _ []byte) { key = bytes.Clone(found) }); err != nil {
		return 0, s.disk.Explain(err)
	}
	if len(key) != len(entryKey(0)) {
		return 0, s.damaged()
	}
	return binary.BigEndian.Uint64(key[2:]), nil
}

func (s *store) GetLog(index uint64, entry *raft.Log) error {
	switch found, err := s.load(entryKey(index), entry); {
	case err != nil:
		return err
	case !found:
		return raft.ErrLogNotFound
	case entry.Index != index || entry.Type > raft.LogConfiguration: // Raft panics at an unknown type.
		return s.damaged()
	}
	return nil
}

func (s *store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *store) StoreLogs(entries []*raft.Log) error {
	batch := s.disk.DB.NewBatch()
	for _, entry := range entries {
		disk.Set(batch, entryKey(entry.Index), codec.Append(nil, entry))
	}
	defer s.gauge.add(entries)
	return s.storing.Watch(func() error { return s.disk.Commit(batch, pebble.Sync) })
}

func (s *store) DeleteRange(first, last uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Raft also deletes entries that were never committed, but those lie past the snapshot.
	if needed := s.backlogs.firstNeeded(); last <= s.latest().Index && last >= needed {
		if needed <= first {
			return nil
		}
		last = needed - 1
	}
	batch := s.disk.DB.NewBatch()
	if note := s.snapshot.Load(); note != nil && last == note.Index {
		cutLog(batch, note)
	} else {
		disk.DeleteRange(batch, entryKey(first), entryKey(last+1))
	}
	return s.disk.Commit(batch, pebble.Sync)
}

// cut deletes all entries that the last snapshot covers.
func (s *store) cut() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	batch := s.disk.DB.NewBatch()
	if note := s.snapshot.Load(); note != nil {
		cutLog(batch, note)
	}
	return s.disk.Commit(batch, pebble.Sync)
}

// cutLog deletes the entries that a snapshot covers, and leaves a stub in the last
// one's place. A follower that has later entries checks the leader's against the
// stub, and without it would be sent the snapshot for ever.
func cutLog(batch *pebble.Batch, snapshot *raft.SnapshotMeta) {
	stub := raft.Log{Index: snapshot.Index, Term: snapshot.Term, Type: raft.LogNoop, Extensions: []byte(stubMark)}
	disk.DeleteRange(batch, entryKey(0), entryKey(snapshot.Index))
	disk.Set(batch, entryKey(snapshot.Index), codec.Append(nil, stub))
}

const stubMark = "cut"

// isStub reports whether an entry only stands in for one that was cut. It must never
// be sent: a follower would take it for the real entry, and miss that command for good.
// Raft can come upon one if the log is cut between its reads of two entries.
func isStub(entry *raft.Log) bool { return string(entry.Extensions) == stubMark }

func valueKey(name []byte) []byte { return append([]byte{disk.SpaceRaft, rowValue}, name...) }

// Set stores a vote's term together with its candidate, which Raft gives it one
// after the other. With only the term stored, the last term's candidate would
// seem to have this term's vote too, however short its log.
func (s *store) Set(name, value []byte) error {
	if string(name) == lastVoteTerm {
		s.voteTerm = value
		return nil
	}
	batch := s.disk.DB.NewBatch()
	disk.Set(batch, valueKey(name), value)
	if string(name) == lastVoteCandidate {
		disk.Set(batch, valueKey([]byte(lastVoteTerm)), s.voteTerm)
	}
	return s.disk.Commit(batch, pebble.Sync)
}

func (s *store) Get(name []byte) ([]byte, error) {
	value, _, err := s.disk.Get(valueKey(name))
	return value, err
}

func (s *store) SetUint64(name []byte, value uint64) error {
	return s.Set(name, codec.Append(nil, value))
}

func (s *store) GetUint64(name []byte) (value uint64, err error) {
	_, err = s.load(valueKey(name), &value)
	return value, err
}
