package consensus

import (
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
		return false, fault.Corrupt.Errorf("the Raft log in %s is damaged", s.disk.Dir)
	}
	return found, err
}

func entryKey(index uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{disk.SpaceRaft, rowEntry}, index)
}

var entriesEnd = []byte{disk.SpaceRaft, rowEntry + 1}

func (s *store) FirstIndex() (index uint64, err error) {
	err = disk.Scan(s.disk.DB, entryKey(0), entriesEnd, func(key, _ []byte) bool {
		index = binary.BigEndian.Uint64(key[2:])
		return false
	})
	return index, err
}

func (s *store) LastIndex() (index uint64, err error) {
	err = disk.Last(s.disk.DB, entryKey(0), entriesEnd, func(key, _ []byte) { index = binary.BigEndian.Uint64(key[2:]) })
	return index, err
}

func (s *store) GetLog(index uint64, entry *raft.Log) error {
	found, err := s.load(entryKey(index), entry)
	if err == nil && !found {
		return raft.ErrLogNotFound
	}
	return err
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
