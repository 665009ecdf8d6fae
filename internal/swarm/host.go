// Package swarm builds the private libp2p hosts of nodes and clients, and
// describes a swarm to those who join it.
//
// Hosts speak TCP under a pre-shared key, TLS 1.3 and yamux, directly or
// through a circuit relay. They dial only addresses that they are given: there
// are no bootstrap peers, no local discovery and no port mapping.
package swarm

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	p2pswarm "github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/zdb/zdb/internal/wire"
)

// DialTrips is the number of round trips in a dial: TCP's, the choice of TLS, and TLS's.
const DialTrips = 3

const (
	dialTimeout = 4 * time.Second
	relayDelay  = 500 * time.Millisecond // a direct dial's head start
	// These lie just above the limits of package rpc, which can tell a caller why.
	maxConnections = 4096
	maxPeerStreams = 64
	// MaxRelayed is how many connections a relay carries to one storage peer.
	MaxRelayed = 1024
	// parallelDials lets a member's addresses, its former ones and its relays all
	// be tried at once, so that silent ones hold up no other.
	parallelDials = 4 * MaxAddrs
)

// A Host is one end of a swarm's connections.
type Host struct {
	host.Host
	swarm *p2pswarm.Swarm
	meter meter
	// remember is how long an address is kept. A node learns the roster's again
	// and again, and a client only when it changes.
	remember time.Duration

	key  Key
	over Network
}

// NewClient returns a host that only dials, under a new identity. It does not
// run identify, which would cost a round trip and tells it nothing.
func NewClient(key Key, over Network) (*Host, error) {
	identity, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	return build(key, identity, over, &network.NullResourceManager{}, nil, func(s *p2pswarm.Swarm, opts *basichost.HostOpts) (host.Host, error) {
		if h := blankhost.NewBlankHost(s, blankhost.WithEventBus(opts.EventBus)); h != nil {
			return closingStore{h}, nil
		}
		return nil, errors.New("cannot start a libp2p host")
	})
}

type closingStore struct{ host.Host }

func (h closingStore) Close() error { return errors.Join(h.Host.Close(), h.Peerstore().Close()) }

// NodeConfig describes a node's host.
type NodeConfig struct {
	Key      Key
	Identity crypto.PrivKey
	Network  Network
	Announce []ma.Multiaddr     // if set, the only addresses that others learn
	MayDial  func(peer.ID) bool // whoever asks, the DHT and Bitswap included
	IsRelay  func(peer.ID) bool // may be nil; see [Host.AdmitRelay]
}

// NewNode returns a node's host, which does not listen yet.
func NewNode(config NodeConfig) (*Host, error) {
	limits := rcmgr.PartialLimitConfig{
		System:      rcmgr.ResourceLimits{ConnsInbound: maxConnections},
		Transient:   rcmgr.ResourceLimits{ConnsInbound: maxConnections / 4},
		PeerDefault: rcmgr.ResourceLimits{ConnsInbound: 16, StreamsInbound: maxPeerStreams},
	}.Build(rcmgr.InfiniteLimits)
	// The defaults allow 8 connections from one address, but many clients share one.
	resources, err := rcmgr.NewResourceManager(relayLimiter{rcmgr.NewFixedLimiter(limits), config.IsRelay},
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithConnRateLimiters(&rate.Limiter{}),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: maxConnections / 4}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: maxConnections / 4}}))
	if err != nil {
		return nil, err
	}
	return build(config.Key, config.Identity, config.Network, resources, gate(config.MayDial), func(s *p2pswarm.Swarm, opts *basichost.HostOpts) (host.Host, error) {
		opts.UserAgent, opts.EnablePing = "zdbnode", true
		opts.AddrsFactory = func(listening []ma.Multiaddr) []ma.Multiaddr {
			if len(config.Announce) > 0 {
				return config.Announce
			}
			return listening
		}
		h, err := basichost.NewHost(s, opts)
		if err != nil {
			return nil, err
		}
		h.Start()
		return h, nil
	})
}

func build(key Key, identity crypto.PrivKey, over Network, resources network.ResourceManager, gater connmgr.ConnectionGater,
	wrap func(*p2pswarm.Swarm, *basichost.HostOpts) (host.Host, error),
) (_ *Host, err error) {
	opened := []io.Closer{resources}
	defer func() {
		for _, part := range opened {
			if err != nil {
				err = errors.Join(err, part.Close())
			}
		}
	}()
	id, err := peer.IDFromPrivateKey(identity)
	if err != nil {
		return nil, err
	}
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: muxer()}}
	tls, err := newUndatedTLS(identity, muxers)
	if err != nil {
		return nil, err
	}
	upgrade, err := upgrader.New([]sec.SecureTransport{tls}, muxers, key[:], resources, gater)
	if err != nil {
		return nil, err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	opened = append(opened, peers)
	if err := errors.Join(peers.AddPrivKey(id, identity), peers.AddPubKey(id, identity.GetPublic())); err != nil {
		return nil, err
	}
	h, bus := &Host{remember: peerstore.AddressTTL, key: key, over: over}, eventbus.NewBus()
	if gater == nil {
		h.remember = peerstore.PermanentAddrTTL
	}
	h.swarm, err = newSwarm(id, peers, bus,
		p2pswarm.WithResourceManager(resources), p2pswarm.WithConnectionGater(gater), p2pswarm.WithDialRanker(directFirst),
		p2pswarm.WithDialTimeout(dialTimeout), p2pswarm.WithDialTimeoutLocal(dialTimeout),
		p2pswarm.WithUDPBlackHoleSuccessCounter(nil), p2pswarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return nil, err
	}
	opened = append(opened, h.swarm)
	if over == nil {
		over = system{}
	}
	if err := h.swarm.AddTransport(&tcp{over: over, key: key, upgrade: upgrade, resources: resources, meter: &h.meter}); err != nil {
		return nil, err
	}
	if h.Host, err = wrap(h.swarm, &basichost.HostOpts{EventBus: bus}); err != nil {
		return nil, err
	}
	opened = []io.Closer{h}
	return h, circuit.AddTransport(h.Host, upgrade)
}

var dialLimit sync.Mutex

// newSwarm raises libp2p's limit of eight dials to one peer. The limit is a
// global that only the constructor reads, so other hosts in the program keep theirs.
func newSwarm(id peer.ID, peers peerstore.Peerstore, bus event.Bus, opts ...p2pswarm.Option) (*p2pswarm.Swarm, error) {
	dialLimit.Lock()
	defer dialLimit.Unlock()
	usual := p2pswarm.DefaultPerPeerRateLimit
	defer func() { p2pswarm.DefaultPerPeerRateLimit = usual }()
	p2pswarm.DefaultPerPeerRateLimit = parallelDials
	return p2pswarm.NewSwarm(id, peers, bus, opts...)
}

func muxer() *yamux.Transport {
	config := *yamux.DefaultTransport
	// With the default window a reply of a few megabytes takes several round trips.
	config.InitialStreamWindowSize = 8 << 20
	// A frame is delivered whole. Small ones show progress on a slow link.
	config.MaxMessageSize = 16 << 10
	config.ConnectionWriteTimeout = 30 * time.Second
	return &config
}

func directFirst(addrs []ma.Multiaddr) []network.AddrDelay {
	ranked := make([]network.AddrDelay, len(addrs))
	for i, addr := range addrs {
		if ranked[i].Addr = addr; isRelayed(addr) {
			ranked[i].Delay = relayDelay
		}
	}
	return ranked
}

func isRelayed(addr ma.Multiaddr) bool {
	_, err := addr.ValueForProtocol(ma.P_CIRCUIT)
	return err == nil
}

// Bytes returns what has crossed the sockets that this host dialled.
func (h *Host) Bytes() (in, out int64) { return h.meter.in.Load(), h.meter.out.Load() }

// Learn notes where a roster's members are. A storage peer may also be reached
// through each pinning node's relay.
func (h *Host) Learn(roster *wire.Roster) {
	var relays []ma.Multiaddr
	for _, id := range roster.Pinning() {
		if relay, err := ma.NewMultiaddr("/p2p/" + id.String() + "/p2p-circuit"); err == nil && id != h.ID() {
			relays = append(relays, relay)
		}
	}
	for _, member := range roster.Members {
		var addrs []ma.Multiaddr
		for _, text := range member.Addrs[:min(len(member.Addrs), MaxAddrs)] {
			if addr, err := ParseAddr(text); err == nil {
				addrs = append(addrs, addr)
			}
		}
		if member.Role == wire.RoleStorage {
			addrs = append(addrs, relays...)
		}
		if member.ID != h.ID() {
			h.Peerstore().AddAddrs(member.ID, addrs, h.remember)
		}
	}
}

// Reach connects to a peer, even one whose last dial failed: callers pace themselves.
func (h *Host) Reach(ctx context.Context, id peer.ID) (network.Conn, error) {
	h.swarm.Backoff().Clear(id)
	return h.swarm.DialPeer(ctx, id)
}

// Open opens a stream, on which data may follow at once: it waits neither for
// identify nor for the peer to agree to the protocol.
func (h *Host) Open(ctx context.Context, id peer.ID, proto protocol.ID) (*Stream, error) {
	conn, err := h.Reach(ctx, id)
	if err != nil {
		return nil, err
	}
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	if err := stream.SetProtocol(proto); err != nil {
		return nil, errors.Join(err, stream.Reset())
	}
	return &Stream{ReadWriter: multistream.NewMSSelect(stream, proto), raw: stream}, nil
}

// A Stream is a stream that this host opened.
type Stream struct {
	io.ReadWriter
	raw network.Stream
}

// Close ends the stream at once.
func (s *Stream) Close() error { return s.raw.Reset() }

// Abort ends the connection under the stream, so that the next one is dialled afresh.
func (s *Stream) Abort() error { return s.raw.Conn().Close() }

// goodbye closes the connections of a client that will not be back.
const goodbye network.ConnErrorCode = 0x7a6462

// Leave closes the host, and tells its peers so without waiting for them.
func (h *Host) Leave() error {
	for _, conn := range h.swarm.Conns() {
		_ = conn.CloseWithError(goodbye) // if it is not heard, leases lapse instead
	}
	return h.Close()
}

// IsGoodbye reports whether a stream ended because its peer called [Host.Leave].
func IsGoodbye(err error) bool {
	var closed *network.ConnError
	return errors.As(err, &closed) && closed.Remote && closed.ErrorCode == goodbye
}
