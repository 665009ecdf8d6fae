package consensus

import (
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
)

// The state is on the disk already, so a snapshot is only a note of how far it
// has come. What is sent to another node is the state as of sending. That may
// be past the note, which is harmless: the machine skips what it has applied.

func (s *store) List() ([]*raft.SnapshotMeta, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.snapshot == nil {
		return nil, nil
	}
	return []*raft.SnapshotMeta{s.snapshot}, nil
}

func (s *store) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	s.mu.Lock()
	meta := *s.snapshot
	s.mu.Unlock()
	s.sent.Ring()
	rows := s.machine.Snapshot()
	var err error
	if meta.Size, err = rows.WriteTo(io.Discard); err != nil {
		return nil, nil, errors.Join(err, rows.Close())
	}
	from, to := io.Pipe()
	source := &source{PipeReader: from, done: make(chan error, 1)}
	go func() {
		_, err := rows.WriteTo(to)
		to.CloseWithError(err)
		source.done <- rows.Close()
	}()
	return &meta, source, nil
}

type source struct {
	*io.PipeReader
	done chan error
}

func (s *source) Close() error {
	defer func() { s.done <- nil }() // for a second Close
	return errors.Join(s.PipeReader.Close(), <-s.done)
}

func (s *store) Create(version raft.SnapshotVersion, index, term uint64, configuration raft.Configuration,
	configurationIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	return &sink{store: s, meta: &raft.SnapshotMeta{
		Version: version, ID: fmt.Sprintf("%d-%d", term, index), Index: index, Term: term,
		Configuration: configuration, ConfigurationIndex: configurationIndex,
	}}, nil
}

// A sink is given no bytes for this node's own snapshot. A leader's go straight
// into the state, which takes them only once they have all come.
type sink struct {
	store    *store
	meta     *raft.SnapshotMeta
	received *io.PipeWriter
	restored chan error
}

func (k *sink) ID() string { return k.meta.ID }

func (k *sink) Write(p []byte) (int, error) {
	if k.received == nil {
		var from *io.PipeReader
		from, k.received = io.Pipe()
		k.restored = make(chan error, 1)
		go func() {
			err := k.store.machine.Restore(from)
			from.CloseWithError(err)
			k.restored <- err
		}()
	}
	if err := k.store.disk.Room(len(p)); err != nil {
		return 0, err
	}
	return k.received.Write(p)
}

func (k *sink) Cancel() error {
	if k.received != nil {
		k.received.CloseWithError(errors.New("the snapshot was cancelled"))
		<-k.restored //nolint:errcheck // It fails for the reason just given.
	}
	return nil
}

func (k *sink) Close() error {
	if k.received == nil {
		return k.store.note(k.meta, false)
	}
	if err := errors.Join(k.received.Close(), <-k.restored); err != nil {
		return err
	}
	// What the log had up to here may never have been committed.
	if err := k.store.note(k.meta, true); err != nil {
		return err
	}
	return k.store.machine.Erase(entryKey(0), entriesEnd)
}

// note never goes back, since the entries after an older snapshot may be gone.
func (s *store) note(snapshot *raft.SnapshotMeta, cut bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.snapshot != nil && snapshot.Index < s.snapshot.Index {
		return fmt.Errorf("snapshot %d comes after snapshot %d", snapshot.Index, s.snapshot.Index)
	}
	batch := s.disk.DB.NewBatch()
	disk.Set(batch, []byte{disk.SpaceRaft, rowSnapshot}, codec.Append(nil, snapshot))
	if cut {
		cutLog(batch, snapshot)
	}
	err := s.disk.Commit(batch, pebble.Sync)
	if err == nil {
		s.snapshot = snapshot
	}
	return err
}
