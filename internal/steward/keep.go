package steward

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

const (
	maxBacklog = 32 << 20 // a member further behind is left to repair
	dropBlocks = 16384    // in one request
)

// A parcel is one block on its way to its holders.
type parcel struct {
	depot.Entry
	next            []peer.ID // whom it has not been sent to, best first
	stored, pending int
}

type delivery struct {
	parcels []*parcel
	err     error
}

// Keep sends blocks to their holders, and calls enter once most copies of each
// are synced. In place of a holder that fails it takes the next peer in rank.
func (s *Steward) Keep(ctx context.Context, entries []depot.Entry, enter func() error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	view := s.view.Load()
	majority, deliveries := view.Map.Replicas()/2+1, make(chan delivery)
	parcels, batches := make([]*parcel, len(entries)), map[peer.ID][]*parcel{}
	for i, e := range entries {
		fit, unfit := s.byFitness(view.Rank(placement.ShardOf(e.ID)))
		p := &parcel{Entry: e, next: append(fit, unfit...)}
		for len(p.next) > 0 && p.pending < len(fit) && slices.Contains(view.Holders(placement.ShardOf(e.ID)), p.next[0]) {
			p.address(batches)
		}
		parcels[i] = p
	}
	defer s.shield(parcels)()

	cause := fault.Unreachable.Errorf("too few of the swarm's peers answer to store the data safely: see `zdbnode status`")
	for {
		parcels = slices.DeleteFunc(slices.Clone(parcels), func(p *parcel) bool { return p.stored >= majority })
		if len(parcels) == 0 {
			return enter()
		}
		for _, p := range parcels {
			for p.stored+p.pending < majority {
				if len(p.next) == 0 {
					return cause
				}
				p.address(batches)
			}
		}
		for id, batch := range batches {
			s.send(ctx, id, batch, deliveries)
		}
		clear(batches)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case d := <-deliveries:
			for _, p := range d.parcels {
				if p.pending--; d.err == nil {
					p.stored++
				}
			}
			if errors.Is(d.err, fault.Failed) {
				cause = d.err
			}
		}
	}
}

func (p *parcel) address(batches map[peer.ID][]*parcel) {
	batches[p.next[0]] = append(batches[p.next[0]], p)
	p.next = p.next[1:]
	p.pending++
}

func (s *Steward) byFitness(ids []peer.ID) (fit, unfit []peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		if h := s.healthOf(id); h.down || h.full() || h.backlog > maxBacklog {
			unfit = append(unfit, id)
		} else {
			fit = append(fit, id)
		}
	}
	return fit, unfit
}

// send goes on after the upload is answered, for the last copy's sake.
func (s *Steward) send(upload context.Context, id peer.ID, parcels []*parcel, deliveries chan<- delivery) {
	req := &wire.Put{Epoch: s.Roster().Epoch}
	size := 0
	for _, p := range parcels {
		req.Blocks, size = append(req.Blocks, p.Block), size+len(p.Block)
	}
	queue := func(bytes int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.healthOf(id).backlog += bytes
	}
	queue(size)
	unshield := s.shield(parcels)
	s.crew.Go(func(ctx context.Context) {
		_, err := ask(ctx, s, id, req)
		unshield()
		queue(-size)
		if err != nil && !errors.Is(err, rpc.ErrBroken) {
			err = fmt.Errorf("the peer %s cannot store blocks: %w", id, err)
			s.putOff(ctx, "a copy", err)
		}
		select {
		case deliveries <- delivery{parcels, err}:
		case <-upload.Done():
		}
	})
}

// shield keeps repair away from blocks until the function that it returns is called.
func (s *Steward) shield(parcels []*parcel) func() {
	count := func(by int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, p := range parcels {
			if s.shielded[p.ID] += by; s.shielded[p.ID] == 0 {
				delete(s.shielded, p.ID)
			}
		}
	}
	count(1)
	return func() { count(-1) }
}

func (s *Steward) unshielded(ids []blocks.ID) []blocks.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(ids), func(id blocks.ID) bool { return s.shielded[id] > 0 })
}

// Discard deletes garbage from those of its holders that answer. Repair finds any other copy.
func (s *Steward) Discard(ctx context.Context, ids []blocks.ID) error {
	defer s.stale.Ring()
	view, held := s.view.Load(), map[peer.ID][]blocks.ID{}
	for _, id := range ids {
		for _, member := range view.Holders(placement.ShardOf(id)) {
			held[member] = append(held[member], id)
		}
	}
	maps.DeleteFunc(held, func(member peer.ID, _ []blocks.ID) bool {
		h := s.look(member)
		return h.down || h.backlog > maxBacklog
	})
	chore.Each(held, func(member peer.ID, ids []blocks.ID) error {
		inventory, err := ask(ctx, s, member, &wire.Inventory{})
		if err == nil {
			err = s.dropGarbage(ctx, member, ids, inventory.Mark)
		}
		s.putOff(ctx, "deleting blocks", err)
		return err
	})
	return ctx.Err()
}

// dropGarbage drops those of the blocks that are not wanted.
//
// A wanted block passes through three states in turn. It is shielded while its upload
// is served. If that upload fails with its command still in Raft's log, the term is
// not settled. At last the block is in the ledger. This function looks at the three
// in the same order, so it cannot miss a block that was stored before the mark. The
// mark protects any block that is stored later.
func (s *Steward) dropGarbage(ctx context.Context, member peer.ID, ids []blocks.ID, mark wire.Mark) error {
	ids = s.unshielded(ids)
	if len(ids) == 0 {
		return nil
	}
	if err := s.Term.Settled(); err != nil {
		return err
	}
	err := s.machine.Read(func(r *state.Reader) error {
		ids = slices.DeleteFunc(ids, r.HasBlock)
		return nil
	})
	if err != nil {
		return err
	}
	return s.drop(ctx, member, ids, mark)
}

func (s *Steward) drop(ctx context.Context, member peer.ID, ids []blocks.ID, mark wire.Mark) error {
	for part := range slices.Chunk(ids, dropBlocks) {
		if err := s.Term.Confirm(ctx); err != nil {
			return err
		}
		if _, err := ask(ctx, s, member, &wire.Drop{IDs: part, Before: mark, Epoch: s.Roster().Epoch}); err != nil {
			return err
		}
	}
	return nil
}
