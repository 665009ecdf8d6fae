package sim

import (
	"bytes"
	"io"
	"net"
	"os"
	"slices"
	"time"
)

// A connection sends one segment, and then the next has its turn. On a slow line that is
// one packet, as on a real one. On a fast line it is more, to save work.
const (
	packetSize   = 1460
	segmentSize  = 8 << 10
	slowLineRate = 800_000 // bytes a second, at which a segment takes 10 ms
)

// A segment without data ends its connection.
type segment struct {
	data []byte
	at   time.Time // when it was written, and later when it arrives
}

// A conn is one end of a connection. Like TCP it loses nothing: across a
// partition bytes wait. Writes wait only if the machine has a socket buffer.
type conn struct {
	net           *network
	machine       *Machine
	peer          *conn
	local, remote net.Addr

	unsent  []segment
	queued  int           // bytes in unsent
	drained chan struct{} // signals a writer that waits
	pumping bool
	sentAt  time.Time

	arriving []segment
	deadline time.Time
	closed   bool
	wake     chan struct{}
}

func connect(from, to *Machine, local, remote net.Addr) (near, far *conn) {
	near = &conn{net: from.net, machine: from, local: local, remote: remote, wake: make(chan struct{}, 1), drained: make(chan struct{}, 1)}
	far = &conn{net: from.net, machine: to, local: remote, remote: local, wake: make(chan struct{}, 1), drained: make(chan struct{}, 1)}
	near.peer, far.peer = far, near
	from.conns[near], to.conns[far] = true, true
	return near, far
}

func (c *conn) LocalAddr() net.Addr              { return c.local }
func (c *conn) RemoteAddr() net.Addr             { return c.remote }
func (c *conn) SetWriteDeadline(time.Time) error { return nil }
func (c *conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }

func (c *conn) SetReadDeadline(t time.Time) error {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	c.deadline = t
	c.wakeReader()
	return nil
}

func (c *conn) wakeReader() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *conn) Read(p []byte) (int, error) {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	for !c.closed {
		now, until := time.Now(), c.deadline
		if !until.IsZero() && !now.Before(until) {
			return 0, os.ErrDeadlineExceeded
		}
		if len(c.arriving) > 0 {
			first := &c.arriving[0]
			if !now.Before(first.at) {
				if first.data == nil {
					return 0, io.EOF
				}
				n := copy(p, first.data)
				if first.data = first.data[n:]; len(first.data) == 0 {
					c.arriving = c.arriving[1:]
				}
				c.machine.in += int64(n)
				return n, nil
			}
			if until.IsZero() || first.at.Before(until) {
				until = first.at
			}
		}
		c.net.wait(c.wake, nil, until)
	}
	c.wakeReader() // there may be another
	return 0, net.ErrClosed
}

func (c *conn) Write(p []byte) (int, error) {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	written := 0
	for part := range slices.Chunk(bytes.Clone(p), min(c.machine.segmentSize(), c.peer.machine.segmentSize())) {
		for !c.closed && c.machine.buffer > 0 && c.queued >= c.machine.buffer {
			c.net.wait(c.drained, c.net.changed, time.Time{})
		}
		if c.closed {
			return written, net.ErrClosed
		}
		c.machine.out += int64(len(part))
		written += len(part)
		c.send(part)
	}
	return written, nil
}

func (m *Machine) segmentSize() int {
	if m.link.Bandwidth > 0 && m.link.Bandwidth < slowLineRate {
		return packetSize
	}
	return segmentSize
}

// dequeue notes that bytes have left the socket's buffer.
func (c *conn) dequeue(size int) {
	c.queued -= size
	select {
	case c.drained <- struct{}{}:
	default:
	}
}

func (c *conn) Close() error {
	c.net.change(func() { c.close(false) })
	return nil
}

func (c *conn) close(abruptly bool) {
	if c.closed {
		return
	}
	if abruptly {
		c.unsent = nil
		c.dequeue(c.queued)
	}
	c.closed, c.arriving = true, nil
	delete(c.machine.conns, c)
	c.wakeReader()
	c.send(nil)
}

func (c *conn) send(data []byte) {
	c.unsent = append(c.unsent, segment{data, time.Now()})
	c.queued += len(data)
	if from, to := c.machine, c.peer.machine; !c.pumping && from.side == to.side && from.link.Bandwidth == 0 && to.link.Bandwidth == 0 {
		c.transmit()
	} else if !c.pumping {
		c.pumping = true
		c.net.pumps.Go(c.pump)
	}
}

// pump has one segment on the lines at a time, so connections share them evenly.
func (c *conn) pump() {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	for len(c.unsent) > 0 && !c.peer.closed {
		if c.machine.side != c.peer.machine.side {
			c.net.wait(c.net.changed, nil, time.Time{})
			c.sentAt = time.Now()
		} else if c.transmit(); time.Now().Before(c.sentAt) {
			c.net.wait(nil, nil, c.sentAt)
		}
	}
	c.unsent = nil
	c.dequeue(c.queued)
	c.pumping = false
}

// transmit reckons from when a segment was due, so that a late timer costs no bandwidth.
func (c *conn) transmit() {
	next, from, to := c.unsent[0], c.machine, c.peer.machine
	c.unsent = c.unsent[1:]
	c.dequeue(len(next.data))
	start := latest(next.at, c.sentAt)
	occupy := func(free *time.Time, bandwidth int64) time.Time {
		if bandwidth == 0 {
			return start
		}
		*free = latest(*free, start).Add(time.Duration(int64(len(next.data)) * int64(time.Second) / bandwidth))
		return *free
	}
	c.sentAt = latest(occupy(&from.upFree, from.link.Bandwidth), occupy(&to.downFree, to.link.Bandwidth))
	if !c.peer.closed {
		c.peer.arriving = append(c.peer.arriving, segment{next.data, c.sentAt.Add((from.link.Latency + to.link.Latency) / 2)})
		c.peer.wakeReader()
	}
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
