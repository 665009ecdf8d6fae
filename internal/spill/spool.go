package spill

import (
	"bytes"
	"io"
	"os"
)

// Spool keeps a stream of bytes so that it can be read several times. Write
// all of it, then read. Its readers may run at the same time as each other.
type Spool struct {
	memory int
	held   [][]byte // the start of the stream, in chunks
	size   int64
	rest   *file
	err    error
}

// NewSpool returns a spool that keeps its first memory bytes off the disk.
func NewSpool(memory int) *Spool { return &Spool{memory: memory} }

// Write appends p. After an error the spool can only be closed.
func (s *Spool) Write(p []byte) (int, error) { return spool(s, p) }

// WriteString is Write without a copy of text.
func (s *Spool) WriteString(text string) (int, error) { return spool(s, text) }

func spool[Bytes string | []byte](s *Spool, p Bytes) (int, error) {
	total := len(p)
	for s.err == nil && len(p) > 0 && s.size < int64(s.memory) {
		if s.size%chunkSize == 0 {
			s.held = append(s.held, make([]byte, 0, min(chunkSize, s.memory)))
		}
		last := &s.held[len(s.held)-1]
		n := min(len(p), chunkSize-len(*last), s.memory-int(s.size))
		*last, p = append(*last, p[:n]...), p[n:]
		s.size += int64(n)
	}
	if s.err == nil && len(p) > 0 && s.rest == nil {
		s.rest, s.err = createFile()
	}
	if s.err == nil && len(p) > 0 {
		s.err = appendTo(s.rest, p)
		s.size += int64(len(p))
	}
	if s.err != nil {
		return 0, s.err
	}
	return total, nil
}

// Size returns the number of bytes written.
func (s *Spool) Size() int64 { return s.size }

// Reader returns a new reader of all that was written.
func (s *Spool) Reader() io.Reader {
	parts := make([]io.Reader, 0, len(s.held)+1)
	for _, chunk := range s.held {
		parts = append(parts, bytes.NewReader(chunk))
	}
	if s.rest != nil {
		parts = append(parts, &section{file: s.rest, end: s.rest.size()})
	}
	return io.MultiReader(parts...)
}

// Close frees the spool's memory and its file.
func (s *Spool) Close() error {
	rest := s.rest
	*s = Spool{err: os.ErrClosed}
	if rest == nil {
		return nil
	}
	return rest.disk.Close()
}
