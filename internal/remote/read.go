package remote

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

// A read is one call of Get. Each block is asked of its best holder, and of
// the next if that one fails, lies or is late. The leader is always among them,
// since it fetches what it does not hold.
type read struct {
	*Conn
	ctx       context.Context
	leader    peer.ID
	placement *placement.Map
	events    chan event

	left  int
	depth trips

	// These measure the link by the first attempts alone.
	queued   int // blocks in flight at the start, other reads' included
	answered time.Time
}

// A want is one block of a read.
type want struct {
	id      blocks.ID
	block   blocks.Block
	asked   []peer.ID
	waiting []peer.ID
	err     error  // the leader's verdict
	mix     *mixed // if set, the want is for slots of the block and its neighbours
}

// An event is the end of an attempt, or the news that it is late.
type event struct {
	answer
	peer  peer.ID
	wants []*want
	late  bool
}

// Get implements [blocks.Getter]. It checks hashes, to pass over a peer that lies.
func (c *Conn) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	byID := make(map[blocks.ID]*want, len(ids))
	var wants []*want
	for _, id := range ids {
		if byID[id] == nil {
			byID[id] = &want{id: id}
			wants = append(wants, byID[id])
		}
	}
	if err := c.read(ctx, wants); err != nil {
		return nil, err
	}
	found := make([]blocks.Block, len(ids))
	for i, id := range ids {
		found[i] = byID[id].block
	}
	return found, nil
}

func (c *Conn) read(ctx context.Context, wants []*want) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c.mu.Lock()
	r := &read{Conn: c, ctx: ctx, leader: c.swarm.Leader, placement: c.placement, events: make(chan event), left: len(wants), depth: c.awaited}
	c.mu.Unlock()
	err := r.run(wants)
	c.await(r.depth)
	return err
}

func (r *read) run(wants []*want) error {
	start := time.Now()
	err := r.ask(wants, r.depth, false)
	for err == nil && r.left > 0 {
		select {
		case e := <-r.events:
			if e.late {
				err = r.ask(e.wants, e.depth, false)
			} else {
				err = r.receive(e)
			}
		case <-r.ctx.Done():
			err = r.ctx.Err()
		case <-r.closed.Done():
			err = wire.ErrClosed
		}
	}
	if err == nil && !r.answered.IsZero() {
		r.holders.took(r.answered.Sub(start), r.queued)
	}
	return err
}

func (r *read) receive(e event) error {
	var got []blocks.Block
	if reply, ok := e.reply.(*wire.GetReply); ok {
		got = reply.Blocks
	} else if e.peer != r.leader {
		r.holders.shun(e.peer, shunSlow)
	}
	var again []*want
	for i, w := range e.wants {
		place := slices.Index(w.waiting, e.peer)
		w.waiting = slices.Delete(w.waiting, place, place+1)
		if w.block != nil {
			continue
		}
		err := e.err
		if i < len(got) && len(got[i]) > 0 {
			if w.accepts(got[i]) {
				r.deliver(w, got[i], place, e)
				continue
			}
			r.Log.Warn("a peer sent a wrong block", "peer", e.peer, "block", w.id)
			r.holders.shun(e.peer, shunLiar)
			err = fault.Corrupt.Errorf("the node sent other bytes for the block %s", w.id)
		}
		if e.peer == r.leader {
			w.err = cmp.Or(err, blocks.Missing(w.id))
		}
		again = append(again, w)
	}
	if len(again) == 0 {
		return nil
	}
	return r.ask(again, e.depth, e.err == nil)
}

func (r *read) deliver(w *want, block blocks.Block, place int, from event) {
	w.block, r.depth = block, max(r.depth, from.depth)
	if r.left--; w.asked[0] == from.peer {
		r.answered = time.Now()
	}
	for _, slower := range w.waiting[:place] {
		r.holders.shun(slower, shunSlow)
	}
}

// ask sends for each block that is still wanted, to a peer that was not yet asked.
func (r *read) ask(wants []*want, depth trips, leaderFirst bool) error {
	batches, ready := map[peer.ID][]*want{}, map[peer.ID]bool{r.leader: true}
	var err error
	for _, w := range wants {
		if w.block != nil {
			continue
		}
		if id, found := r.choose(w, ready, leaderFirst); found {
			w.asked, w.waiting = append(w.asked, id), append(w.waiting, id)
			batches[id] = append(batches[id], w)
			r.holders.queue(id, 1)
		} else if len(w.waiting) == 0 {
			r.depth, err = max(r.depth, depth), w.err
			break
		}
	}
	for id, batch := range batches {
		due, queued := r.holders.due(id)
		r.queued = cmp.Or(r.queued, queued)
		for part := range slices.Chunk(batch, wire.MaxGet) {
			// Each further peer gets longer, so that a slow link is not flooded with copies.
			e, due := event{peer: id, wants: part, answer: answer{depth: depth}}, due<<min(len(part[0].waiting)-1, 8)
			if err != nil || !r.spawn(func() { r.attempt(e, due) }) {
				r.holders.queue(id, -len(part))
			}
		}
	}
	return err
}

// choose prefers a holder that is connected, then the leader, then one that
// must be dialled, then one that is shunned.
func (r *read) choose(w *want, ready map[peer.ID]bool, leaderFirst bool) (best peer.ID, found bool) {
	const step = time.Hour
	holders := r.placement.Holders(placement.ShardOf(w.id))
	var least time.Duration
	for _, id := range append(holders, r.leader) {
		if slices.Contains(w.asked, id) {
			continue
		}
		if _, known := ready[id]; !known {
			ready[id] = r.pool.Ready(id) != nil
		}
		cost, shunned := r.holders.cost(id)
		switch {
		case shunned:
			cost += 3 * step
		case leaderFirst && id == r.leader:
			return id, true
		case !ready[id]:
			cost += 2 * step
		case !slices.Contains(holders, id):
			cost += step
		}
		if !found || cost < least {
			best, least, found = id, cost, true
		}
	}
	return best, found
}

// attempt runs beside the read, and touches no more of a want than what names it.
func (r *read) attempt(e event, due time.Duration) {
	req := requestFor(e.wants, e.peer == r.leader)
	late := event{peer: e.peer, wants: e.wants, late: true, answer: answer{depth: e.depth + 1}}
	timer := time.AfterFunc(due, func() { r.report(late) })
	start := time.Now()
	if e.peer == r.leader {
		e.answer = r.askLeader(r.ctx, e.depth, func(peer.ID) wire.Request { return req })
	} else {
		if r.pool.Ready(e.peer) == nil {
			e.depth += swarm.DialTrips
		}
		e.depth++
		var reply *wire.GetReply
		if reply, e.err = rpc.Ask(r.ctx, r.pool, e.peer, req); e.err == nil {
			e.reply = reply
		}
	}
	timer.Stop()
	r.holders.queue(e.peer, -len(e.wants))
	if e.err == nil && len(e.wants) == 1 {
		r.holders.measured(e.peer, time.Since(start))
	}
	r.report(e)
}

func (r *read) report(e event) {
	select {
	case r.events <- e:
	case <-r.ctx.Done():
	}
}
