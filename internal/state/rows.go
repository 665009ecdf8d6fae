package state

import (
	"encoding/binary"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// The rows, each behind disk.SpaceState. Versions in keys are big-endian.
const (
	rowAccount    = 'a' // user -> Account
	rowBlock      = 'b' // block -> ledgerEntry
	rowCheckpoint = 'c' // log version -> checkpoint
	rowDate       = 'D' // log version -> date
	rowDropped    = 'd' // log -> how far its blocks have been buried
	rowFreed      = 'f' // log version block -> the version that added it
	rowFormat     = 'F' // -> the newest record.Format that the state may hold, if that is not 1
	rowHeld       = 'e' // log block -> nothing; freed and pruned past, but kept by a tag
	rowHash       = 'h' // log level n -> a hash of the history tree
	rowInvitation = 'i' // hash of its secret -> Invitation
	rowSigner     = 'k' // signer -> user
	rowLog        = 'l' // log -> Log
	rowManifest   = 'M' // log version -> a manifest
	rowRetired    = 'O' // fingerprint user -> wire.Retirement
	rowRoster     = 'm' // -> wire.Roster
	rowBlockCount = 'n' // -> the number of blocks in the ledger
	rowPolicy     = 'p' // log version -> a policy record, never pruned
	rowRecord     = 'r' // log version -> storedRecord
	rowTag        = 't' // log tag -> hold
	rowUpload     = 'u' // log upload -> when it was last renewed
	rowUploaded   = 'v' // log upload block -> nothing
	rowList       = 'w' // log upload hash -> a chunk
	rowApplied    = 'x' // -> the last index of Raft's that was applied
)

func key(row byte, parts ...[]byte) []byte {
	k := append(make([]byte, 0, 96), disk.SpaceState, row)
	for _, part := range parts {
		k = append(k, part...)
	}
	return k
}

func versionKey(row byte, log record.LogID, v record.Version) []byte {
	return binary.BigEndian.AppendUint64(key(row, log[:]), uint64(v))
}

func setRow(batch *pebble.Batch, key []byte, row any) { disk.Set(batch, key, codec.Append(nil, row)) }

// A view is one state, with the rows that every request needs kept decoded.
type view struct {
	snapshot *pebble.Snapshot
	logs     memo[record.LogID, *Log]
	accounts memo[string, Account]
}

type memo[K comparable, V any] struct {
	mu     sync.Mutex
	values map[K]V
}

func (m *memo[K, V]) get(key K, load func() (V, bool)) (V, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	value, found := m.values[key]
	if found {
		return value, true
	}
	if value, found = load(); found {
		if m.values == nil {
			m.values = map[K]V{}
		}
		m.values[key] = value
	}
	return value, found
}

// A Reader reads one state. After a failure of the disk its methods return
// zero values, and the call that made the Reader fails.
type Reader struct {
	rows   pebble.Reader
	cache  *view // nil while commands are applied
	broken error

	policies *policySizes // nil while commands are applied
}

func (r *Reader) fail(err error) {
	if r.broken == nil {
		r.broken = err
	}
}

func (r *Reader) raw(key []byte) ([]byte, bool) {
	value, found, err := disk.Get(r.rows, key)
	r.fail(err)
	return value, found
}

func (r *Reader) row(key []byte, into any) bool {
	value, found := r.raw(key)
	return found && r.decode(value, into)
}

// need reads a row that other rows promise.
func (r *Reader) need(key []byte, into any) {
	if !r.row(key, into) {
		r.fail(fault.Corrupt.Errorf("a row of kind %q is missing", key[1]))
	}
}

func (r *Reader) decode(value []byte, into any) bool {
	err := codec.Decode(value, into)
	if err != nil {
		r.fail(fault.Corrupt.Errorf("a row is damaged: %w", err))
	}
	return err == nil
}

func (r *Reader) scan(start, end []byte, visit func(key, value []byte) bool) {
	r.fail(disk.Scan(r.rows, start, end, visit))
}

// under visits the rows that start with prefix, and gives the rest of their keys.
func (r *Reader) under(prefix []byte, visit func(rest, value []byte) bool) {
	r.scan(prefix, disk.After(prefix), func(key, value []byte) bool { return visit(key[len(prefix):], value) })
}
