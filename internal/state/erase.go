package state

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/record"
)

// Deleting a row leaves its bytes in Pebble's files. A command that must erase
// them leaves a debt, in the same write as its deletions, so that no crash can
// come between. Debts are this node's own, and no part of the replicated state.
var debtPrefix = []byte{disk.SpaceNode, 'e'} // number -> Span

func debtKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64(slices.Clone(debtPrefix), number)
}

// A Span is the keys from Start up to End.
type Span struct{ Start, End []byte }

func (c *change) erase(span Span) {
	c.outcome.Erased = true
	c.erased = append(c.erased, span)
}

func (c *change) eraseRecords(log record.LogID) {
	start := key(rowRecord, log[:])
	c.erase(Span{start, disk.After(start)})
}

// owe adds a debt to a batch. The machine is locked for applying.
func (m *Machine) owe(batch *pebble.Batch, span Span) {
	m.lastDebt++
	setRow(batch, debtKey(m.lastDebt), span)
}

// Debts are the spans of deleted rows that have yet to leave the disk.
type Debts struct {
	// Applied is an index of Raft's at or after each command that left one of them.
	Applied uint64
	spans   map[uint64]Span
}

// None reports whether all is erased.
func (d Debts) None() bool { return len(d.spans) == 0 }

// Debts returns what there is to erase.
func (m *Machine) Debts() (Debts, error) {
	m.applying.Lock()
	defer m.applying.Unlock()
	debts := Debts{Applied: m.Applied(), spans: map[uint64]Span{}}
	sound := true
	err := disk.Scan(m.disk.DB, debtPrefix, disk.After(debtPrefix), func(key, value []byte) bool {
		var span Span
		if sound = len(key) == len(debtKey(0)) && codec.Decode(value, &span) == nil; sound {
			number := binary.BigEndian.Uint64(key[len(debtPrefix):])
			debts.spans[number] = span
			m.lastDebt = max(m.lastDebt, number)
		}
		return sound
	})
	if !sound {
		return debts, m.disk.NoteDamage(errors.New("a note of what to erase is malformed"))
	}
	return debts, m.disk.Explain(err)
}

// Erase pays debts, and also erases the deleted rows in other spans. It first
// waits for each [Snapshot] that is open, since that keeps the rows in their files.
func (m *Machine) Erase(ctx context.Context, debts Debts, others ...Span) error {
	m.applying.Lock()
	err := m.disk.Failure()
	if err == nil {
		m.show() // The readers' snapshot may be older than the deletions in the other spans.
	}
	m.applying.Unlock()
	if err != nil {
		return err
	}
	if err := m.awaitSnapshots(ctx); err != nil {
		return err
	}
	for _, span := range slices.AppendSeq(others, maps.Values(debts.spans)) {
		if err := m.disk.Erase(span.Start, span.End); err != nil {
			return err
		}
	}
	batch := m.disk.DB.NewBatch()
	for number := range debts.spans {
		disk.Delete(batch, debtKey(number))
	}
	return m.disk.Commit(batch, pebble.NoSync) // If this is lost, the work is done again.
}
