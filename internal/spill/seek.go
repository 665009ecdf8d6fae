package spill

import (
	"io"
	"io/fs"
)

// ReadAt reads from anywhere in what was written, as an [io.ReaderAt].
func (s *Spool) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	inMemory := min(s.size, int64(s.memory))
	for n < len(p) && offset < inMemory {
		copied := copy(p[n:], s.held[offset/chunkSize][offset%chunkSize:])
		n, offset = n+copied, offset+int64(copied)
	}
	if wanted := min(int64(len(p)-n), s.size-offset); wanted > 0 {
		rest := &section{file: s.rest, offset: offset - inMemory, end: s.rest.size()}
		copied, err := io.ReadFull(rest, p[n:n+int(wanted)])
		if n += copied; err != nil {
			return n, err
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}
