package rpc

import (
	"context"
	"io"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// The limits on a node's callers.
const (
	MaxRequest = 4 << 20
	MaxReply   = wire.MaxAnswer
	// MaxInFlight is the most unanswered requests on a stream. A [Link] keeps to it.
	MaxInFlight = 1024
	// MaxRate is the requests a second of one peer, and also its largest burst.
	MaxRate = 20_000
	// MaxStall is how long a request may stay half sent, or an answer unread.
	MaxStall = time.Minute

	// These count streams, of which a client has one.
	MaxPeerConnections    = 8
	MaxAddressConnections = 1000
	MaxConnections        = 4000

	// OwnMemory is what each stream may hold in requests and answers, whatever
	// the others do. Beyond that they draw on SharedMemory.
	OwnMemory    = 256 << 10
	SharedMemory = 256 << 20
)

// readers is how many requests for blocks may be reading them. Only afterwards
// is the size of their answers known.
const readers = 16

// A Caller is the other end of a stream.
type Caller struct{ Peer, Address string }

// A Door holds a node's callers to the limits. It is safe for concurrent use.
type Door struct {
	reading *semaphore.Weighted

	mu        sync.Mutex
	streams   int
	addresses map[string]int
	peers     map[string]*visitor
	free      int // of SharedMemory
}

type visitor struct {
	streams int
	rate    *rate.Limiter
}

// NewDoor returns a door that nobody has come through.
func NewDoor() *Door {
	return &Door{
		reading: semaphore.NewWeighted(readers), free: SharedMemory,
		addresses: map[string]int{}, peers: map[string]*visitor{},
	}
}

// Serve is the function [Serve] within the limits that callers share.
func (d *Door) Serve(ctx context.Context, from Caller, stream io.ReadWriteCloser, handle Handler, news chore.Bell) error {
	v, err := d.enter(from)
	if err != nil {
		turnAway(stream, err)
		return err
	}
	defer d.leave(from)
	return newServer(stream, handle, d, v.rate).run(ctx, news)
}

func (d *Door) enter(from Caller) (*visitor, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	v := d.peers[from.Peer]
	if v == nil {
		v = &visitor{rate: rate.NewLimiter(MaxRate, MaxRate)}
	}
	switch {
	case v.streams >= MaxPeerConnections:
		return nil, fault.Failed.Errorf("the node is at its limit of %d connections from one peer: close some", MaxPeerConnections)
	case d.addresses[from.Address] >= MaxAddressConnections:
		return nil, fault.Failed.Errorf("the node is at its limit of %d connections from one address: close some", MaxAddressConnections)
	case d.streams >= MaxConnections:
		return nil, fault.Failed.Errorf("the node is at its limit of %d connections: try again later", MaxConnections)
	}
	d.peers[from.Peer] = v
	v.streams++
	d.addresses[from.Address]++
	d.streams++
	return v, nil
}

func (d *Door) leave(from Caller) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.streams--
	if d.addresses[from.Address]--; d.addresses[from.Address] == 0 {
		delete(d.addresses, from.Address)
	}
	v := d.peers[from.Peer]
	if v.streams--; v.streams == 0 {
		delete(d.peers, from.Peer)
	}
}

// A holding is the memory that one stream's requests and answers take.
type holding struct {
	door *Door
	held int // guarded by the door's lock
}

// change takes or gives back bytes. A stream gets at most a quarter of the
// shared memory that the others leave, so some is left for whoever comes next.
func (h *holding) change(by int) bool {
	h.door.mu.Lock()
	defer h.door.mu.Unlock()
	available, wanted := h.door.free+max(h.held-OwnMemory, 0), max(h.held+by-OwnMemory, 0)
	if by > 0 && wanted > available/4 {
		return false
	}
	h.held, h.door.free = h.held+by, available-wanted
	return true
}

// A pressure is why a node puts a request off. The caller repeats it later.
type pressure byte

const (
	overRate pressure = iota + 1
	overMemory
)

func (p pressure) err() error {
	if p == overRate {
		return fault.Unreachable.Errorf("this client stays over the node's limit of %d requests a second: slow down", MaxRate)
	}
	return fault.Unreachable.Errorf("the node stays at its limit of %d MiB for requests and answers under way: try again later", SharedMemory>>20)
}

// turnAway tells a caller why its stream ends. Closing discards what is unread,
// so the caller gets a moment to read.
func turnAway(stream io.ReadWriteCloser, why error) {
	closing := sync.OnceFunc(func() { _ = stream.Close() })
	defer closing()
	defer time.AfterFunc(silence, closing).Stop()
	var draining sync.WaitGroup
	defer draining.Wait()
	draining.Go(func() { _, _ = io.Copy(io.Discard, stream) })
	_, _ = stream.Write(encodeFrame(kindTurnedAway, 0, failureOf(why)))
}

type readingKey struct{}

// AboutToWait is called by a handler of [wire.Get] before it waits for other
// nodes, so that it does not keep others from the disk meanwhile.
func AboutToWait(ctx context.Context) {
	if done, ok := ctx.Value(readingKey{}).(func()); ok {
		done()
	}
}
