// Package spill holds more data than fits in memory without putting plaintext
// on disk. A [Spool] replays a stream and a [Sorter] orders key/value pairs.
//
// Both stay in memory while they are small. Beyond that they use a file in
// [os.TempDir], sealed under a key that exists only in this process. The file
// has no name once it is open (on Windows it is deleted with its last handle),
// so a crash leaves nothing behind.
package spill

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"

	"github.com/zdb/zdb/internal/fault"
)

const (
	chunkSize = 32 << 10
	tagSize   = 16
	// windowsDeleteOnClose is FILE_FLAG_DELETE_ON_CLOSE.
	windowsDeleteOnClose = 0x04000000
)

// file is an append-only stream of bytes. Each full chunk is sealed with
// AES-256-GCM, its number as the nonce. The last, partial chunk stays in
// memory, so no nonce is used twice and the file needs no framing.
type file struct {
	disk    *os.File
	aead    cipher.AEAD
	chunks  int64
	pending []byte
}

func createFile() (*file, error) {
	var key [32]byte
	_, _ = rand.Read(key[:]) // never fails
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	disk, err := createUnnamed()
	if err != nil {
		return nil, diskError(err)
	}
	return &file{disk: disk, aead: aead, pending: make([]byte, 0, chunkSize+tagSize)}, nil
}

func createUnnamed() (*os.File, error) {
	name := filepath.Join(os.TempDir(), "zdb-"+rand.Text())
	flags := os.O_RDWR | os.O_CREATE | os.O_EXCL
	if runtime.GOOS == "windows" {
		return os.OpenFile(name, flags|windowsDeleteOnClose, 0o600)
	}
	disk, err := os.OpenFile(name, flags, 0o600)
	if err != nil {
		return nil, err
	}
	if err := os.Remove(name); err != nil {
		_ = disk.Close()
		return nil, err
	}
	return disk, nil
}

func diskError(err error) error {
	return fmt.Errorf("cannot use a temporary file (TMPDIR chooses its folder): %w", err)
}

func nonce(chunk int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(chunk))
}

func (f *file) size() int64 { return f.chunks*chunkSize + int64(len(f.pending)) }

// appendTo must not be called again once it has failed.
func appendTo[Bytes string | []byte](f *file, p Bytes) error {
	for len(p) > 0 {
		n := min(len(p), chunkSize-len(f.pending))
		f.pending, p = append(f.pending, p[:n]...), p[n:]
		if len(f.pending) < chunkSize {
			break
		}
		sealed := f.aead.Seal(f.pending[:0], nonce(f.chunks), f.pending, nil)
		f.chunks++
		f.pending = f.pending[:0]
		if _, err := f.disk.Write(sealed); err != nil {
			return diskError(err)
		}
	}
	return nil
}

// section reads the bytes of a file from offset up to end.
type section struct {
	file        *file
	offset, end int64 // of what is not yet in unread
	buffer      []byte
	unread      []byte
}

func (s *section) fill() error {
	if s.offset >= s.end {
		return io.EOF
	}
	chunk, plain := s.offset/chunkSize, s.file.pending
	if chunk < s.file.chunks {
		if s.buffer == nil {
			s.buffer = make([]byte, chunkSize+tagSize)
		}
		_, err := s.file.disk.ReadAt(s.buffer, chunk*(chunkSize+tagSize))
		if err == nil {
			plain, err = s.file.aead.Open(s.buffer[:0], nonce(chunk), s.buffer, nil)
		} else if !errors.Is(err, io.EOF) { // which callers would take for the end of the data
			return diskError(err)
		}
		if err != nil {
			return fault.Corrupt.Errorf("a temporary file was changed while in use; check the disk of %s", os.TempDir())
		}
	}
	s.unread = plain[s.offset%chunkSize : min(chunkSize, s.end-chunk*chunkSize)]
	s.offset += int64(len(s.unread))
	return nil
}

func (s *section) Read(p []byte) (int, error) {
	if len(s.unread) == 0 {
		if err := s.fill(); err != nil {
			return 0, err
		}
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *section) ReadByte() (byte, error) {
	if len(s.unread) == 0 {
		if err := s.fill(); err != nil {
			return 0, err
		}
	}
	b := s.unread[0]
	s.unread = s.unread[1:]
	return b, nil
}
