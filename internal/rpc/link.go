package rpc

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// A Stream carries a Link.
type Stream interface {
	io.ReadWriteCloser
	// Abort is Close for a stream whose whole connection seems dead.
	Abort() error
}

// A Link is the calling end of a stream. It is safe for concurrent use.
type Link struct {
	stream  Stream
	queued  chore.Bell
	news    chore.Bell
	ended   chan struct{}
	running sync.WaitGroup

	mu    sync.Mutex
	err   error
	last  uint32
	calls map[uint32]*call
	queue []*call   // not yet sent, or to be sent again
	sent  int       // of the calls, those that the other end has yet to answer
	heard time.Time // or when the wait began
}

type call struct {
	op      wire.Op
	request []byte
	sent    bool
	putOff  time.Duration // how long it has paused in all
	done    chan struct{}
	answer  frame
}

// A request that the node puts off is repeated after growing pauses.
const (
	firstPause   = 10 * time.Millisecond
	longestPause = 500 * time.Millisecond
	// MaxPutOff is how long that goes on before the request fails.
	MaxPutOff = 10 * time.Second
)

// NewLink takes a stream over.
func NewLink(stream Stream) *Link {
	l := &Link{stream: stream, queued: chore.NewBell(), news: chore.NewBell(), ended: make(chan struct{}), calls: map[uint32]*call{}}
	l.running.Go(l.read)
	l.running.Go(l.write)
	l.running.Go(l.watch)
	return l
}

// Start queues a request behind all earlier ones, and returns the wait for its answer.
func (l *Link) Start(req wire.Request) func(context.Context) (wire.Reply, error) {
	c := &call{op: wire.OpOf(req), done: make(chan struct{})}
	encoded := encodeFrame(c.op.Number, 0, req)
	if len(encoded) > headerSize+MaxRequest {
		return func(context.Context) (wire.Reply, error) { return nil, tooLong(int64(len(encoded))) }
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err == nil {
		if len(l.calls) == 0 {
			l.heard = time.Now()
		}
		l.last++
		binary.BigEndian.PutUint32(encoded[1:], l.last)
		c.request, l.calls[l.last], l.queue = encoded, c, append(l.queue, c)
		l.queued.Ring()
	}
	return func(ctx context.Context) (wire.Reply, error) {
		select {
		case <-c.done:
		case <-l.ended:
		case <-ctx.Done():
		}
		select {
		case <-c.done:
			return c.decode()
		default:
			return nil, cmp.Or(ctx.Err(), l.Err())
		}
	}
}

// Call sends a request on a link and waits for its reply.
func Call[R wire.Reply](ctx context.Context, l *Link, req wire.Asks[R]) (R, error) {
	reply, err := l.Start(req)(ctx)
	typed, _ := reply.(R)
	return typed, err
}

func tooLong(size int64) error {
	return fault.Invalid.Errorf("a request of %d bytes is over the limit of %d", size, MaxRequest)
}

func (c *call) decode() (wire.Reply, error) {
	switch c.answer.kind {
	case kindReply:
		if reply := c.op.NewReply(); codec.Decode(c.answer.body, reply) == nil {
			return reply, nil
		}
	case kindFailure:
		return nil, c.op.Sift(decodeFailure(c.answer.body))
	case kindPutOff:
		if why := pressure(0); codec.Decode(c.answer.body, &why) == nil {
			return nil, fault.Mark(why.err(), fault.ErrTryAgain)
		}
	case kindNotLeader:
		return nil, ErrNotLeader
	}
	return nil, fault.Corrupt.Errorf("the node's answer to %q is malformed", c.op.Name)
}

// turnedAway returns the error for every call on a stream that the node has ended.
// It answers no request in particular, so it can say nothing about one.
func turnedAway(body []byte) error {
	kind, message := decodeFailure(body)
	if kind == fault.NotFound || kind == fault.Invalid {
		kind = fault.Failed
	}
	return wire.Failure(kind, message)
}

// AwaitNews returns true when the other end's roster changes, or false when the link ends.
func (l *Link) AwaitNews() bool {
	select {
	case <-l.news:
		return true
	case <-l.ended:
		return false
	}
}

// Err returns why the link has ended, or nil.
func (l *Link) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}

// Close fails the calls in flight, and waits for the link's goroutines.
func (l *Link) Close() {
	l.end(broken(errors.New("closed")), l.stream.Close)
	l.running.Wait()
}

func broken(cause error) error { return fmt.Errorf("%w: %w", ErrBroken, cause) }

func (l *Link) end(err error, closeStream func() error) {
	l.mu.Lock()
	first := l.err == nil
	if first {
		l.err, l.queue = err, nil
	}
	l.mu.Unlock()
	if first {
		// Callers wake only now, so that their next dial does not find this connection.
		_ = closeStream()
		close(l.ended)
	}
}

func (l *Link) read() {
	from := bufio.NewReader(watched{l.stream, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.heard = time.Now()
	}})
	for {
		answer, err := readAnswer(from)
		switch {
		case errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}):
			err = fault.Failed.Errorf("the node does not speak the protocol %s: upgrade whichever side is older", Protocol)
		case errors.Is(err, errTooLong):
			err = fault.Corrupt.Errorf("the node sent an answer of over %d bytes", MaxReply)
		case err != nil:
			err = broken(err)
		case answer.kind == kindTurnedAway:
			err = turnedAway(answer.body)
		}
		if err != nil {
			l.end(err, l.stream.Close)
			return
		}
		l.mu.Lock()
		if answer.kind == kindNews {
			l.news.Ring()
		} else if c := l.calls[answer.call]; c != nil && c.sent && answer.kind != kindPulse {
			l.settle(c, answer)
		}
		l.mu.Unlock()
	}
}

// settle ends a call or has it repeated. The link is locked.
func (l *Link) settle(c *call, answer frame) {
	if c.sent, l.sent = false, l.sent-1; len(l.queue) > 0 {
		l.queued.Ring()
	}
	if answer.kind != kindPutOff || c.putOff >= MaxPutOff {
		delete(l.calls, answer.call)
		c.answer = answer
		close(c.done)
		return
	}
	pause := min(firstPause+c.putOff, longestPause)
	pause -= rand.N(pause / 2) // so that the repeats do not come back together
	c.putOff += pause
	time.AfterFunc(pause, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.queue = append(l.queue, c)
		l.queued.Ring()
	})
}

func (l *Link) write() {
	to := bufio.NewWriter(l.stream)
	for {
		select {
		case <-l.queued:
		case <-l.ended:
			return
		}
		l.mu.Lock()
		next := slices.Clone(l.queue[:min(len(l.queue), MaxInFlight-l.sent)])
		clear(l.queue[:len(next)])
		l.queue, l.sent = l.queue[len(next):], l.sent+len(next)
		for _, c := range next {
			c.sent = true
		}
		l.mu.Unlock()
		for _, c := range next {
			_, _ = to.Write(c.request) // Flush reports it
		}
		if err := to.Flush(); err != nil {
			l.end(broken(err), l.stream.Close)
			return
		}
	}
}

func (l *Link) watch() {
	timer := time.NewTimer(silence)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-l.ended:
			return
		}
		left := silence
		l.mu.Lock()
		if len(l.calls) > 0 {
			left -= time.Since(l.heard)
		}
		l.mu.Unlock()
		if left <= 0 {
			l.end(broken(fmt.Errorf("no answer for %v", silence)), l.stream.Abort)
			return
		}
		timer.Reset(left)
	}
}
