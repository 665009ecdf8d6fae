package rpc

import (
	"bufio"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

const (
	callMemory = 8 << 10 // a request's goroutine, and a short answer
	itemMemory = 192     // the largest entry of a list, decoded
	maxLogin   = 1 << 10
	streamGets = 16 // whose answers are far larger than they are
	writePiece = 256 << 10
)

var errNoRoom = errors.New("no memory is left for the request")

// A Handler answers a request.
type Handler func(context.Context, wire.Request) (wire.Reply, error)

// A server never waits for room, since what it left unread would pile up in the
// transport's buffers. It puts the request off instead, and keeps nothing of it.
type server struct {
	stream  io.ReadWriteCloser
	handle  Handler
	memory  holding
	rate    *rate.Limiter
	gets    *semaphore.Weighted
	writing *semaphore.Weighted
	running sync.WaitGroup
	stalled func()

	inFlight atomic.Int64
	heard    atomic.Bool // part of a request, since the last pulse

	mu      sync.Mutex
	putOffs [][]byte // frames that are yet to be sent
	sendOff chore.Bell
}

// Serve answers a trusted caller's requests until its stream or ctx ends, and
// returns the cause once every handler has returned. The stream's Close must
// not wait. When news rings, the caller is told that the roster has changed.
func Serve(ctx context.Context, stream io.ReadWriteCloser, handle Handler, news chore.Bell) error {
	return newServer(stream, handle, NewDoor(), rate.NewLimiter(rate.Inf, 0)).run(ctx, news)
}

func newServer(stream io.ReadWriteCloser, handle Handler, door *Door, limiter *rate.Limiter) *server {
	return &server{
		stream: stream, handle: handle, memory: holding{door: door}, rate: limiter,
		gets: semaphore.NewWeighted(streamGets), writing: semaphore.NewWeighted(1), sendOff: chore.NewBell(),
	}
}

func (s *server) run(ctx context.Context, news chore.Bell) error {
	defer s.running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.stalled = cancel
	s.running.Go(func() { s.pulse(ctx, news) })
	s.running.Go(func() {
		<-ctx.Done()
		_ = s.stream.Close()
	})

	from := bufio.NewReader(watched{s.stream, func() { s.heard.Store(true) }})
	for {
		f, length, err := readHeader(from)
		switch {
		case err != nil:
			return err
		case length > MaxRequest:
			return s.dismiss(ctx, tooLong(length))
		case s.inFlight.Add(1) > MaxInFlight:
			return s.dismiss(ctx, fault.Invalid.Errorf("more requests are in flight than the limit of %d", MaxInFlight))
		}
		if err := s.receive(ctx, from, f, int(length)); err != nil {
			return err
		}
	}
}

// dismiss ends the stream of a caller who breaks the protocol.
func (s *server) dismiss(ctx context.Context, why error) error {
	ctx, cancel := context.WithTimeout(ctx, silence)
	defer cancel()
	if s.writing.Acquire(ctx, 1) == nil { // for good
		turnAway(s.stream, why)
	}
	return why
}

// receive reads the body of a request, and sees to it that it gets an answer.
func (s *server) receive(ctx context.Context, from *bufio.Reader, f frame, length int) error {
	defer s.heard.Store(false)
	// A login comes before all later requests, so it is neither put off nor overtaken.
	login := f.kind == wire.OpOf((*wire.Login)(nil)).Number && length <= maxLogin
	var over pressure
	charge := callMemory + 2*length // as it came, and decoded
	switch {
	case login:
		charge = 0
	case !s.rate.Allow():
		over = overRate
	case !s.memory.change(charge):
		over = overMemory
	}
	if over != 0 {
		err := s.readBody(from, length, nil)
		s.putOff(f.call, over)
		return err
	}
	f.body = make([]byte, length)
	if err := s.readBody(from, length, f.body); err != nil {
		s.memory.change(-charge)
		return err
	}
	req, lists, err := s.decode(f)
	call := f.call
	serve := func() {
		defer s.memory.change(-charge - lists)
		switch {
		case errors.Is(err, errNoRoom):
			s.putOff(call, overMemory)
		case err != nil:
			s.send(ctx, 1, encodeAnswer(call, nil, err))
		default:
			s.serve(ctx, call, req)
		}
	}
	if login {
		serve()
	} else {
		s.running.Go(serve)
	}
	return nil
}

// readBody discards the body if into is nil.
func (s *server) readBody(from *bufio.Reader, length int, into []byte) error {
	var body io.Reader = from
	if from.Buffered() < length {
		timer := time.AfterFunc(MaxStall, s.stalled)
		defer timer.Stop()
		body = watched{from, func() { timer.Reset(MaxStall) }}
	}
	if into == nil {
		_, err := io.CopyN(io.Discard, body, int64(length))
		return err
	}
	_, err := io.ReadFull(body, into)
	return err
}

// decode also returns the memory that it took for the request's lists.
func (s *server) decode(f frame) (req wire.Request, lists int, err error) {
	op, known := wire.OpNumbered(f.kind)
	if !known {
		return nil, 0, fault.Denied.Errorf("this node does not know request number %d: it may need an upgrade", f.kind)
	}
	items := codec.Items(f.body)
	if items > codec.MaxItems {
		return nil, 0, fault.Invalid.Errorf("the lists of the request %q are over the limit of %d entries", op.Name, codec.MaxItems)
	}
	if lists = items * itemMemory; !s.memory.change(lists) {
		return nil, 0, errNoRoom
	}
	req = op.NewRequest()
	if err := codec.Decode(f.body, req); err != nil {
		return nil, lists, fault.Invalid.Errorf("the request %q is malformed: %.200s", op.Name, err)
	}
	return req, lists, nil
}

func (s *server) serve(ctx context.Context, call uint32, req wire.Request) {
	doneReading := func() {}
	switch req.(type) {
	case *wire.Get, *wire.Mix:
		if s.gets.Acquire(ctx, 1) != nil {
			return
		}
		defer s.gets.Release(1)
		if s.memory.door.reading.Acquire(ctx, 1) != nil {
			return
		}
		doneReading = sync.OnceFunc(func() { s.memory.door.reading.Release(1) })
		ctx = context.WithValue(ctx, readingKey{}, doneReading)
	}
	reply, err := s.handle(ctx, req)
	encoded := encodeAnswer(call, reply, err)
	doneReading()
	// Every request is safe to repeat, so an answer that finds no room is dropped.
	if _, login := req.(*wire.Login); !login && len(encoded) > callMemory/2 {
		if !s.memory.change(cap(encoded)) {
			s.putOff(call, overMemory)
			return
		}
		defer s.memory.change(-cap(encoded))
	}
	s.send(ctx, 1, encoded)
}

func encodeAnswer(call uint32, reply wire.Reply, err error) []byte {
	if err == nil {
		encoded := encodeFrame(kindReply, call, reply)
		if len(encoded) <= headerSize+MaxReply {
			return encoded
		}
		err = fault.Failed.Errorf("an answer of %d bytes is over the limit of %d", len(encoded), MaxReply)
	}
	if errors.Is(err, ErrNotLeader) {
		return encodeFrame(kindNotLeader, call, nil)
	}
	return encodeFrame(kindFailure, call, failureOf(err))
}

func (s *server) putOff(call uint32, why pressure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.putOffs = append(s.putOffs, slices.Clone(encodeFrame(kindPutOff, call, why)))
	s.sendOff.Ring()
}

// send writes frames that answer so many calls. It leaves a failure to the
// reader, which meets it too and learns its cause.
func (s *server) send(ctx context.Context, calls int, frames []byte) {
	if ctx.Err() != nil || s.writing.Acquire(ctx, 1) != nil {
		return
	}
	defer s.writing.Release(1)
	s.inFlight.Add(int64(-calls)) // before the caller can send the next
	timer := time.AfterFunc(MaxStall, s.stalled)
	defer timer.Stop()
	for piece := range slices.Chunk(frames, writePiece) {
		if _, err := s.stream.Write(piece); err != nil {
			return
		}
		timer.Reset(MaxStall)
	}
}

func (s *server) pulse(ctx context.Context, news chore.Bell) {
	ticker := time.NewTicker(pulse)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if s.heard.Swap(false) || s.inFlight.Load() > 0 {
				s.send(ctx, 0, encodeFrame(kindPulse, 0, nil))
			}
		case <-news:
			s.send(ctx, 0, encodeFrame(kindNews, 0, nil))
		case <-s.sendOff:
			s.mu.Lock()
			frames := s.putOffs
			s.putOffs = nil
			s.mu.Unlock()
			s.send(ctx, len(frames), slices.Concat(frames...))
		case <-ctx.Done():
			return
		}
	}
}
