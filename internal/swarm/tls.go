package swarm

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

// No clock reads a time outside these dates.
var (
	validFrom  = time.Date(1900, time.January, 1, 0, 0, 0, 0, time.UTC)
	validUntil = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)
)

// undatedTLS is libp2p's TLS handshake without regard to the time.
//
// The stock transport dates a certificate from an hour before its process
// started, so two hosts whose clocks differ by more cannot connect. The dates
// protect nothing: each peer signs its own certificate, and what proves the
// peer's id is the signature of its identity key inside that certificate.
type undatedTLS struct {
	local    peer.ID
	identity *libp2ptls.Identity
	muxers   []upgrader.StreamMuxer
}

func newUndatedTLS(key crypto.PrivKey, muxers []upgrader.StreamMuxer) (*undatedTLS, error) {
	local, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	// A peer with the stock transport does check these dates.
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "zdb"}, NotBefore: validFrom, NotAfter: validUntil}
	identity, err := libp2ptls.NewIdentity(key, libp2ptls.WithCertTemplate(template))
	if err != nil {
		return nil, err
	}
	return &undatedTLS{local: local, identity: identity, muxers: muxers}, nil
}

func (*undatedTLS) ID() protocol.ID { return libp2ptls.ID }

func (t *undatedTLS) SecureInbound(ctx context.Context, raw net.Conn, expected peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, tls.Server, raw, expected)
}

func (t *undatedTLS) SecureOutbound(ctx context.Context, raw net.Conn, expected peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, tls.Client, raw, expected)
}

// secure plays one side of the handshake. If expected is empty, any peer may be on the other.
func (t *undatedTLS) secure(ctx context.Context, side func(net.Conn, *tls.Config) *tls.Conn, raw net.Conn, expected peer.ID) (sec.SecureConn, error) {
	conn := &securedConn{local: t.local}
	config, _ := t.identity.ConfigForPeer(expected)
	// Both sides must show a certificate and no session is resumed, so every handshake calls this.
	config.VerifyPeerCertificate = func(chain [][]byte, _ [][]*x509.Certificate) error {
		return conn.identify(chain, expected)
	}
	// Agreeing on the muxer within the handshake saves a round trip.
	var offered []string
	for _, muxer := range t.muxers {
		offered = append(offered, string(muxer.ID))
	}
	config.NextProtos = append(offered, config.NextProtos...)

	conn.Conn = side(raw, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = raw.Close() // The handshake's error is the one that says why.
		return nil, err
	}
	for _, muxer := range t.muxers {
		if string(muxer.ID) == conn.ConnectionState().NegotiatedProtocol {
			conn.state = network.ConnectionState{StreamMultiplexer: muxer.ID, UsedEarlyMuxerNegotiation: true}
		}
	}
	return conn, nil
}

// A securedConn is a TLS connection to a peer who has proved its id.
type securedConn struct {
	*tls.Conn
	local     peer.ID
	remote    peer.ID
	remoteKey crypto.PubKey
	state     network.ConnectionState
}

// Close sends no closing alert. On a dead link that would wait five seconds for room
// in the socket's buffer, and the muxer's frames show where its data ends.
func (c *securedConn) Close() error { return c.NetConn().Close() }

// identify verifies all of the peer's certificate but its dates, and notes who the peer is.
func (c *securedConn) identify(chain [][]byte, expected peer.ID) (err error) {
	// These bytes are a stranger's, and a parser's panic must cost only this connection.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the peer's certificate cannot be read: %v", cause)
		}
	}()
	if len(chain) != 1 {
		return fmt.Errorf("the peer shows %d certificates in place of one", len(chain))
	}
	certificate, err := x509.ParseCertificate(chain[0])
	if err != nil {
		return err
	}
	certificate.NotBefore = validFrom
	certificate.NotAfter = validUntil
	key, err := libp2ptls.PubKeyFromCertChain([]*x509.Certificate{certificate})
	if err != nil {
		return err
	}
	actual, err := peer.IDFromPublicKey(key)
	if err != nil {
		return err
	}
	if expected != "" && actual != expected {
		return sec.ErrPeerIDMismatch{Expected: expected, Actual: actual}
	}
	c.remote = actual
	c.remoteKey = key
	return nil
}

func (c *securedConn) LocalPeer() peer.ID                 { return c.local }
func (c *securedConn) RemotePeer() peer.ID                { return c.remote }
func (c *securedConn) RemotePublicKey() crypto.PubKey     { return c.remoteKey }
func (c *securedConn) ConnState() network.ConnectionState { return c.state }
