package consensus

import (
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/state"
)

// fsm lets Raft drive the state machine.
type fsm struct {
	store *store
	// Once a command is missed, no later one may be applied.
	*breaker
}

func (f *fsm) Apply(entry *raft.Log) any { return f.ApplyBatch([]*raft.Log{entry})[0] }

// ApplyBatch gives a [state.Outcome] for each command, or nothing at all after a failure.
func (f *fsm) ApplyBatch(batch []*raft.Log) []any {
	results := make([]any, len(batch))
	outcomes, err := f.apply(batch)
	if err != nil {
		f.fail(err)
		return results
	}
	for i, entry := range batch {
		if entry.Type != raft.LogCommand {
			continue
		}
		results[i] = outcomes[0]
		if outcomes[0].Erased {
			f.store.indebted.Ring()
		}
		outcomes = outcomes[1:]
	}
	return results
}

func (f *fsm) apply(batch []*raft.Log) ([]state.Outcome, error) {
	if err := f.failure(); err != nil {
		return nil, err
	}
	var entries []state.Entry
	for _, entry := range batch {
		if entry.Type != raft.LogCommand {
			continue
		}
		decoded, err := state.Decode(entry.Index, entry.Data)
		if err != nil {
			return nil, err
		}
		entries = append(entries, decoded)
	}
	return f.store.machine.Apply(entries, pebble.NoSync) // Raft's log is synced
}

// Snapshot and Restore have nothing to copy: see snapshot.go.
func (f *fsm) Snapshot() (raft.FSMSnapshot, error) { return noCopy{}, f.failure() }
func (f *fsm) Restore(io.ReadCloser) error         { return f.failure() }

type noCopy struct{}

func (noCopy) Persist(raft.SnapshotSink) error { return nil }
func (noCopy) Release()                        {}
