package txn

import (
	"context"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
)

// leastAhead is the smallest window, in sealed bytes, that is worth reading ahead.
const leastAhead = 256 << 10

// A readAhead is a cursor's next window of the main tree. It is fetched and
// opened while the caller works on the one before, which keeps the link and a
// second core busy.
type readAhead struct {
	done chan struct{}
	source
	cost Cost
	err  error
}

// readsAhead are those of one transaction, which outlives them.
type readsAhead struct {
	running sync.WaitGroup
	cancels map[*readAhead]context.CancelFunc
}

func (r *readsAhead) stop() {
	for _, cancel := range r.cancels {
		cancel()
	}
	r.running.Wait()
}

// planAhead says how far into the buffered entries the next window is asked
// for. A caller that stops after the first few then costs no more bytes.
func (c *Cursor) planAhead() {
	c.aheadAt = 0
	long := c.window.Bytes >= leastAhead && (c.window.Entries == 0 || c.window.Entries > memoryWindow*16)
	if long && c.next == nil && c.sources[mainSource].more {
		c.aheadAt = len(c.ready) - len(c.ready)/16
	}
}

func (c *Cursor) startAhead(ctx context.Context) {
	tx := c.tx
	// An oblivious store serves one access at a time, and a bulk transaction's
	// blocks may still be on their way up.
	if !tx.fresh || tx.err != nil || tx.snapshot.isOblivious() || (tx.Writable() && tx.bulk != nil) {
		return
	}
	next := &readAhead{done: make(chan struct{})}
	ctx, cancel := context.WithCancel(ctx)
	if tx.ahead.cancels == nil {
		tx.ahead.cancels = map[*readAhead]context.CancelFunc{}
	}
	c.next, tx.ahead.cancels[next] = next, cancel
	forest := tx.db.forest(tx.snapshot, meteredStore{tx.db.config.Blocks, &next.cost})
	tree, rest, reverse, window := c.layers.main, c.sources[mainSource].rest, c.reverse, c.window
	tx.ahead.running.Go(func() {
		defer close(next.done)
		next.err = forest.Descend(ctx, func(d *btree.Descent) {
			next.ahead, next.rest, next.more = d.Scan(tree, rest, reverse, window)
		})
	})
}

// takeAhead hands the window that was read ahead to a source that has run dry.
// One that failed is dropped, and the step that follows reports why.
func (c *Cursor) takeAhead(ctx context.Context) error {
	next, main := c.next, &c.sources[mainSource]
	if next == nil || len(main.ahead) > 0 {
		return nil
	}
	if c.tx.Writable() {
		c.tx.exclusion.beginCall()
		defer c.tx.exclusion.endCall()
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-next.done:
	}
	if next.err == nil {
		*main = next.source
	}
	c.tx.cost = Cost{c.tx.cost.Flights + next.cost.Flights, c.tx.cost.Blocks + next.cost.Blocks, c.tx.cost.Bytes + next.cost.Bytes}
	c.dropAhead()
	return nil
}

func (c *Cursor) dropAhead() {
	if c.next != nil {
		c.tx.ahead.cancels[c.next]()
		delete(c.tx.ahead.cancels, c.next)
		c.next = nil
	}
}

// meteredStore only reads, and counts what that costs.
type meteredStore struct {
	blocks.Getter
	cost *Cost
}

func (s meteredStore) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	found, err := s.Getter.Get(ctx, ids)
	s.cost.add(found)
	return found, err
}

func (meteredStore) Put(context.Context, []blocks.Block) error { return errReadOnly }
