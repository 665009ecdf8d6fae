// Package oramtest has peers in memory for tests and benchmarks of package oram.
package oramtest

import (
	"context"
	"crypto/subtle"
	"maps"
	"slices"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/oram"
)

// A Swarm keeps one store as strictly as the interface allows: it drops a block
// the moment that it is freed, and shows none before a save adds it.
type Swarm struct {
	mu    sync.Mutex
	kept  map[blocks.ID]blocks.Block
	head  oram.Head
	saves int
}

// Kept returns the blocks that the swarm holds.
func (s *Swarm) Kept() map[blocks.ID]blocks.Block {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.kept)
}

// Alter replaces a block's bytes.
func (s *Swarm) Alter(id blocks.ID, block blocks.Block) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept[id] = block
}

// Copy returns a function that puts the swarm back to how it is now.
func (s *Swarm) Copy() (restore func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	kept, head := maps.Clone(s.kept), s.head
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.kept, s.head = kept, head
	}
}

// Connect returns the swarm as one client sees it.
func (s *Swarm) Connect() *Peers { return &Peers{swarm: s} }

// Peers implements [oram.Peers].
type Peers struct {
	// Contested is what Latest reports.
	Contested bool

	swarm    *Swarm
	uploaded map[blocks.ID]blocks.Block
	saves    int
}

// Get implements [oram.Peers].
func (p *Peers) Get(_ context.Context, ids []blocks.ID) (found []blocks.Block, _ error) {
	p.swarm.mu.Lock()
	defer p.swarm.mu.Unlock()
	for _, id := range ids {
		if p.swarm.kept[id] == nil {
			return nil, blocks.Missing(id)
		}
		found = append(found, p.swarm.kept[id])
	}
	return found, nil
}

// Put implements [oram.Peers].
func (p *Peers) Put(_ context.Context, batch []blocks.Block) error {
	for _, block := range batch {
		p.uploaded[block.ID()] = block
	}
	return nil
}

// Place implements [oram.Peers]. A bucket's last byte is its subtree.
func (p *Peers) Place(bucket blocks.Block, subtree int) blocks.Block {
	return append(bucket, byte(subtree))
}

// Read implements [oram.Peers].
func (p *Peers) Read(ctx context.Context, slotSize int, reads []oram.Read, accept func(int, []byte) bool) (err error) {
	for i, read := range reads {
		ids := make([]blocks.ID, len(read))
		for j, slot := range read {
			ids[j] = slot.Bucket
		}
		buckets, missing := p.Get(ctx, ids)
		if missing != nil {
			return missing
		}
		answer := make([]byte, slotSize)
		for j, bucket := range buckets {
			if bucket[len(bucket)-1] != buckets[0][len(buckets[0])-1] {
				return fault.Invalid.Errorf("a read spans two subtrees")
			}
			subtle.XORBytes(answer, answer, bucket[int(read[j].Index)*slotSize:][:slotSize])
		}
		if !accept(i, answer) {
			err = fault.Corrupt.Errorf("an answer was refused")
		}
	}
	return err
}

// Latest implements [oram.Peers].
func (p *Peers) Latest(context.Context) (oram.Head, bool, error) {
	p.swarm.mu.Lock()
	defer p.swarm.mu.Unlock()
	p.uploaded, p.saves = map[blocks.ID]blocks.Block{}, p.swarm.saves
	return p.swarm.head, p.Contested, nil
}

// Save implements [oram.Peers].
func (p *Peers) Save(_ context.Context, save oram.Save) error {
	s := p.swarm
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case p.saves != s.saves:
		return oram.ErrHeld
	case slices.ContainsFunc(save.Added, func(id blocks.ID) bool { return p.uploaded[id] == nil }):
		return fault.Invalid.Errorf("a save adds a block that was not put")
	case slices.ContainsFunc(save.Freed, func(id blocks.ID) bool { return s.kept[id] == nil }):
		return fault.Invalid.Errorf("a save frees a block that is not kept")
	case s.kept == nil:
		s.kept = map[blocks.ID]blocks.Block{}
	}
	for _, id := range save.Added {
		s.kept[id] = p.uploaded[id]
	}
	for _, id := range save.Freed {
		delete(s.kept, id)
	}
	clear(p.uploaded)
	s.saves++
	s.head, p.saves = save.Head, s.saves
	return nil
}
