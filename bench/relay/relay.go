// Package relay puts a slow link between real sockets on loopback.
//
// Each direction is one line that all connections share. It sends at the link's
// rate from a bounded queue, and delivers half a round trip later. A full queue
// holds the sender back. There is no loss and no slow start.
package relay

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A Link is the same in both directions. The zero value costs nothing.
type Link struct {
	RoundTrip time.Duration
	Rate      float64 // bytes a second
}

const (
	segment = 1460
	// queued is the longest that a byte waits for the line.
	queued = 50 * time.Millisecond
	// inFlight is more packets than any link here holds.
	inFlight = 1024
)

// A Relay forwards the connections that it accepts to one address.
type Relay struct {
	listener net.Listener
	target   string
	link     atomic.Pointer[Link]
	up, down line

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Start listens on a free port of loopback.
func Start(target string) (*Relay, error) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &Relay{listener: listener, target: target, stop: stop}
	r.Set(Link{})
	r.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			r.running.Go(func() { r.serve(ctx, client) })
		}
	})
	return r, nil
}

// Port returns the port that clients dial.
func (r *Relay) Port() int { return r.listener.Addr().(*net.TCPAddr).Port }

// Set changes the link, also under open connections.
func (r *Relay) Set(link Link) { r.link.Store(&link) }

// Bytes returns what both directions have carried.
func (r *Relay) Bytes() int64 { return r.up.bytes.Load() + r.down.bytes.Load() }

// Close ends every connection.
func (r *Relay) Close() error {
	err := r.listener.Close()
	r.stop()
	r.running.Wait()
	return err
}

func (r *Relay) serve(ctx context.Context, client net.Conn) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = client.Close() })
	// After TCP's handshake the client may send. The server hears of it half a round trip later.
	trip := r.link.Load().RoundTrip
	sleepUntil(ctx, time.Now().Add(trip))
	server, err := new(net.Dialer).DialContext(ctx, "tcp4", r.target)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	r.running.Go(func() {
		defer hangUp()
		r.carry(ctx, &r.up, client, server)
	})
	sleepUntil(ctx, time.Now().Add(trip/2))
	r.carry(ctx, &r.down, server, client)
}

type packet struct {
	data []byte
	due  time.Time
}

// carry returns once all that from has sent is delivered, or cannot be.
func (r *Relay) carry(ctx context.Context, over *line, from, to net.Conn) {
	travelling := make(chan packet, inFlight)
	r.running.Go(func() {
		defer close(travelling)
		buffer := make([]byte, 64<<10)
		for {
			n, err := from.Read(buffer)
			link := *r.link.Load()
			for rest := append([]byte(nil), buffer[:n]...); len(rest) > 0; {
				size := min(len(rest), link.packetSize())
				sent := over.reserve(size, link.Rate)
				select {
				case travelling <- packet{rest[:size], sent.Add(link.RoundTrip / 2)}:
				case <-ctx.Done():
					return
				}
				rest = rest[size:]
				sleepUntil(ctx, sent.Add(-queued))
			}
			if err != nil {
				return
			}
		}
	})
	for p := range travelling {
		sleepUntil(ctx, p.due)
		if _, err := to.Write(p.data); err != nil {
			return
		}
	}
}

// packetSize is a millisecond's worth, since timers are no finer.
func (l Link) packetSize() int {
	if l.Rate == 0 {
		return 64 << 10
	}
	return max(int(l.Rate/1000), segment)
}

type line struct {
	bytes atomic.Int64
	mu    sync.Mutex
	free  time.Time
}

// reserve returns when the line will have sent size more bytes.
func (l *line) reserve(size int, rate float64) time.Time {
	l.bytes.Add(int64(size))
	l.mu.Lock()
	defer l.mu.Unlock()
	if now := time.Now(); l.free.Before(now) {
		l.free = now
	}
	if rate > 0 {
		l.free = l.free.Add(time.Duration(float64(size) / rate * float64(time.Second)))
	}
	return l.free
}

func sleepUntil(ctx context.Context, t time.Time) {
	if wait := time.Until(t); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}
