package rpc

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/wire"
)

// A porch is a door with a handler behind it, in simulated time.
type porch struct {
	*testing.T
	door    *Door
	handle  Handler
	callers int
	running sync.WaitGroup
}

func behindDoor(t *testing.T, handle Handler, test func(*porch)) {
	synctest.Test(t, func(t *testing.T) {
		p := &porch{T: t, door: NewDoor(), handle: handle}
		t.Cleanup(func() {
			p.running.Wait()
			if d := p.door; d.free != SharedMemory || d.streams+len(d.peers)+len(d.addresses) != 0 {
				t.Errorf("with all callers gone the door still holds %d bytes and %d streams", SharedMemory-d.free, d.streams)
			}
		})
		test(p)
	})
}

func (p *porch) dialAs(from Caller) pipe {
	near, far := net.Pipe()
	p.running.Go(func() { _ = p.door.Serve(p.Context(), from, far, p.handle, nil) })
	return pipe{near}
}

func (p *porch) dial() pipe {
	p.callers++
	return p.dialAs(Caller{Peer: fmt.Sprint(p.callers), Address: fmt.Sprint(p.callers)})
}

func (p *porch) link(stream pipe) *Link {
	l := NewLink(stream)
	p.Cleanup(l.Close)
	return l
}

func (p *porch) hello(l *Link) error {
	_, err := Call(p.Context(), l, &wire.Hello{})
	return err
}

func (p *porch) names(err error, limit string) {
	p.Helper()
	if err == nil || !strings.Contains(err.Error(), limit) {
		p.Fatalf("got %v, want a refusal with %q", err, limit)
	}
}

// refuses sends bytes past the checks of a link, and expects a refusal at once.
func (p *porch) refuses(raw []byte, limit string) {
	p.Helper()
	stream, start := p.dial(), time.Now()
	defer func() { _ = stream.Close() }()
	p.running.Go(func() { _, _ = stream.Write(raw) })
	answer, err := readAnswer(bufio.NewReader(stream))
	if err != nil || time.Since(start) > 0 {
		p.Fatalf("no refusal after %v: %v", time.Since(start), err)
	}
	p.names(turnedAway(answer.body), limit)
}

func requestFrame(req wire.Request) []byte { return encodeFrame(wire.OpOf(req).Number, 1, req) }

var megabyte = make(blocks.Block, 1<<20)

// stub answers a get with a megabyte for each id, and never answers a sync.
func stub(ctx context.Context, req wire.Request) (wire.Reply, error) {
	switch req := req.(type) {
	case *wire.Get:
		return &wire.GetReply{Blocks: slices.Repeat([]blocks.Block{megabyte}, len(req.IDs))}, nil
	case *wire.Sync:
		<-ctx.Done()
	}
	return &wire.HelloReply{}, nil
}

func TestSizeOfARequest(t *testing.T) {
	behindDoor(t, stub, func(p *porch) {
		l := p.link(p.dial())
		_, err := Call(p.Context(), l, &wire.Put{Blocks: []blocks.Block{make(blocks.Block, MaxRequest)}})
		p.names(err, "limit of 4194304")
		_, err = Call(p.Context(), l, &wire.Get{IDs: make([]blocks.ID, MaxReply>>20)})
		p.names(err, "limit of 33554432")
		if err := p.hello(l); err != nil {
			t.Error(err)
		}
		p.refuses(binary.BigEndian.AppendUint32([]byte{4, 0, 0, 0, 1}, 1<<31), "limit of 4194304")

		// Each list is within the decoder's own limit, and each entry takes a byte.
		chain := &wire.Voucher{Chain: make([][]byte, codec.MaxItems/2)}
		p.refuses(requestFrame(&wire.Enrol{Ways: []wire.Way{{Voucher: chain}, {Voucher: chain}}}), "limit of 131072 entries")
	})
}

// The memory that is set aside for an entry must cover those of every request.
func TestEntriesOfListsAreSmall(t *testing.T) {
	var visit func(reflect.Type)
	visit = func(of reflect.Type) {
		switch of.Kind() {
		case reflect.Slice:
			if of.Elem().Size() > itemMemory {
				t.Errorf("an entry of %v takes %d bytes", of, of.Elem().Size())
			}
			visit(of.Elem())
		case reflect.Pointer:
			visit(of.Elem())
		case reflect.Struct:
			for field := range of.Fields() {
				if field.IsExported() {
					visit(field.Type)
				}
			}
		}
	}
	for _, op := range wire.Ops {
		visit(reflect.TypeOf(op.NewRequest()))
	}
}

func TestRequestsInFlight(t *testing.T) {
	var now, most atomic.Int64
	slow := func(context.Context, wire.Request) (wire.Reply, error) {
		if n := now.Add(1); n > most.Load() {
			most.Store(n)
		}
		defer now.Add(-1)
		time.Sleep(time.Second / 2)
		return &wire.HelloReply{}, nil
	}
	behindDoor(t, slow, func(p *porch) {
		if p.burst(p.link(p.dial()), 3*MaxInFlight) != 3*time.Second/2 || most.Load() > MaxInFlight {
			t.Errorf("a link does not keep its window full, or had %d requests in flight", most.Load())
		}
		p.refuses(bytes.Repeat(requestFrame(&wire.Hello{}), MaxInFlight+1), "limit of 1024")
	})
}

// burst returns how long it takes for many requests to succeed.
func (p *porch) burst(l *Link, requests int) time.Duration {
	p.Helper()
	start, waits := time.Now(), make([]func(context.Context) (wire.Reply, error), requests)
	for i := range waits {
		waits[i] = l.Start(&wire.Hello{})
	}
	for _, wait := range waits {
		if _, err := wait(p.Context()); err != nil {
			p.Fatal(err)
		}
	}
	return time.Since(start)
}

func TestRateOfAPeer(t *testing.T) {
	behindDoor(t, stub, func(p *porch) {
		eager := Caller{Peer: "eager"}
		if took := p.burst(p.link(p.dialAs(eager)), MaxRate); took > 0 {
			t.Errorf("a burst within the limit took %v", took)
		}
		if took := p.burst(p.link(p.dial()), 100); took > 0 {
			t.Errorf("another peer waited %v", took)
		}
		again := p.link(p.dialAs(eager))
		if took := p.burst(again, MaxRate/20); took < time.Second/20 || took > time.Second {
			t.Errorf("a twentieth of a second's requests, on a second stream, took %v", took)
		}
		p.door.peers[eager.Peer].rate.SetBurst(0)
		p.names(p.hello(again), "limit of 20000 requests a second")
	})
}

func TestConnections(t *testing.T) {
	for limit, test := range map[string]struct {
		most int
		from func(int) Caller
	}{
		"8 connections from one peer":       {MaxPeerConnections, func(i int) Caller { return Caller{"one", fmt.Sprint(i)} }},
		"1000 connections from one address": {MaxAddressConnections, func(i int) Caller { return Caller{fmt.Sprint(i), "one"} }},
		"4000 connections:":                 {MaxConnections, func(i int) Caller { return Caller{fmt.Sprint(i), fmt.Sprint(i)} }},
	} {
		behindDoor(t, stub, func(p *porch) {
			for i := range test.most - 2 {
				if _, err := p.door.enter(test.from(i + 2)); err != nil {
					t.Fatal(err)
				}
				defer p.door.leave(test.from(i + 2))
			}
			first, start := p.link(p.dialAs(test.from(0))), time.Now()
			if err := errors.Join(p.hello(first), p.hello(p.link(p.dialAs(test.from(1))))); err != nil {
				t.Fatal(err)
			}
			p.names(p.hello(p.link(p.dialAs(test.from(-1)))), limit)
			first.Close()
			synctest.Wait()
			if err := p.hello(p.link(p.dialAs(test.from(-1)))); err != nil || time.Since(start) > 0 {
				t.Errorf("a free place gave %v after %v", err, time.Since(start))
			}
		})
	}
}

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc + stats.StackInuse)
}

func TestACrowdCannotFillTheMemory(t *testing.T) {
	const crowd = 200
	for name, sent := range map[string][]byte{
		"answers that are never read": bytes.Repeat(requestFrame(&wire.Get{IDs: make([]blocks.ID, 1)}), 3),
		"requests that are half sent": binary.BigEndian.AppendUint32([]byte{4, 0, 0, 0, 1}, MaxRequest),
	} {
		behindDoor(t, stub, func(p *porch) {
			before := liveHeap()
			for range crowd {
				if _, err := p.dial().Write(sent); err != nil {
					t.Fatal(err)
				}
			}
			synctest.Wait()
			// Without a bound it would be 600 MiB or more.
			if grown := liveHeap() - before; grown > SharedMemory+crowd*OwnMemory {
				t.Errorf("%s take %d MiB", name, grown>>20)
			}
			honest := p.link(p.dial())
			if took := p.burst(honest, 20); took > 0 {
				t.Errorf("beside %s, small requests waited %v", name, took)
			}
			large := &wire.Put{Blocks: make([]blocks.Block, codec.MaxItems)}
			_, err := Call(p.Context(), honest, large)
			p.names(err, "limit of 256 MiB")

			time.Sleep(MaxStall)
			if _, err := Call(p.Context(), honest, large); err != nil {
				t.Errorf("%s still hold memory: %v", name, err)
			}
		})
	}
}

func TestGetsThatWaitLetOthersRead(t *testing.T) {
	fetching := func(ctx context.Context, req wire.Request) (wire.Reply, error) {
		if req.(*wire.Get).Anywhere {
			AboutToWait(ctx)
		}
		time.Sleep(time.Second)
		return &wire.GetReply{}, nil
	}
	for anywhere, want := range map[bool]time.Duration{false: 2 * time.Second, true: time.Second} {
		behindDoor(t, fetching, func(p *porch) {
			var calls sync.WaitGroup
			start := time.Now()
			for range readers + 1 {
				l := p.link(p.dial())
				calls.Go(func() { _, _ = Call(p.Context(), l, &wire.Get{Anywhere: anywhere}) })
			}
			if calls.Wait(); time.Since(start) != want {
				t.Errorf("gets took %v, want %v", time.Since(start), want)
			}
		})
	}
}
