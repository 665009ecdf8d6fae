package relay

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"testing"
	"time"
)

// A busy machine only adds time, so the test asks for no upper bound.
func TestALinkChargesHandshakeDelayAndRate(t *testing.T) {
	server, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	reply := make([]byte, 100_000)
	rand.Read(reply)
	go func() {
		if conn, err := server.Accept(); err == nil {
			_, _ = conn.Read(make([]byte, 1))
			_, _ = conn.Write(reply)
			_ = conn.Close()
		}
	}()
	r, err := Start(server.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close() })
	r.Set(Link{RoundTrip: 50 * time.Millisecond, Rate: 1e6})

	start := time.Now()
	conn, err := net.Dial("tcp4", r.listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	if _, err := conn.Write([]byte{1}); err != nil {
		t.Fatal(err)
	}
	got, err := io.ReadAll(conn)
	if err != nil || !bytes.Equal(got, reply) {
		t.Fatalf("got %d bytes of %d: %v", len(got), len(reply), err)
	}
	if took := time.Since(start); took < 200*time.Millisecond {
		t.Errorf("two round trips and 100 kB took only %v", took)
	}
	if want := int64(len(reply) + 1); r.Bytes() != want {
		t.Errorf("counted %d bytes of %d", r.Bytes(), want)
	}
}
