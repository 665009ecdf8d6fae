package oram

import (
	"context"
	"maps"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

// drainBatch is how many buckets one flight of a round drains. Two are under way at a time.
const drainBatch = 8

// A round drains the buckets that are due, fills them anew and saves the state.
// Evictions, early reshuffles, bulk loads and growth are all rounds, which differ
// in how many buckets that is. One runs at a time.
type round struct {
	Change
	staged  *staging
	rebuild bool // the tree is made anew even if its shape stays
	closing bool

	adding    []blocks.ID
	shape     shape
	evictions int
	due       []node
}

func (s *session) commit(ctx context.Context, change Change, staged *staging) error {
	return s.alone(ctx, func(ctx context.Context) error { return s.run(ctx, &round{Change: change, staged: staged}) })
}

// maintain runs the rounds that reads make necessary.
func (s *session) maintain() {
	for s.await(s.life, s.nudged) == nil {
		err := s.alone(s.life, func(ctx context.Context) error {
			s.mu.Lock()
			t := s.tree
			due := !s.closing && (t.owed >= evictEvery || len(t.worn) > 0 || len(t.drained) > 0)
			s.mu.Unlock()
			if !due {
				return nil
			}
			return s.run(ctx, &round{})
		})
		if err != nil && err != errClosed { //nolint:errorlint // stop gives this very cause
			s.Logger.Warn("an eviction failed; the next read or commit recovers", "error", err)
		}
	}
}

func (s *session) run(ctx context.Context, r *round) error {
	if err := s.plan(r); err != nil {
		return err
	}
	if err := s.carryOut(ctx, r); err != nil {
		return s.fail(err)
	}
	return nil
}

// plan changes nothing.
func (s *session) plan(r *round) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.tree
	if s.closing && !r.closing {
		return errClosed
	}
	added := 0
	for _, id := range slices.Compact(slices.SortedFunc(slices.Values(r.Add), blocks.ID.Compare)) {
		if size := r.staged.size(id); t.pieces[pieceKey{id: id}] == nil {
			if size == 0 {
				return blocks.Missing(id)
			}
			r.adding, added = append(r.adding, id), added+t.parts(size)
		}
	}
	r.shape, r.evictions = t.shape, (t.owed+added)/evictEvery
	needed := shapeFor(len(t.pieces) + added - len(t.expired(r.Expire)))
	if needed > maxDepth {
		return fault.Invalid.Errorf("an oblivious store holds at most %d blocks; use a second database", shape(maxDepth).capacity())
	}
	if needed > t.shape || needed+2 <= t.shape || (needed < t.shape && r.Compact) {
		r.shape, r.rebuild = needed, true
	}
	if r.rebuild {
		r.due = t.due(t.shape.leaves())
	} else {
		r.due = t.due(r.evictions)
	}
	return nil
}

func (s *session) carryOut(ctx context.Context, r *round) error {
	if err := s.drain(ctx, r.due); err != nil {
		return err
	}
	filled, snap, err := s.refill(r)
	if err != nil {
		return err
	}
	var save Save
	if r.Writer == nil {
		r.Writer = s.Peers
	}
	for _, f := range filled {
		if err := s.write(ctx, r.Writer, f, r.shape.subtree(f.node)); err != nil {
			return err
		}
		save.Added = append(save.Added, f.bucket.id)
	}
	// The state holds what these reads fetch, and frees buckets that they ask for.
	if err := s.awaitAll(ctx, snap.lastRead); err != nil {
		return err
	}
	if err := s.save(ctx, snap, save, r.Writer); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tree.install(filled)
	for p := range s.tree.stash {
		if err := p.toMemory(); err != nil {
			return err
		}
	}
	s.scratch.reset()
	s.nudge()
	return nil
}

// drain returns once the pieces of these buckets, and of all drained before, are in the stash.
func (s *session) drain(ctx context.Context, due []node) error {
	var earlier *flight
	for nodes := range slices.Chunk(due, drainBatch) {
		f := newFlight()
		s.mu.Lock()
		for _, n := range nodes {
			if s.tree.buckets[n] != nil {
				s.take(s.tree.planDrain(n), f)
			}
		}
		err := s.launch(f)
		s.mu.Unlock()
		if err == nil {
			err = s.awaitAll(ctx, earlier)
		}
		if err != nil {
			return err
		}
		earlier = f
	}
	s.mu.Lock()
	flights := append(slices.Collect(maps.Values(s.tree.drained)), earlier, s.lastRead)
	s.mu.Unlock()
	return s.awaitAll(ctx, flights...)
}

// refill makes the round's change in memory, and takes the state that is to be saved.
func (s *session) refill(r *round) ([]*filling, *snapshot, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.tree
	for _, id := range r.Add {
		for _, p := range t.piecesOf(id) {
			t.stamp(p, 0)
		}
	}
	for _, p := range t.expired(r.Expire) {
		t.drop(p)
	}
	for _, id := range r.adding {
		if err := s.admit(id, r.staged); err != nil {
			return nil, nil, err
		}
	}
	for _, id := range r.Retire {
		for _, p := range t.piecesOf(id) {
			t.stamp(p, r.Stamp+1)
		}
	}
	t.owed -= r.evictions * evictEvery
	t.evictions += uint32(r.evictions)
	if r.rebuild {
		t.reshape(r.shape)
	}
	filled := t.fill()
	close(s.eased)
	s.eased = make(chan struct{})
	snap, err := s.snapshot(r)
	return filled, snap, err
}

func (s *session) admit(id blocks.ID, staged *staging) error {
	block, err := staged.get(id)
	if err != nil {
		return err
	} else if block == nil {
		return blocks.Missing(id)
	}
	key := pieceKey{id: id}
	for part := range slices.Chunk(block, s.tree.blockSize) {
		c := new(content)
		if err := s.scratch.fill(c, part); err != nil {
			return err
		}
		s.tree.add(key, len(block), c)
		key.part++
	}
	return nil
}

// write seals a new bucket and puts it.
func (s *session) write(ctx context.Context, to Writer, f *filling, subtree int) error {
	size, cipher := s.tree.slotSize(), f.bucket.cipher()
	sealed := make(blocks.Block, bucketSlots*size, bucketSlots*size+64)
	for slot, c := range f.contents {
		var data []byte
		if c != nil {
			var err error
			if data, err = c.load(); err != nil {
				return err
			}
		}
		cipher.seal(sealed[slot*size:][:size], uint8(slot), data)
	}
	sealed = s.Peers.Place(sealed, subtree)
	f.bucket.id = sealed.ID() // Nothing else looks at a pending bucket's id.
	return to.Put(ctx, []blocks.Block{sealed})
}
