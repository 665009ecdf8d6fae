package rpc

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

type pipe struct{ net.Conn }

func (p pipe) Abort() error { return p.Close() }

func serving(t *testing.T, handle Handler) net.Conn {
	near, far := net.Pipe()
	go func() { _ = Serve(t.Context(), far, handle, nil) }()
	return near
}

func TestALongRequestIsNotTakenForDeath(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := NewLink(pipe{serving(t, func(context.Context, wire.Request) (wire.Reply, error) {
			time.Sleep(time.Minute)
			return nil, fault.NotFound.Errorf("no\x1b[2J such thing")
		})})
		defer link.Close()
		if _, err := Call(t.Context(), link, &wire.Ways{}); !errors.Is(err, fault.NotFound) || err.Error() != "no [2J such thing" {
			t.Errorf("got %q", err)
		}
	})
}

func TestALoginComesBeforeWhatFollowsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var in atomic.Bool
		link := NewLink(pipe{serving(t, func(_ context.Context, req wire.Request) (wire.Reply, error) {
			if _, ok := req.(*wire.Login); ok {
				time.Sleep(time.Second)
				in.Store(true)
			} else if !in.Load() {
				return nil, fault.Denied
			}
			return &wire.Done{}, nil
		})})
		defer link.Close()
		link.Start(&wire.Login{})
		if _, err := Call(t.Context(), link, &wire.Release{}); err != nil {
			t.Error(err)
		}
	})
}

func TestUnlistedAndMalformedRequestsAreRefused(t *testing.T) {
	synctest.Test(t, refuseUnlistedAndMalformed)
}

func refuseUnlistedAndMalformed(t *testing.T) {
	conn := serving(t, nil)
	answers := bufio.NewReader(conn)
	for want, request := range map[string][]byte{
		"does not know request number 255": encodeFrame(255, 1, nil),
		"is malformed":                     encodeFrame(wire.OpOf(&wire.Ways{}).Number, 2, "text"),
	} {
		_, _ = conn.Write(request)
		answer, err := readAnswer(answers)
		for err == nil && answer.kind == kindPulse {
			answer, err = readAnswer(answers)
		}
		if err != nil || answer.kind != kindFailure || !strings.Contains(string(answer.body), want) {
			t.Errorf("got %q and %v, want %q", answer.body, err, want)
		}
	}
	_, _ = conn.Write([]byte{1, 0, 0, 0, 3, 0xff, 0xff, 0xff, 0xff})
	if _, err := io.Copy(io.Discard, answers); err != nil {
		t.Errorf("a frame over the limit did not end the stream: %v", err)
	}
}
