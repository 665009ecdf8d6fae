package rpc

import (
	"bufio"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// What one stream may have under way. Past that, its requests stay unread.
const (
	streamBytes = 2 * maxRequest
	leastCharge = streamBytes / 256 // for a request, however small
	streamGets  = 16                // whose answers are far larger than they are
)

// A Handler answers a request.
type Handler func(context.Context, wire.Request) (wire.Reply, error)

type server struct {
	stream  io.ReadWriteCloser
	handle  Handler
	room    *semaphore.Weighted
	gets    *semaphore.Weighted
	writing *semaphore.Weighted
	busy    atomic.Int64
	heard   atomic.Bool // part of a request, since the last pulse
}

// Serve answers a stream's requests until it or ctx ends, and returns the
// cause once every handler has returned. The stream's Close must not wait.
// When news rings, the caller is told that the roster has changed.
func Serve(ctx context.Context, stream io.ReadWriteCloser, handle Handler, news chore.Bell) error {
	s := &server{
		stream:  stream,
		handle:  handle,
		room:    semaphore.NewWeighted(streamBytes),
		gets:    semaphore.NewWeighted(streamGets),
		writing: semaphore.NewWeighted(1),
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() { s.pulse(ctx, news) })
	running.Go(func() {
		<-ctx.Done()
		_ = stream.Close()
	})

	from := bufio.NewReader(watched{stream, func() { s.heard.Store(true) }})
	for {
		f, err := readFrame(from, maxRequest)
		if err != nil {
			return err
		}
		s.heard.Store(false)
		charge := max(int64(len(f.body)), leastCharge)
		if err := s.room.Acquire(ctx, charge); err != nil {
			return err
		}
		s.busy.Add(1)
		req, err := decodeRequest(f)
		serve := func() {
			defer s.room.Release(charge)
			defer s.busy.Add(-1)
			if err != nil {
				s.answer(ctx, f.call, nil, err)
			} else {
				s.serve(ctx, f.call, req)
			}
		}
		if _, first := req.(*wire.Login); first {
			serve()
		} else {
			running.Go(serve)
		}
	}
}

func decodeRequest(f frame) (wire.Request, error) {
	op, known := wire.OpNumbered(f.kind)
	if !known {
		return nil, fault.Denied.Errorf("this node does not know request number %d: it may need an upgrade", f.kind)
	}
	req := op.NewRequest()
	if err := codec.Decode(f.body, req); err != nil {
		return nil, fault.Invalid.Errorf("the request %q is malformed: %w", op.Name, err)
	}
	return req, nil
}

func (s *server) serve(ctx context.Context, call uint32, req wire.Request) {
	if _, large := req.(*wire.Get); large {
		if s.gets.Acquire(ctx, 1) != nil {
			return
		}
		defer s.gets.Release(1)
	}
	reply, err := s.handle(ctx, req)
	s.answer(ctx, call, reply, err)
}

func (s *server) answer(ctx context.Context, call uint32, reply wire.Reply, err error) {
	switch {
	case err == nil:
		s.send(ctx, kindReply, call, reply)
	case errors.Is(err, ErrNotLeader):
		s.send(ctx, kindNotLeader, call, nil)
	default:
		s.send(ctx, kindFailure, call, failure{fault.KindOf(err), err.Error()})
	}
}

// send leaves a failure to the reader, which meets it too and learns its cause.
func (s *server) send(ctx context.Context, kind byte, call uint32, body any) {
	if ctx.Err() == nil && s.writing.Acquire(ctx, 1) == nil {
		defer s.writing.Release(1)
		_, _ = s.stream.Write(encodeFrame(kind, call, body))
	}
}

func (s *server) pulse(ctx context.Context, news chore.Bell) {
	ticker := time.NewTicker(pulse)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if s.heard.Swap(false) || s.busy.Load() > 0 {
				s.send(ctx, kindPulse, 0, nil)
			}
		case <-news:
			s.send(ctx, kindNews, 0, nil)
		case <-ctx.Done():
			return
		}
	}
}
