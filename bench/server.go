package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/bench/relay"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/node"
)

var papersLink = relay.Link{RoundTrip: slowLink.Latency, Rate: float64(slowLink.Bandwidth)}

// A server is a zdbnode process with one account. It announces only a relay,
// whose link costs nothing until it is set.
type server struct {
	*relay.Relay
	dir, token string
	listen     ma.Multiaddr
	clients    []*client
}

type client struct {
	*zdb.DB
	dir string
}

func (c *client) cities() *documents { return zdb.Collection[zdb.Document](c.DB, "cities") }

// withServer runs measure on a node that holds the cities load, so many times over.
func (b *bench) withServer(ctx context.Context, times int, measure func(*server) error, options ...zdb.Option) (err error) {
	program, err := b.program(ctx, "zdbnode")
	if err != nil {
		return err
	}
	port, err := freePort()
	if err != nil {
		return err
	}
	s := &server{listen: ma.StringCast(loopback(port))}
	if s.dir, err = b.newFolder(); err != nil {
		return err
	}
	if s.Relay, err = relay.Start(fmt.Sprint("127.0.0.1:", port)); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close(), os.RemoveAll(s.dir)) }()
	data := filepath.Join(s.dir, "node")
	stop, err := serve(exec.CommandContext(ctx, program, "run", "--dir", data, "--listen", loopback(port), "--announce", loopback(s.Port())), "ready /")
	if err != nil {
		return err
	}
	defer func() {
		s.Set(relay.Link{})
		for _, c := range s.clients {
			err = errors.Join(err, c.Close())
		}
		err = errors.Join(err, stop())
	}()
	if s.token, err = node.At(data).Invite(ctx, node.RoleUser); err != nil {
		return err
	}
	path, err := b.citiesFile(times)
	if err != nil {
		return err
	}
	first, err := s.newClient(ctx, append(options, s.direct())...)
	if err != nil {
		return err
	}
	if _, err := importFile(ctx, first.DB, "cities", path, citiesLoad); err != nil {
		return err
	}
	if err := first.Close(); err != nil {
		return err
	}
	return measure(s)
}

func loopback(port int) string { return fmt.Sprint("/ip4/127.0.0.1/tcp/", port) }

// newClient returns a client that is logged in and has read nothing.
func (s *server) newClient(ctx context.Context, options ...zdb.Option) (*client, error) {
	return s.openClient(ctx, filepath.Join(s.dir, fmt.Sprint(len(s.clients))), options...)
}

func (s *server) openClient(ctx context.Context, dir string, options ...zdb.Option) (*client, error) {
	usual := []zdb.Option{zdb.Join(s.token), zdb.User("bench"), zdb.Passphrase(passphrase), zdb.CacheSize(cacheSize)}
	db, err := zdb.Open(ctx, dir, slices.Concat(usual, options)...)
	if err != nil {
		return nil, err
	}
	s.clients = append(s.clients, &client{db, dir})
	return s.clients[len(s.clients)-1], nil
}

// storedBytes returns the size of the node's blocks.
func (s *server) storedBytes(ctx context.Context) (int64, error) {
	status, err := node.At(filepath.Join(s.dir, "node")).Status(ctx)
	if err != nil {
		return 0, err
	}
	return status.Bytes, nil
}

// direct takes a client past the relay.
func (s *server) direct() zdb.Option {
	return settings.Func(func(c *settings.Client) { c.Network = shortcut{s.listen} })
}

type shortcut struct{ to ma.Multiaddr }

func (s shortcut) Dial(ctx context.Context, _ ma.Multiaddr) (manet.Conn, error) {
	return new(manet.Dialer).DialContext(ctx, s.to)
}
func (shortcut) Listen(ma.Multiaddr) (manet.Listener, error) { return nil, errors.ErrUnsupported }
func (shortcut) Attach(wire.Conn)                            {}

// sample does work n times on a link, and adds what each cost to c.
func (s *server) sample(c *costs, on *client, link relay.Link, n int, work func() error) error {
	s.Set(link)
	defer s.Set(relay.Link{})
	for range n {
		trips, bytes := on.Stats().RoundTrips, s.Bytes()
		took, err := timed(work)
		if err != nil {
			return err
		}
		c.trips, c.bytes = append(c.trips, on.Stats().RoundTrips-trips), append(c.bytes, s.Bytes()-bytes)
		c.times = append(c.times, took)
	}
	return nil
}

// cold does work as the first thing that each of n connected clients does.
func (s *server) cold(ctx context.Context, n int, work func(*documents) error) (c costs, err error) {
	for range n {
		fresh, err := s.newClient(ctx)
		if err != nil {
			return c, err
		}
		err = s.sample(&c, fresh, papersLink, 1, func() error { return work(fresh.cities()) })
		if err := errors.Join(err, fresh.Close()); err != nil {
			return c, err
		}
	}
	return c, nil
}

func timed(work func() error) (time.Duration, error) {
	start := time.Now()
	err := work()
	return time.Since(start), err
}

func repeat(n int, work func() error) (err error) {
	for i := 0; i < n && err == nil; i++ {
		err = work()
	}
	return err
}
