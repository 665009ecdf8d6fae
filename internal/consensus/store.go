package consensus

import (
	"bytes"
	"encoding/binary"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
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
	disk    *disk.Disk
	machine *state.Machine
	sent    chore.Bell // rings when a snapshot is read

	mu       sync.Mutex
	snapshot *raft.SnapshotMeta
}

func openStore(folder *disk.Disk, machine *state.Machine) (*store, error) {
	s := &store{disk: folder, machine: machine, sent: chore.NewBell()}
	_, err := s.load([]byte{disk.SpaceRaft, rowSnapshot}, &s.snapshot)
	return s, err
}

func (s *store) load(key []byte, into any) (bool, error) {
	row, found, err := s.disk.Get(key)
	if found && codec.Decode(row, into) != nil {
		return false, s.damaged()
	}
	return found, err
}

func (s *store) damaged() error {
	return fault.Corrupt.Errorf("the Raft log in %s is damaged", s.disk.Dir)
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
		return 0, err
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
		// Only a follower gets this far: a leader stops at the whole reserve.
		if entry.Type == raft.LogCommand && state.StoresData(entry.Data) {
			if err := s.disk.Room(-disk.Reserve / 2); err != nil {
				return err
			}
		}
		disk.Set(batch, entryKey(entry.Index), codec.Append(nil, entry))
	}
	return s.disk.Commit(batch, pebble.Sync)
}

func (s *store) DeleteRange(first, last uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	batch := s.disk.DB.NewBatch()
	if s.snapshot != nil && last == s.snapshot.Index {
		cutLog(batch, s.snapshot)
	} else {
		disk.DeleteRange(batch, entryKey(first), entryKey(last+1))
	}
	return s.disk.Commit(batch, pebble.Sync)
}

// cutLog deletes the entries that a snapshot covers, and leaves an empty one in
// the last one's place. A follower that has later entries checks the leader's
// against that one, and without it would be sent the snapshot for ever. It is
// never sent itself, since the entry before it is gone.
func cutLog(batch *pebble.Batch, snapshot *raft.SnapshotMeta) {
	disk.DeleteRange(batch, entryKey(0), entryKey(snapshot.Index))
	disk.Set(batch, entryKey(snapshot.Index), codec.Append(nil, raft.Log{Index: snapshot.Index, Term: snapshot.Term, Type: raft.LogNoop}))
}

func valueKey(name []byte) []byte { return append([]byte{disk.SpaceRaft, rowValue}, name...) }

func (s *store) Set(name, value []byte) error { return s.disk.Set(valueKey(name), value) }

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
