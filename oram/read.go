package oram

import (
	"context"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

// maxOwed is how far reads may run ahead of evictions. It counts accesses, as
// the stash's true size depends on what was read and must not show.
const maxOwed = 16 * evictEvery

var errAltered = fault.Corrupt.Errorf("a peer altered a slot of the oblivious store, and no other had it intact")

// A flight is a batch of reads. Once planned it is sent, whether or not anyone
// still waits for it.
type flight struct {
	steps  []byte // for the journal
	reads  []Read
	probes []probe
	after  []*flight // it counts as done only once these do
	landed bool      // its own answers are in
	done   chan struct{}
}

func newFlight() *flight { return &flight{done: make(chan struct{})} }

func (f *flight) add(p probe) {
	read := make(Read, len(p.slots))
	for i, at := range p.slots {
		read[i] = Slot{at.bucket.id, at.slot}
	}
	f.reads, f.probes = append(f.reads, read), append(f.probes, p)
}

func (f *flight) follow(other *flight) {
	if other != nil && other != f && !slices.Contains(f.after, other) {
		f.after = append(f.after, other)
	}
}

func (s *session) take(st step, f *flight) {
	f.steps = st.encode(f.steps)
	s.tree.apply(st, f)
}

func (s *session) read(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	s.mu.Lock()
	for s.tree.owed >= maxOwed && s.failure() == nil {
		eased := s.eased
		s.mu.Unlock()
		if err := s.await(ctx, eased); err != nil {
			return nil, err
		}
		s.mu.Lock()
	}
	f, contents, err := s.planReads(ids)
	s.mu.Unlock()
	if err == nil {
		err = s.await(ctx, f.done)
	}
	if err != nil {
		return nil, err
	}
	found := make([]blocks.Block, len(ids))
	for i, parts := range contents {
		found[i] = slices.Clip(parts[0].bytes)
		for _, c := range parts[1:] {
			found[i] = append(found[i], c.bytes...)
		}
	}
	return found, nil
}

// planReads launches a flight, and returns the contents that will be in memory when it is done.
func (s *session) planReads(ids []blocks.ID) (*flight, [][]*content, error) {
	if err := s.failure(); err != nil {
		return nil, nil, err
	} else if s.closing {
		return nil, nil, errClosed
	}
	wanted := make([][]*piece, len(ids))
	for i, id := range ids {
		if wanted[i] = s.tree.piecesOf(id); wanted[i] == nil {
			return nil, nil, blocks.Missing(id)
		}
	}
	// The piece may be coming with an earlier read. Waiting for those in any case
	// keeps the time of the answer from showing it.
	f := newFlight()
	f.follow(s.lastRead)
	s.lastRead = f
	contents := make([][]*content, len(ids))
	for i, pieces := range wanted {
		for _, p := range pieces {
			if err := s.planPiece(p, f); err != nil {
				return nil, nil, s.fail(err)
			}
			contents[i] = append(contents[i], p.content)
		}
	}
	return f, contents, s.launch(f)
}

func (s *session) planPiece(p *piece, f *flight) error {
	t := s.tree
	for n := range t.shape.up(t.shape.bottom(p.leaf)) {
		// A burst wears buckets out faster than they are reshuffled. Draining one
		// in the same flight lets the rest of the burst pass it by.
		if _, worn := t.worn[n]; worn {
			s.take(t.planDrain(n), f)
		}
		f.follow(t.drained[n])
	}
	if err := p.toMemory(); err != nil {
		return err
	}
	st := t.planRead(p)
	if p.node != 0 && p.content != nil {
		st.held = p.content.bytes
	}
	if s.take(st, f); !p.content.ready {
		p.content.wanted = true
	}
	return nil
}

func (p *piece) toMemory() error {
	if p.content == nil || p.content.file == nil {
		return nil
	}
	bytes, err := p.content.load()
	p.content = inMemory(bytes)
	return err
}

// launch journals a flight's steps, and then sends it. The caller holds s.mu.
func (s *session) launch(f *flight) error {
	if err := s.failure(); err != nil {
		return err
	}
	if len(f.steps) > 0 {
		if err := s.journal.append(f.steps); err != nil {
			return s.fail(err)
		}
	}
	s.running.Go(func() {
		if err := s.fly(f); err != nil {
			_ = s.fail(err) // Those who wait get it.
			return
		}
		f.steps, f.reads, f.probes, f.after = nil, nil, nil, nil
		close(f.done)
		s.nudge()
	})
	return nil
}

func (s *session) fly(f *flight) error {
	opened := make([][]byte, len(f.probes))
	if len(f.reads) > 0 {
		slotSize, refused := s.tree.slotSize(), false
		err := s.Peers.Read(s.life, slotSize, f.reads, func(i int, answer []byte) bool {
			padded, ok := f.probes[i].open(answer, slotSize)
			if refused = refused || !ok; ok {
				opened[i] = padded
			}
			return ok
		})
		if slices.ContainsFunc(opened, func(padded []byte) bool { return padded == nil }) && (refused || err == nil) && s.failure() == nil {
			return errAltered
		} else if err != nil {
			return err
		}
	}
	if err := s.land(f, opened); err != nil {
		return err
	}
	return s.awaitAll(s.life, f.after...)
}

func (s *session) land(f *flight, opened [][]byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, p := range f.probes {
		if p.into == nil {
			continue
		}
		if err := s.scratch.fill(p.into, opened[i][:p.into.size]); err != nil {
			return err
		}
	}
	f.landed = true
	return nil
}
