package state

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

const (
	maxRow      = 16 << 20 // An earlier zdb let users store rows of over 4 MiB.
	restoreFile = "restore.sst"
)

// snapshotHeader is the first line of a snapshot of a state of some format.
func snapshotHeader(format record.Format) string { return fmt.Sprintf("zdb state %d\n", format) }

func readSnapshotHeader(from io.Reader) (record.Format, error) {
	header := make([]byte, len(snapshotHeader(record.Format1)))
	_, err := io.ReadFull(from, header)
	for format := record.Format1; err == nil && format <= record.Newest; format++ {
		if string(header) == snapshotHeader(format) {
			return format, nil
		}
	}
	return 0, fault.Failed.Errorf("a snapshot has the unknown format %q: upgrade this node", header)
}

var spaceStart, spaceEnd = []byte{disk.SpaceState}, []byte{disk.SpaceState + 1}

// A Snapshot is the whole state at one moment.
type Snapshot struct {
	machine *Machine
	rows    *pebble.Snapshot
}

// Snapshot returns the present state, to be closed after use.
func (m *Machine) Snapshot() Snapshot {
	m.applying.Lock()
	defer m.applying.Unlock()
	return m.snapshot()
}

// snapshot may show commands that are applied and not yet synced.
func (m *Machine) snapshot() Snapshot {
	m.sending.Lock()
	defer m.sending.Unlock()
	rows := m.disk.DB.NewSnapshot()
	m.snapshots[rows] = make(chan struct{})
	return Snapshot{m, rows}
}

// awaitSnapshots waits until those that are open now are closed.
func (m *Machine) awaitSnapshots(ctx context.Context) error {
	m.sending.Lock()
	open := slices.Collect(maps.Values(m.snapshots))
	m.sending.Unlock()
	for _, closed := range open {
		select {
		case <-closed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// WriteTo writes the format's name, and then each row in order:
//
//	length(4) key length(4) value
func (s Snapshot) WriteTo(to io.Writer) (int64, error) {
	r := Reader{rows: s.rows}
	buffered := bufio.NewWriterSize(to, 64<<10)
	size, writeErr := buffered.WriteString(snapshotHeader(r.Format()))
	var row []byte
	err := disk.Scan(s.rows, spaceStart, spaceEnd, func(key, value []byte) bool {
		row = append(binary.BigEndian.AppendUint32(row[:0], uint32(len(key))), key...)
		row = append(binary.BigEndian.AppendUint32(row, uint32(len(value))), value...)
		size += len(row)
		_, writeErr = buffered.Write(row)
		return writeErr == nil
	})
	return int64(size), errors.Join(s.machine.disk.Explain(cmp.Or(r.broken, err)), buffered.Flush())
}

// Close releases the snapshot.
func (s Snapshot) Close() error {
	m := s.machine
	m.sending.Lock()
	defer m.sending.Unlock()
	defer close(m.snapshots[s.rows])
	delete(m.snapshots, s.rows)
	return s.rows.Close()
}

// Restore replaces the state with a snapshot's, at once and in bounded memory,
// unless it is as far already.
func (m *Machine) Restore(from io.Reader) error {
	path := m.disk.Path(restoreFile)
	defer func() { _ = m.disk.FS.Remove(path) }() // gone already, if it was ingested
	format, err := readSnapshotHeader(from)
	if err != nil {
		return err
	}
	applied, err := m.writeTable(path, bufio.NewReader(from))
	if err != nil {
		return err
	}
	m.applying.Lock()
	defer m.applying.Unlock()
	if applied <= m.Applied() {
		return nil
	}
	// The old rows may hold records that were erased while this node was away.
	batch := m.disk.DB.NewBatch()
	m.owe(batch, Span{spaceStart, spaceEnd})
	if format > record.Format1 {
		disk.RaiseFormat(batch, byte(format))
	}
	if err := m.disk.Commit(batch, pebble.Sync); err != nil {
		return err
	}
	if err := cmp.Or(m.disk.Explain(m.disk.DB.Ingest(context.Background(), []string{path})), m.disk.Failure()); err != nil {
		return err
	}
	return m.load()
}

// writeTable writes a table that deletes all older rows.
func (m *Machine) writeTable(path string, from *bufio.Reader) (applied uint64, err error) {
	file, err := m.disk.FS.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return 0, m.disk.Explain(err)
	}
	table := sstable.NewWriter(objstorageprovider.NewFileWritable(file), sstable.WriterOptions{TableFormat: m.disk.DB.TableFormat()})
	defer func() { err = errors.Join(err, table.Close()) }()
	if err := table.DeleteRange(spaceStart, spaceEnd); err != nil {
		return 0, err
	}
	for {
		if _, err := from.Peek(1); errors.Is(err, io.EOF) {
			return applied, nil
		}
		k, keyErr := readField(from)
		value, err := readField(from)
		if keyErr != nil || err != nil || len(k) < 2 || k[0] != disk.SpaceState ||
			(bytes.Equal(k, key(rowApplied)) && codec.Decode(value, &applied) != nil) {
			return 0, fault.Corrupt.Errorf("a snapshot is cut short or malformed")
		}
		if err := table.Set(k, value); err != nil {
			return 0, err
		}
	}
}

func readField(from io.Reader) ([]byte, error) {
	var length uint32
	if err := binary.Read(from, binary.BigEndian, &length); err != nil || length > maxRow {
		return nil, io.ErrUnexpectedEOF
	}
	field := make([]byte, length)
	_, err := io.ReadFull(from, field)
	return field, err
}
