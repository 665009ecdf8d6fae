// Package link measures a connection from the traffic that it carries anyway.
// The measure sets the size of new blocks, and the pace of background work.
package link

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

const (
	// remembered is how many samples an estimate goes by. Noise only slows an
	// exchange down, so the best of them is the truest.
	remembered = 16
	// bulky is the size from which an exchange says something about bandwidth.
	bulky = 12 << 10
)

type direction int

const (
	down direction = iota
	up
)

// A Conn is a connection that measures itself.
type Conn struct {
	wire.Conn
	lanes [2]chan struct{} // by direction, a slot for each background request in flight

	mu        sync.Mutex
	active    int          // exchanges under way
	begun     int          // exchanges so far
	delivered [2]int64     // bytes by direction
	since     [2]time.Time // the last delivery, or the end of a silence
	delays    []time.Duration
	rates     []float64
}

// Measure wraps a connection.
func Measure(conn wire.Conn) *Conn {
	return &Conn{Conn: conn, lanes: [2]chan struct{}{make(chan struct{}, lanes), make(chan struct{}, lanes)}}
}

// An Estimate describes a link. A field is 0 until it has been measured.
type Estimate struct {
	RoundTrip time.Duration
	Bandwidth float64 // bytes a second
}

// Estimate returns what the latest traffic has shown.
func (c *Conn) Estimate() Estimate {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.estimate()
}

func (c *Conn) estimate() (e Estimate) {
	if len(c.delays) > 0 {
		e.RoundTrip = slices.Min(c.delays)
	}
	if len(c.rates) > 0 {
		e.Bandwidth = slices.Max(c.rates)
	}
	return e
}

func remember[T any](samples []T, sample T) []T {
	return append(samples[max(len(samples)+1-remembered, 0):], sample)
}

// begin starts to time an exchange. The function that it returns ends that,
// given the bytes moved, or a negative number if the time means nothing.
func (c *Conn) begin(dir direction) func(bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.active++
	c.begun++
	start, idle, place, before := time.Now(), c.active == 1, c.begun, c.delivered[dir]
	if idle {
		c.since[dir] = start
	}
	since := c.since[dir]
	return func(bytes int) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.active--
		c.delivered[dir] += int64(max(bytes, 0))
		took, moved := time.Since(start), c.delivered[dir]-before
		switch {
		case bytes == 0 && idle && c.begun == place:
			c.delays = remember(c.delays, took)
		case bytes >= bulky && len(c.delays) > 0:
			// Alone, it spent a round trip waiting. Among others, the bytes
			// counted began to move at the delivery before its start.
			delay := c.estimate().RoundTrip
			if took -= delay; moved != int64(bytes) {
				took = time.Since(since)
			}
			c.since[dir] = time.Now()
			// A much shorter time would mostly measure the error in the delay.
			if took > delay/5 {
				c.rates = remember(c.rates, float64(moved)/took.Seconds())
			}
		}
	}
}

func sizeOf[T ~[]byte](parts []T, err error) (bytes int) {
	if err != nil {
		return -1
	}
	for _, part := range parts {
		bytes += len(part)
	}
	return bytes
}

// Login implements [wire.Conn]. It is the first exchange, so it gives the first measure.
func (c *Conn) Login(ctx context.Context, user string, way record.Signer) (*wire.LoginReply, error) {
	end := c.begin(down)
	reply, err := c.Conn.Login(ctx, user, way)
	end(sizeOf[blocks.Block](nil, err))
	return reply, err
}

// Get implements [wire.Conn].
func (c *Conn) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	if piece := c.pieceSize(ctx); piece > 0 {
		return c.pacedGet(ctx, ids, piece)
	}
	return c.timedGet(ctx, ids)
}

func (c *Conn) timedGet(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	end := c.begin(down)
	found, err := c.Conn.Get(ctx, ids)
	end(sizeOf(found, err))
	return found, err
}

// Start implements [wire.Conn].
func (c *Conn) Start(ctx context.Context, req wire.Request) wire.Pending {
	switch req := req.(type) {
	case *wire.Upload:
		if len(req.Blocks) > 0 {
			return c.upload(ctx, req)
		}
	case *wire.Append:
		if len(req.Record) < 2<<10 {
			return c.timed(ctx, req)
		}
	case *wire.Sync:
		if !req.Wait {
			return c.timed(ctx, req)
		}
	}
	return c.Conn.Start(ctx, req)
}

// timed is for a small request, which its caller is sure to await.
func (c *Conn) timed(ctx context.Context, req wire.Request) wire.Pending {
	end, pending := c.begin(down), c.Conn.Start(ctx, req)
	return func() (wire.Reply, error) {
		reply, err := pending()
		var records []record.Encoded
		if missed, ok := reply.(*wire.Missed); ok {
			records = missed.Records
		}
		end(sizeOf(records, err))
		return reply, err
	}
}

// upload waits in the background, because its caller may look much later.
func (c *Conn) upload(ctx context.Context, req *wire.Upload) wire.Pending {
	done, piece := make(chan error, 1), c.pieceSize(ctx)
	go func() {
		if piece > 0 {
			done <- c.pacedUpload(ctx, req, piece)
		} else {
			done <- c.timedUpload(ctx, req)
		}
	}()
	return func() (wire.Reply, error) { return &wire.Done{}, <-done }
}

func (c *Conn) timedUpload(ctx context.Context, req *wire.Upload) error {
	end := c.begin(up)
	_, err := wire.Call(ctx, c.Conn, req)
	end(sizeOf(req.Blocks, err))
	return err
}
