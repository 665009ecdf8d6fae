package simnet

import (
	"context"
	"slices"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/sim"
)

// passphraseCost makes a simulated account quick to open.
const passphraseCost = 4

// A Client is a machine that databases are opened on.
type Client struct {
	Machine
	sim   *sim.Client
	swarm *Swarm
}

// NewClient adds a client's machine.
func (s *Swarm) NewClient(link Link) *Client {
	c := s.sim.NewClient(sim.Link(link))
	return &Client{Machine: Machine{c.Machine, s.sim}, sim: c, swarm: s}
}

// Option makes [zdb.Open] and its kin connect from this client. It also makes
// passphrases cheap to check, so it is for tests alone.
func (c *Client) Option() zdb.Option {
	return settings.Func(func(s *settings.Client) {
		s.Network = c.sim
		s.Now = c.sim.Now
		s.PassphraseCost = passphraseCost
	})
}

// Init is [zdb.Init] with a new token. Unless options say otherwise, the user
// and the passphrase are both "simnet".
func (c *Client) Init(ctx context.Context, dir string, options ...zdb.Option) (*zdb.DB, error) {
	return c.join(ctx, zdb.Init, dir, options)
}

// Login is [zdb.Login], with the defaults of [Client.Init].
func (c *Client) Login(ctx context.Context, dir string, options ...zdb.Option) (*zdb.DB, error) {
	return c.join(ctx, zdb.Login, dir, options)
}

// Open is [zdb.Open] for a folder that has joined the swarm before.
func (c *Client) Open(ctx context.Context, dir string, options ...zdb.Option) (*zdb.DB, error) {
	return zdb.Open(ctx, dir, slices.Concat([]zdb.Option{c.Option(), zdb.Passphrase("simnet"), zdb.MustExist()}, options)...)
}

func (c *Client) join(ctx context.Context, open func(context.Context, string, ...zdb.Option) (*zdb.DB, error), dir string, options []zdb.Option) (*zdb.DB, error) {
	token, err := c.swarm.Invite(ctx)
	if err != nil {
		return nil, err
	}
	return open(ctx, dir, slices.Concat([]zdb.Option{c.Option(), zdb.Passphrase("simnet"), zdb.User("simnet"), zdb.Join(token)}, options)...)
}

// Traffic is what a client has cost so far.
type Traffic struct {
	RoundTrips        int64 // sequential waits on the network
	BytesIn, BytesOut int64 // on its line, handshakes and framing included
}

// Traffic returns the totals of all databases that were opened on the client.
func (c *Client) Traffic() Traffic { return Traffic(c.sim.Traffic()) }

// Since returns the traffic that was added to an earlier total.
func (t Traffic) Since(earlier Traffic) Traffic {
	return Traffic{t.RoundTrips - earlier.RoundTrips, t.BytesIn - earlier.BytesIn, t.BytesOut - earlier.BytesOut}
}

// LoseAnswers has the client's next commits take effect, and its connections
// then break before it hears of that.
func (c *Client) LoseAnswers(commits int) { c.sim.LoseAnswers(commits) }
