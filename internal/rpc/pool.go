package rpc

import (
	"context"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	redialAfter     = 200 * time.Millisecond // for a caller who waits
	idleRedialAfter = 5 * time.Second        // for one who does not
)

// A Pool keeps one link to each peer. It is safe for concurrent use.
type Pool struct {
	host    *swarm.Host
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	dials map[peer.ID]*dial
}

// A dial's other fields are set when done is closed.
type dial struct {
	done  chan struct{}
	ended time.Time
	link  *Link
	err   error
}

// NewPool returns a pool that dials from a host.
func NewPool(host *swarm.Host) *Pool {
	ctx, cancel := context.WithCancel(context.Background())
	return &Pool{host: host, ctx: ctx, cancel: cancel, dials: map[peer.ID]*dial{}}
}

// Link returns the link to a peer, and dials if there is none.
func (p *Pool) Link(ctx context.Context, id peer.ID) (*Link, error) {
	d := p.dial(id, redialAfter)
	select {
	case <-d.done:
		return d.link, d.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Ready returns the link to a peer, or else nil while it dials in the background.
func (p *Pool) Ready(id peer.ID) *Link {
	d := p.dial(id, idleRedialAfter)
	select {
	case <-d.done:
		return d.link
	default:
		return nil
	}
}

// Ask sends a request to a peer and waits for its reply.
func Ask[R wire.Reply](ctx context.Context, p *Pool, id peer.ID, req wire.Asks[R]) (reply R, err error) {
	link, err := p.Link(ctx, id)
	if err != nil {
		return reply, err
	}
	return Call(ctx, link, req)
}

func (p *Pool) dial(id peer.ID, pause time.Duration) *dial {
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.dials[id]
	if old != nil && old.stands(pause) {
		return old
	}
	d := &dial{done: make(chan struct{})}
	if err := p.ctx.Err(); err != nil {
		d.err = broken(err)
		close(d.done)
		return d
	}
	p.dials[id] = d
	p.running.Go(func() {
		defer close(d.done)
		if old != nil && old.link != nil {
			old.link.Close()
		}
		if stream, err := p.host.Open(p.ctx, id, Protocol); err != nil {
			d.err = broken(err)
		} else {
			d.link = NewLink(stream)
		}
		d.ended = time.Now()
	})
	return d
}

// stands reports whether a dial is under way, gave a live link, or failed just now.
func (d *dial) stands(pause time.Duration) bool {
	select {
	case <-d.done:
	default:
		return true
	}
	if d.link != nil {
		return d.link.Err() == nil
	}
	return time.Since(d.ended) < pause
}

// Close ends all links. Closing the host first makes sure that it does not wait.
func (p *Pool) Close() {
	p.mu.Lock()
	p.cancel()
	p.mu.Unlock()
	p.running.Wait()
	for _, d := range p.dials {
		if d.link != nil {
			d.link.Close()
		}
	}
}
