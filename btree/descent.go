package btree

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/sharing/proxy"
)

// A Descent reads trees without waiting. When a read needs a block that is not
// at hand, it notes the block and returns a result that means nothing.
type Descent struct {
	forest Forest
	held   map[blocks.ID]*page // so that the cache cannot take back what was used; nil values are wanted
	wanted []wish
	// hits are pages from the cache that held lacks so far. Most reads end
	// before they need the map.
	hits     [24]*page
	hitCount int

	misses int
	err    error
}

type wish struct {
	link  link
	rank  rank
	piece bool
	gate  *proxy.GateValue // from a gatekeeper
}

// Descend runs read until it misses no block. After each run, all the blocks
// that it missed are fetched in one batch. So any number of reads in any number
// of trees go down together, one round trip a level.
//
// Only the last run's results count: read must do nothing but compute them.
// All that it touches stays in memory until Descend returns.
func (f Forest) Descend(ctx context.Context, read func(*Descent)) error {
	return (&Descent{forest: f}).run(ctx, read)
}

func (d *Descent) run(ctx context.Context, read func(*Descent)) error {
	for {
		d.misses = 0
		read(d)
		if d.err != nil || len(d.wanted) == 0 {
			return d.err
		}
		if err := d.fetch(ctx); err != nil {
			return err
		}
	}
}

// Misses returns how often this run has missed a block. A read that depends on
// another's result should be skipped if that one raised it.
func (d *Descent) Misses() int { return d.misses }

func (d *Descent) hold(id blocks.ID, p *page) {
	if d.held == nil {
		d.held = make(map[blocks.ID]*page)
	}
	d.held[id] = p
}

// peek returns a block if it is at hand.
func (d *Descent) peek(l link) *page {
	id := l.id()
	if p := d.held[id]; p != nil {
		return p
	}
	p := d.forest.Cache.get(id)
	if p == nil || d.hitCount == len(d.hits) {
		for _, hit := range d.hits[:d.hitCount] {
			d.hold(hit.id, hit)
		}
		d.hitCount = 0
	}
	if p == nil {
		return d.held[id]
	}
	d.hits[d.hitCount] = p
	d.hitCount++
	return p
}

func (d *Descent) load(w wish) *page {
	p := d.peek(w.link)
	if p != nil {
		return p
	}
	d.misses++
	if _, asked := d.held[w.link.id()]; !asked {
		d.hold(w.link.id(), nil)
		d.wanted = append(d.wanted, w)
	}
	return nil
}

// open returns the node that a branch's item links to, or nil on a miss.
func (d *Descent) open(it item, leaves rank) *node {
	if it.height > 1 {
		leaves = branch
	}
	p := d.load(wish{link: child(it.value).link(), rank: leaves})
	if p == nil {
		return nil
	}
	if n := p.node; n == nil || n.height != int(it.height)-1 || len(n.slots) == 0 || n.key(0).Compare(it.key) != 0 {
		d.fail("a node does not fit its place")
		return nil
	}
	return p.node
}

func (d *Descent) fail(what string) {
	d.misses++
	d.err = malformed(what)
}

func (t Tree) leafRank() rank {
	if t.Favoured {
		return favoured
	}
	return ordinary
}

func (d *Descent) fetch(ctx context.Context) error {
	wanted := d.wanted
	d.wanted = nil
	ids := make([]blocks.ID, len(wanted))
	for i, w := range wanted {
		ids[i] = w.link.id()
	}
	gated := d.forest.askGates(ctx, wanted)
	sealed, err := d.forest.Store.Get(ctx, ids)
	if err := cmp.Or(gated(), err); err != nil {
		return err
	}
	if len(sealed) != len(ids) {
		return malformed("the store answered with the wrong number of blocks")
	}
	pages, errs := make([]*page, len(ids)), make([]error, len(ids))
	parallel(len(ids), func(i int) { pages[i], errs[i] = wanted[i].open(d.forest.Gates, sealed[i]) })
	for i, p := range pages {
		if errs[i] != nil {
			return errs[i]
		}
		d.hold(p.id, p)
		d.forest.remember(p)
	}
	return nil
}

func (w wish) open(gates []proxy.GateKey, sealed blocks.Block) (*page, error) {
	plaintext, err := w.link.open(gates, w.gate, sealed)
	if err != nil {
		return nil, err
	}
	p := &page{id: w.link.id(), rank: w.rank}
	if w.rank != uncached {
		// A block may be a slice of a large reply, which the cache must not pin.
		p.sealed = append(p.sealed, sealed...)
	} else {
		p.sealed = sealed
	}
	if w.piece {
		p.piece = plaintext
		return p, nil
	}
	p.node, err = decodeNode(plaintext)
	return p, err
}

// parallel calls work with each number below n, on all cores.
func parallel(n int, work func(int)) {
	var next atomic.Int64
	worker := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			work(i)
		}
	}
	var group sync.WaitGroup
	for range min(n, seal.Workers()) - 1 {
		group.Go(worker)
	}
	worker()
	group.Wait()
}
