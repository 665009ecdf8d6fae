package swarm

import (
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

var onlyYamux = []upgrader.StreamMuxer{{ID: yamux.ID}}

// An end is one side of a handshake.
type end struct {
	sec.SecureTransport
	id peer.ID
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func seededKey(seed byte) crypto.PrivKey {
	private := ed25519.NewKeyFromSeed(append(make([]byte, ed25519.SeedSize-1), seed))
	return must(crypto.UnmarshalEd25519PrivateKey(private))
}

func ourEnd(seed byte) end {
	transport := must(newUndatedTLS(seededKey(seed), onlyYamux))
	return end{transport, transport.local}
}

func stockEnd(seed byte) end {
	key := seededKey(seed)
	return end{must(libp2ptls.New(libp2ptls.ID, key, onlyYamux)), must(peer.IDFromPrivateKey(key))}
}

// endWith shows a certificate that is made from a template.
func endWith(seed byte, template *x509.Certificate) end {
	transport := must(newUndatedTLS(seededKey(seed), onlyYamux))
	transport.identity = must(libp2ptls.NewIdentity(seededKey(seed), libp2ptls.WithCertTemplate(template)))
	return end{transport, transport.local}
}

type outcome struct {
	conn sec.SecureConn
	err  error
}

func shakeHands(t *testing.T, caller, listener end, expected peer.ID) (out, in outcome) {
	near, far := net.Pipe()
	// A pipe has no buffer, so a refusal may wait for a side that is still writing.
	deadline := time.Now().Add(time.Second)
	if err := errors.Join(near.SetDeadline(deadline), far.SetDeadline(deadline)); err != nil {
		t.Fatal(err)
	}
	accepted := make(chan outcome)
	go func() {
		conn, err := listener.SecureInbound(t.Context(), far, "")
		accepted <- outcome{conn, err}
	}()
	out.conn, out.err = caller.SecureOutbound(t.Context(), near, expected)
	return out, <-accepted
}

func connects(t *testing.T, caller, listener end) {
	t.Helper()
	out, in := shakeHands(t, caller, listener, listener.id)
	if err := errors.Join(out.err, in.err); err != nil {
		t.Fatal(err)
	}
	for conn, other := range map[sec.SecureConn]peer.ID{out.conn: listener.id, in.conn: caller.id} {
		if conn.RemotePeer() != other || !other.MatchesPublicKey(conn.RemotePublicKey()) {
			t.Errorf("the peer is %s, want %s", conn.RemotePeer(), other)
		}
		if state := conn.ConnState(); state.StreamMultiplexer != yamux.ID || !state.UsedEarlyMuxerNegotiation {
			t.Errorf("the handshake did not choose the muxer: %+v", state)
		}
	}
	go func() { _, _ = io.WriteString(out.conn, "hello") }()
	heard := make([]byte, len("hello"))
	if _, err := io.ReadFull(in.conn, heard); err != nil || string(heard) != "hello" {
		t.Errorf("read %q, %v", heard, err)
	}
}

func TestTLSConnectsWithItselfAndTheStockTransport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		connects(t, ourEnd(1), ourEnd(2))
		connects(t, ourEnd(1), stockEnd(2))
		connects(t, stockEnd(1), ourEnd(2))
	})
}

func TestClosingWaitsForNoReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := ourEnd(2)
		out, in := shakeHands(t, ourEnd(1), listener, listener.id)
		start := time.Now()
		if err := errors.Join(out.err, in.err, out.conn.Close()); err != nil || time.Since(start) > 0 {
			t.Errorf("closing took %v: %v", time.Since(start), err)
		}
	})
}

func TestTLSIgnoresThePeersDates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, off := range []time.Duration{2 * time.Hour, -2 * time.Hour, 20 * 365 * 24 * time.Hour} {
			made := time.Now().Add(off)
			dated := endWith(2, &x509.Certificate{NotBefore: made, NotAfter: made.Add(time.Hour)})
			connects(t, ourEnd(1), dated)
			connects(t, dated, ourEnd(1))
		}
	})
}

func TestTheStockTransportTakesACertificateFromAClockYearsAhead(t *testing.T) {
	ahead := ourEnd(1) // Simulated time starts in 2000.
	synctest.Test(t, func(t *testing.T) {
		connects(t, ahead, stockEnd(2))
		connects(t, stockEnd(2), ahead)
	})
}

func TestTLSRefusesAnotherPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wanted := ourEnd(3).id
		for _, listener := range []end{ourEnd(2), stockEnd(2)} {
			out, _ := shakeHands(t, ourEnd(1), listener, wanted)
			var mismatch sec.ErrPeerIDMismatch
			if !errors.As(out.err, &mismatch) || mismatch.Expected != wanted || mismatch.Actual != listener.id {
				t.Errorf("got %v, want a mismatch of peer ids", out.err)
			}
		}
	})
}

// wrongSigner claims one identity, and signs with the key of another.
type wrongSigner struct {
	crypto.PrivKey
	claimed crypto.PubKey
}

func (s wrongSigner) GetPublic() crypto.PubKey { return s.claimed }

func TestTLSRefusesABadSignature(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := must(newUndatedTLS(wrongSigner{seededKey(2), seededKey(3).GetPublic()}, onlyYamux))
		impostor := end{transport, transport.local}
		out, _ := shakeHands(t, ourEnd(1), impostor, impostor.id)
		_, in := shakeHands(t, impostor, ourEnd(1), "")
		for _, err := range []error{out.err, in.err} {
			if err == nil || !strings.Contains(err.Error(), "signature") {
				t.Errorf("got %v, want a bad signature", err)
			}
		}
	})
}
