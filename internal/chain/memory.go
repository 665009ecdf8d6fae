package chain

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/zdb/zdb/internal/durable"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
)

const (
	headFormat  = 1
	maxHeadSize = 4096
)

// A Memory is the folder in which a device keeps the last head that it saw of
// each log. The empty Memory keeps nothing. A file holds:
//
//	format policy-version size peak(32)... sha256(32)
type Memory string

func (m Memory) path(log record.LogID) string { return filepath.Join(string(m), log.String()) }

// Recall returns the last head seen of a log, which is empty on a new device.
func (m Memory) Recall(log record.LogID) (Head, error) {
	if m == "" {
		return Head{Log: log}, nil
	}
	file, err := os.Open(m.path(log))
	if errors.Is(err, fs.ErrNotExist) {
		return Head{Log: log}, nil
	} else if err != nil {
		return Head{}, err
	}
	stored, err := io.ReadAll(io.LimitReader(file, maxHeadSize))
	if err = errors.Join(err, file.Close()); err != nil {
		return Head{}, err
	}
	head, ok := decodeHead(log, stored)
	if !ok {
		return Head{}, fault.Corrupt.Errorf("%s is damaged or from a newer zdb; deleting it makes this device accept whichever history the node shows next", m.path(log))
	}
	return head, nil
}

// Remember stores a head, unless another process has stored a later one.
func (m Memory) Remember(h Head) (err error) {
	if m == "" {
		return nil
	}
	if err := os.MkdirAll(string(m), 0o700); err != nil {
		return err
	}
	lock := flock.New(filepath.Join(string(m), "lock"))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Unlock()) }()
	stored, err := m.Recall(h.Log)
	if err != nil || stored.Version() > h.Version() {
		return err
	}
	if stored.Version() == h.Version() {
		return stored.Confirm(h.Root())
	}
	return durable.WriteFile(m.path(h.Log), h.encode())
}

func (h Head) encode() []byte {
	encoded := h.frontier.Encode(binary.AppendUvarint([]byte{headFormat}, uint64(h.policy)))
	sum := sha256.Sum256(encoded)
	return append(encoded, sum[:]...)
}

func decodeHead(log record.LogID, stored []byte) (Head, bool) {
	s := scan.New(stored)
	s.Byte()
	h := Head{Log: log, policy: record.Version(s.Uint(history.MaxSize))}
	h.frontier = history.ScanFrontier(s)
	// Encoding it again checks the format and the sum.
	return h, !s.Failed() && bytes.Equal(h.encode(), stored)
}

// Forget drops every head, so that the device accepts whatever it is shown next.
func (m Memory) Forget() error { return os.RemoveAll(string(m)) }
