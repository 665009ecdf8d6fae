package consensus

import (
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/state"
)

// fsm lets Raft drive the state machine.
type fsm struct {
	machine *state.Machine
	erased  func()
	failed  func(error)
	err     error // once a command is missed, no later one may be applied
}

func (f *fsm) Apply(entry *raft.Log) any { return f.ApplyBatch([]*raft.Log{entry})[0] }

func (f *fsm) ApplyBatch(batch []*raft.Log) []any {
	var entries []state.Entry
	var outcomes []state.Outcome
	for _, entry := range batch {
		if entry.Type == raft.LogCommand && f.err == nil {
			var decoded state.Entry
			decoded, f.err = state.Decode(entry.Index, entry.Data)
			entries = append(entries, decoded)
		}
	}
	if f.err == nil {
		outcomes, f.err = f.machine.Apply(entries, pebble.NoSync) // Raft's log is synced
	}
	if f.err != nil {
		f.failed(f.err)
	}
	results := make([]any, len(batch))
	for i, entry := range batch {
		if entry.Type == raft.LogCommand && f.err == nil {
			if results[i] = outcomes[0]; outcomes[0].Erased {
				f.erased()
			}
			outcomes = outcomes[1:]
		}
	}
	return results
}

// Snapshot and Restore have nothing to copy: see snapshot.go.
func (f *fsm) Snapshot() (raft.FSMSnapshot, error) { return noCopy{}, f.err }
func (f *fsm) Restore(io.ReadCloser) error         { return f.err }

type noCopy struct{}

func (noCopy) Persist(raft.SnapshotSink) error { return nil }
func (noCopy) Release()                        {}
