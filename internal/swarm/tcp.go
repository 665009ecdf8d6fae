package swarm

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/net/pnet"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/zdb/zdb/internal/fault"
)

// MaxAddrs is the most addresses that a member may have.
const MaxAddrs = 16

// ErrWrongKey reports a peer that answers in another key, or in another protocol.
var ErrWrongKey = errors.New("the answer is not under the swarm key")

// A Network makes raw connections. A nil one is the operating system's.
type Network interface {
	Dial(ctx context.Context, addr ma.Multiaddr) (manet.Conn, error)
	Listen(addr ma.Multiaddr) (manet.Listener, error)
}

type system struct{}

func (system) Dial(ctx context.Context, addr ma.Multiaddr) (manet.Conn, error) {
	return new(manet.Dialer).DialContext(ctx, addr)
}

func (system) Listen(addr ma.Multiaddr) (manet.Listener, error) { return manet.Listen(addr) }

// ParseAddr parses a host and a TCP port.
func ParseAddr(text string) (ma.Multiaddr, error) {
	addr, err := ma.NewMultiaddr(text)
	if err != nil || !isTCP(addr, ma.P_IP4, ma.P_IP6, ma.P_DNS, ma.P_DNS4, ma.P_DNS6) {
		return nil, fault.Invalid.Errorf("%.80q is not a TCP multiaddr such as /ip4/192.0.2.1/tcp/4737 or /dns/db.example/tcp/4737", text)
	}
	return addr, nil
}

// Texts returns those of the addresses that may stand in a roster, with loopback last.
func Texts(addrs []ma.Multiaddr) []string {
	var texts, loopback []string
	for _, addr := range addrs {
		switch _, err := ParseAddr(addr.String()); {
		case err != nil:
		case manet.IsIPLoopback(addr):
			loopback = append(loopback, addr.String())
		default:
			texts = append(texts, addr.String())
		}
	}
	slices.Sort(texts)
	slices.Sort(loopback)
	texts = append(texts, loopback...)
	return texts[:min(len(texts), MaxAddrs)]
}

func isTCP(addr ma.Multiaddr, hosts ...int) bool {
	return len(addr) == 2 && slices.Contains(hosts, addr[0].Code()) && addr[1].Code() == ma.P_TCP
}

// tcp is libp2p's TCP transport over any Network, with a view of the raw bytes.
type tcp struct {
	over      Network
	key       Key
	upgrade   transport.Upgrader
	resources network.ResourceManager
	meter     *meter
}

func (t *tcp) CanDial(addr ma.Multiaddr) bool { return isTCP(addr, ma.P_IP4, ma.P_IP6) }
func (t *tcp) Protocols() []int               { return []int{ma.P_TCP} }
func (t *tcp) Proxy() bool                    { return false }

func (t *tcp) Listen(addr ma.Multiaddr) (transport.Listener, error) {
	listener, err := t.over.Listen(addr)
	if err != nil {
		return nil, err
	}
	return t.upgrade.UpgradeGatedMaListener(t, t.upgrade.GateMaListener(listener)), nil
}

func (t *tcp) Dial(ctx context.Context, addr ma.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	scope, err := t.resources.OpenConnection(network.DirOutbound, true, addr)
	if err != nil {
		return nil, err
	}
	raw, err := t.over.Dial(ctx, addr)
	if err != nil {
		scope.Done()
		return nil, err
	}
	return t.upgrade.Upgrade(ctx, t, &dialled{Conn: raw, tcp: t}, network.DirOutbound, id, scope)
}

type meter struct{ in, out atomic.Int64 }

// greeting is what every libp2p listener says first, after the key's nonce.
const (
	greeting  = "\x13/multistream/1.0.0\n"
	nonceSize = 24
)

// dialled counts a socket's bytes. It also checks the greeting, because under
// a wrong key libp2p reads noise as a length, and waits for that much more.
type dialled struct {
	manet.Conn
	tcp     *tcp
	greeted bool
	held    []byte // what was read for the check, and is not yet passed on
	err     error
}

func (c *dialled) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.tcp.meter.out.Add(int64(n))
	return n, err
}

func (c *dialled) Read(p []byte) (n int, err error) {
	if !c.greeted {
		c.greeted, c.held = true, make([]byte, nonceSize+len(greeting))
		n, c.err = io.ReadFull(c.Conn, c.held)
		if c.tcp.meter.in.Add(int64(n)); c.err == nil && !c.tcp.key.opens(c.held) {
			c.err = ErrWrongKey
		}
	}
	switch {
	case c.err != nil:
		return 0, c.err
	case len(c.held) > 0:
		n = copy(p, c.held)
		c.held = c.held[n:]
		return n, nil
	}
	n, err = c.Conn.Read(p)
	c.tcp.meter.in.Add(int64(n))
	return n, err
}

func (k Key) opens(first []byte) bool {
	plain, err := pnet.NewProtectedConn(k[:], replay{from: bytes.NewReader(first)})
	if err != nil {
		return false
	}
	said, err := io.ReadAll(plain)
	return err == nil && string(said) == greeting
}

// replay is a connection that can only be read.
type replay struct {
	net.Conn
	from io.Reader
}

func (r replay) Read(p []byte) (int, error) { return r.from.Read(p) }

// A gate says whom a host may dial. Anyone with the swarm key may call it.
type gate func(peer.ID) bool

func (g gate) InterceptPeerDial(id peer.ID) bool                                      { return g(id) }
func (gate) InterceptAddrDial(peer.ID, ma.Multiaddr) bool                             { return true }
func (gate) InterceptAccept(network.ConnMultiaddrs) bool                              { return true }
func (gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason)          { return true, 0 }
func (gate) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool { return true }
