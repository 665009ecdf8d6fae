package rpc

import (
	"bytes"
	"context"
	"io"
	"strings"
	"sync"
	"testing"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// A script is a stream whose other end says some bytes, hears nothing, and leaves.
type script struct {
	said  io.Reader
	begin chan struct{}
}

func (s script) Read(p []byte) (int, error) {
	<-s.begin
	return s.said.Read(p)
}

func (script) Write(p []byte) (int, error) { return len(p), nil }
func (script) Close() error                { return nil }
func (script) Abort() error                { return nil }

func FuzzRequests(f *testing.F) {
	for _, op := range wire.Ops {
		f.Add(bytes.Repeat(requestFrame(op.NewRequest()), 2))
	}
	f.Add(requestFrame(&wire.Enrol{Ways: []wire.Way{{Voucher: &wire.Voucher{Chain: [][]byte{{1}, {2}}}}}}))
	f.Fuzz(func(t *testing.T, said []byte) {
		door, stream := NewDoor(), script{bytes.NewReader(said), make(chan struct{})}
		close(stream.begin)
		_ = door.Serve(t.Context(), Caller{}, stream, func(_ context.Context, req wire.Request) (wire.Reply, error) {
			if items := codec.Items(codec.Append(nil, req)); items > len(said) {
				t.Errorf("%d bytes gave lists of %d entries", len(said), items)
			}
			return wire.OpOf(req).NewReply(), nil
		}, nil)
		if door.free != SharedMemory {
			t.Errorf("%d bytes were not given back", SharedMemory-door.free)
		}
	})
}

func FuzzAnswers(f *testing.F) {
	for i, op := range wire.Ops {
		f.Add(uint8(i), encodeAnswer(1, op.NewReply(), nil))
	}
	f.Add(uint8(0), encodeAnswer(1, nil, fault.Denied.Errorf("no\x1b[2J")))
	f.Add(uint8(0), encodeFrame(kindPutOff, 1, overRate))
	f.Add(uint8(0), encodeFrame(kindTurnedAway, 0, failure{Message: "full"}))
	f.Fuzz(func(t *testing.T, op uint8, said []byte) {
		stream := &prompted{script: script{bytes.NewReader(said), make(chan struct{})}}
		l := NewLink(stream)
		defer l.Close()
		reply, err := l.Start(wire.Ops[int(op)%len(wire.Ops)].NewRequest())(t.Context())
		if (reply == nil) == (err == nil) || (err != nil && strings.ContainsRune(err.Error(), '\x1b')) {
			t.Errorf("got %v and %q", reply, err)
		}
	})
}

// prompted begins its script when it is first written to.
type prompted struct {
	script
	once sync.Once
}

func (p *prompted) Write(b []byte) (int, error) {
	p.once.Do(func() { close(p.begin) })
	return len(b), nil
}
