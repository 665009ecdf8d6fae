package blocks

import (
	"context"
	"sync"

	"github.com/zdb/zdb/internal/fault"
)

// Memory is a [Store] in memory. The zero value is empty and ready to use.
type Memory struct {
	mu     sync.RWMutex
	blocks map[ID]Block
}

// Get implements [Store].
func (m *Memory) Get(ctx context.Context, ids []ID) ([]Block, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	found := make([]Block, len(ids))
	for i, id := range ids {
		if found[i] = m.blocks[id]; found[i] == nil {
			return nil, Missing(id)
		}
	}
	return found, nil
}

// Put implements [Store].
func (m *Memory) Put(ctx context.Context, blocks []Block) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.blocks == nil {
		m.blocks = make(map[ID]Block)
	}
	for _, b := range blocks {
		if len(b) == 0 || len(b) > MaxSize {
			return fault.Invalid.Errorf("a block of %d bytes is outside the limits of 1 to %d", len(b), MaxSize)
		}
		m.blocks[b.ID()] = b
	}
	return nil
}

// Delete forgets the blocks that it holds among ids.
func (m *Memory) Delete(ids []ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range ids {
		delete(m.blocks, id)
	}
}

// Len returns the number of blocks held.
func (m *Memory) Len() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return len(m.blocks)
}
