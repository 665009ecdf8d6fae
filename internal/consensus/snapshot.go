package consensus

import (
	"bytes"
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
	if note := s.snapshot.Load(); note != nil {
		return []*raft.SnapshotMeta{note}, nil
	}
	return nil, nil
}

// latest returns the last snapshot's note, which is zero if there is none.
func (s *store) latest() raft.SnapshotMeta {
	if note := s.snapshot.Load(); note != nil {
		return *note
	}
	return raft.SnapshotMeta{}
}

// Open gives no rows. Raft opens a snapshot before it knows whether the follower
// can be reached, and for as long as the state is open nothing can be erased from
// it. So the transport opens the state itself, for just the time that it sends.
func (s *store) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	return new(s.latest()), io.NopCloser(bytes.NewReader(nil)), nil
}

// openState returns the state's rows as of now, and their size.
func (s *store) openState() (io.ReadCloser, int64, error) {
	rows := s.machine.Snapshot()
	size, err := rows.WriteTo(io.Discard)
	if err != nil {
		return nil, 0, errors.Join(err, rows.Close())
	}
	from, to := io.Pipe()
	source := &source{PipeReader: from, done: make(chan error, 1)}
	go func() {
		_, err := rows.WriteTo(to)
		to.CloseWithError(err)
		source.done <- rows.Close()
	}()
	return source, size, nil
}

type source struct {
	*io.PipeReader
	done chan error
}

func (s *source) Close() error { return errors.Join(s.PipeReader.Close(), <-s.done) }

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
	defer k.store.indebted.Ring()
	// What the log had up to here may never have been committed.
	return k.store.note(k.meta, true)
}

// note never goes back, since the entries after an older snapshot may be gone.
func (s *store) note(snapshot *raft.SnapshotMeta, cut bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if latest := s.latest(); snapshot.Index < latest.Index {
		return fmt.Errorf("snapshot %d comes after snapshot %d", snapshot.Index, latest.Index)
	}
	batch := s.disk.DB.NewBatch()
	disk.Set(batch, []byte{disk.SpaceRaft, rowSnapshot}, codec.Append(nil, snapshot))
	if cut {
		cutLog(batch, snapshot)
	}
	err := s.disk.Commit(batch, pebble.Sync)
	if err == nil {
		s.snapshot.Store(snapshot)
	}
	return err
}
