package oram

import (
	"os"
	"sync"

	"github.com/zdb/zdb/blocks"
)

// scratchMemory is how many bytes a scratch takes before it turns to its file.
var scratchMemory = 16 << 20

// A content is the bytes of a piece, in memory or in a scratch file. It does not
// change once it is ready.
type content struct {
	size   int
	ready  bool
	wanted bool // a reader waits for it, so it goes to memory
	bytes  []byte
	file   *os.File
	offset int64
}

func inMemory(bytes []byte) *content { return &content{size: len(bytes), ready: true, bytes: bytes} }

func (c *content) load() ([]byte, error) {
	if c.file == nil {
		return c.bytes, nil
	}
	bytes := make([]byte, c.size)
	_, err := c.file.ReadAt(bytes, c.offset)
	return bytes, err
}

// A scratch bounds the memory of work that passes many blocks through the
// client. They are ciphertext, so they go to its file as they are.
type scratch struct {
	path   string
	file   *os.File
	end    int64
	memory int
}

func newScratch(path string) scratch {
	_ = os.Remove(path) // A crash may have left it. If it stays, it is overwritten.
	return scratch{path: path}
}

func (s *scratch) fill(c *content, bytes []byte) (err error) {
	if c.wanted || s.memory+len(bytes) <= scratchMemory {
		s.memory += len(bytes)
		c.size, c.bytes, c.ready = len(bytes), bytes, true
		return nil
	}
	if s.file == nil {
		if s.file, err = os.OpenFile(s.path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
	}
	if _, err := s.file.WriteAt(bytes, s.end); err != nil {
		return err
	}
	c.size, c.file, c.offset, c.ready = len(bytes), s.file, s.end, true
	s.end += int64(len(bytes))
	return nil
}

// reset spoils the contents that are in the file.
func (s *scratch) reset() {
	if s.file != nil {
		_ = s.file.Close() // Nothing in it is needed.
		_ = os.Remove(s.path)
	}
	*s = scratch{path: s.path}
}

// staging holds the blocks between Put and Commit.
type staging struct {
	mu      sync.Mutex
	blocks  map[blocks.ID]*content
	scratch scratch
}

func newStaging(path string) *staging {
	return &staging{blocks: map[blocks.ID]*content{}, scratch: newScratch(path)}
}

func (s *staging) put(batch []blocks.Block) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.blocks == nil {
		return errClosed
	}
	for _, block := range batch {
		c := new(content)
		if err := s.scratch.fill(c, block); err != nil {
			return err
		}
		s.blocks[block.ID()] = c
	}
	return nil
}

// get returns nil for a block that is not staged.
func (s *staging) get(id blocks.ID) (blocks.Block, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.blocks[id]; c != nil {
		return c.load()
	}
	return nil, nil
}

// size returns 0 for a block that is not staged.
func (s *staging) size(id blocks.ID) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.blocks[id]; c != nil {
		return c.size
	}
	return 0
}

func (s *staging) remove(ids []blocks.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		delete(s.blocks, id)
	}
	if len(s.blocks) == 0 {
		s.scratch.reset()
	}
}

func (s *staging) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.blocks = nil
	s.scratch.reset()
}
