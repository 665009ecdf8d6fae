package sim

import (
	"context"
	"slices"
	"sync"

	"github.com/zdb/zdb/internal/remote"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

// A Client is a machine that programs connect from. It is a [remote.Network].
type Client struct {
	*Machine
	swarm.Network
	swarm *Swarm

	mu    sync.Mutex
	conns []wire.Conn
	lose  int
}

// NewClient adds a client's machine.
func (s *Swarm) NewClient(link Link) *Client {
	m := s.net.newMachine(link)
	c := &Client{Machine: m, Network: m.sockets(), swarm: s}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.clients = append(s.clients, c)
	return c
}

// Connect returns a connection from the client, and an invitation to enrol with.
func (c *Client) Connect(ctx context.Context) (conn *remote.Conn, invitation []byte, err error) {
	text, err := c.swarm.Invite(ctx, wire.RoleUser)
	if err != nil {
		return nil, nil, err
	}
	token, err := swarm.ParseToken(text)
	if err != nil {
		return nil, nil, err
	}
	conn, err = remote.Dial(token.Swarm, remote.Options{Network: c, Log: c.swarm.logger(c.Machine)})
	return conn, token.Invitation, err
}

// Attach implements [remote.Network].
func (c *Client) Attach(conn wire.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.conns = append(c.conns, conn)
}

func (c *Client) connections() []wire.Conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.conns)
}

// Traffic sums up all connections that the client has made.
func (c *Client) Traffic() (total wire.Traffic) {
	for _, conn := range c.connections() {
		total.RoundTrips += conn.Traffic().RoundTrips
	}
	total.BytesIn, total.BytesOut = c.Bytes()
	return total
}

// LoseAnswers has the client's next commits take effect, and its connections
// then break before it hears of that.
func (c *Client) LoseAnswers(commits int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lose = commits
}

func (s *Swarm) loseAnswer(to *Machine) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.clients, func(c *Client) bool { return c.Machine == to })
	if i < 0 {
		return false
	}
	c := s.clients[i]
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lose = max(c.lose-1, -1)
	return c.lose >= 0
}
