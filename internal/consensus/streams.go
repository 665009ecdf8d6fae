package consensus

import (
	"context"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/gostream"
)

const protocolID = "/zdb/raft/1"

// A route is the way that one of Raft's calls takes. hashicorp/raft pools its
// streams by address, so the route is the end of the address that it is given.
type route string

const (
	urgentLane route = "/urgent"
	bulkLane   route = "/bulk"
	// These two share the main connection, while there are no lanes.
	urgentOnMain route = "/main-urgent"
	bulkOnMain   route = "/main-bulk"
)

// bulkSilence is how long a follower may take to store what it was sent.
const bulkSilence = 15 * time.Second

// streams gives Raft connections to pinning nodes, named by their peer ids.
type streams struct {
	net.Listener
	group *Group
}

// urgentSilence is how long a heartbeat or a vote may take.
func (g *Group) urgentSilence() time.Duration { return max(4*g.Timeout, 2*time.Second) }

func (g *Group) urgentAddress(id peer.ID) raft.ServerAddress {
	if g.Lanes.Ready(id) {
		return raft.ServerAddress(id.String() + string(urgentLane))
	}
	return raft.ServerAddress(id.String() + string(urgentOnMain))
}

func (g *Group) bulkAddress(id peer.ID) raft.ServerAddress {
	if g.Lanes.Ready(id) {
		return raft.ServerAddress(id.String() + string(bulkLane))
	}
	return raft.ServerAddress(id.String() + string(bulkOnMain))
}

func (s streams) Accept() (net.Conn, error) {
	for {
		conn, err := s.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if id, err := peer.Decode(conn.RemoteAddr().String()); err == nil && s.group.Admit(s.group.Lanes.Owner(id)) {
			// A follower does nothing else while it reads a snapshot, so it must not
			// wait long for a leader that has died in the middle of one.
			return impatient{conn, 2 * s.group.urgentSilence()}, nil
		}
		_ = conn.Close()
	}
}

func (s streams) Dial(address raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	g := s.group
	text, _, _ := strings.Cut(string(address), "/")
	id, err := peer.Decode(text)
	if err != nil {
		return nil, err
	}
	host, silence := g.Host, g.urgentSilence()
	switch route(address[len(text):]) {
	case urgentLane:
		host = g.Lanes.Urgent
	case bulkLane:
		host = g.Lanes.Bulk
		silence = max(silence, bulkSilence)
	case bulkOnMain:
		silence = max(silence, bulkSilence)
	}
	ctx, cancel := context.WithTimeout(g.crew.Context(), 2*g.urgentSilence())
	defer cancel()
	if _, err := host.Reach(ctx, id); err != nil {
		return nil, err
	}
	conn, err := gostream.Dial(ctx, host, id, protocolID)
	if err != nil {
		return nil, err
	}
	return impatient{conn, silence}, nil
}

// An impatient connection gives up when no byte has moved for some time. Raft's
// own deadlines cover a whole call, which is too short for a large one on a slow
// link, and far too long for a snapshot to a node that has died.
type impatient struct {
	net.Conn
	silence time.Duration
}

func (impatient) SetDeadline(time.Time) error { return nil }

func (c impatient) Read(p []byte) (int, error) {
	if err := c.SetReadDeadline(time.Now().Add(c.silence)); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

func (c impatient) Write(p []byte) (written int, err error) {
	for piece := range slices.Chunk(p, 32<<10) {
		if err := c.SetWriteDeadline(time.Now().Add(c.silence)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
