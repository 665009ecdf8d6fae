package swarm

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
)

const (
	// On lanesProtocol a node sends an introduction, and gets one byte back.
	lanesProtocol   = "/zdb/lanes/1"
	maxIntroduction = 512
	connectTimeout  = 15 * time.Second
	reconnectAfter  = time.Second
)

// An introduction names the peers under which a node's lanes connect.
type introduction struct{ Urgent, Bulk peer.ID }

// Lanes are two further connections from a pinning node to each other one.
//
// The streams of a connection share its socket, so a small message waits behind
// all the bytes that were queued before it. Blocks travel on the nodes' main
// connection. Raft's log has the bulk lane, and heartbeats and votes have the
// urgent lane, so that neither waits for the other.
//
// libp2p uses one connection to each peer. So each lane is a host of its own,
// which only dials. The node names both over its main connection, and from then
// on the other end takes them for that node.
type Lanes struct {
	Urgent, Bulk *Host

	main  *Host
	admit func(peer.ID) bool
	crew  *chore.Crew

	mu        sync.Mutex
	connected map[peer.ID]bool         // the nodes that know this one's lanes
	others    map[peer.ID]introduction // by the node that they belong to
}

// NewLanes gives a node's host its lanes, and lets the peers that admit accepts name theirs.
func NewLanes(main *Host, admit func(peer.ID) bool) (*Lanes, error) {
	l := &Lanes{main: main, admit: admit, crew: chore.NewCrew(), connected: map[peer.ID]bool{}, others: map[peer.ID]introduction{}}
	var err error
	if l.Urgent, err = NewClient(main.key, main.over); err != nil {
		return nil, err
	}
	if l.Bulk, err = NewClient(main.key, main.over); err != nil {
		return nil, errors.Join(err, l.Urgent.Close())
	}
	main.SetStreamHandler(lanesProtocol, l.receive)
	return l, nil
}

// Owner returns the node that a peer is a lane of, or else the peer itself. A nil Lanes knows none.
func (l *Lanes) Owner(id peer.ID) peer.ID {
	if l == nil {
		return id
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for node, lanes := range l.others {
		if id == lanes.Urgent || id == lanes.Bulk {
			return node
		}
	}
	return id
}

func (l *Lanes) receive(stream network.Stream) {
	node := stream.Conn().RemotePeer()
	if !l.admit(node) || stream.SetDeadline(time.Now().Add(connectTimeout)) != nil {
		_ = stream.Reset()
		return
	}
	var lanes introduction
	encoded, err := io.ReadAll(io.LimitReader(stream, maxIntroduction))
	if err != nil || codec.Decode(encoded, &lanes) != nil || slices.ContainsFunc([]peer.ID{lanes.Urgent, lanes.Bulk}, l.admit) {
		_ = stream.Reset()
		return
	}
	l.mu.Lock()
	l.others[node] = lanes
	l.mu.Unlock()
	_, _ = stream.Write([]byte{1}) // If it is lost, the node asks again.
	_ = stream.Close()
}

// Ready reports whether both lanes lead to a node. If not, it connects them in
// the background, and the caller uses the main connection meanwhile. That is for
// good with a node of an earlier zdb, which has no lanes.
func (l *Lanes) Ready(id peer.ID) bool {
	l.mu.Lock()
	known := l.connected[id]
	l.mu.Unlock()
	if known && l.Urgent.reaches(id) && l.Bulk.reaches(id) {
		return true
	}
	l.crew.Single(string(id), func(ctx context.Context) {
		// A node that has restarted has forgotten the introduction.
		l.Drop(id)
		if l.connect(ctx, id) != nil {
			chore.Sleep(ctx, reconnectAfter)
		}
	})
	return false
}

func (h *Host) reaches(id peer.ID) bool { return h.swarm.Connectedness(id) == network.Connected }

// Drop closes the lanes to a node, which ends every call on them.
func (l *Lanes) Drop(id peer.ID) {
	l.mu.Lock()
	delete(l.connected, id)
	l.mu.Unlock()
	_, _ = l.Urgent.swarm.ClosePeer(id), l.Bulk.swarm.ClosePeer(id) // They are gone either way.
}

func (l *Lanes) connect(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err := l.introduce(ctx, id); err != nil {
		return err
	}
	failures := chore.Each(map[*Host]bool{l.Urgent: true, l.Bulk: true}, func(lane *Host, _ bool) error {
		// A lane keeps no address, so that it never dials without an introduction.
		lane.Peerstore().AddAddrs(id, l.main.Peerstore().Addrs(id), peerstore.TempAddrTTL)
		defer lane.Peerstore().ClearAddrs(id)
		_, err := lane.Reach(ctx, id)
		return err
	})
	if err := cmp.Or(failures[l.Urgent], failures[l.Bulk]); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.connected[id] = true
	return nil
}

func (l *Lanes) introduce(ctx context.Context, id peer.ID) error {
	stream, err := l.main.Open(ctx, id, lanesProtocol)
	if err != nil {
		return err
	}
	defer func() { _ = stream.Close() }() // Its work is done, or has failed.
	defer context.AfterFunc(ctx, func() { _ = stream.Close() })()
	if _, err := stream.Write(codec.Append(nil, introduction{l.Urgent.ID(), l.Bulk.ID()})); err != nil {
		return err
	}
	if err := stream.raw.CloseWrite(); err != nil {
		return err
	}
	_, err = io.ReadFull(stream, make([]byte, 1))
	return err
}

// Close ends all lanes.
func (l *Lanes) Close() error {
	l.crew.Stop()
	return errors.Join(l.Urgent.Close(), l.Bulk.Close())
}
