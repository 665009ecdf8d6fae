package swarm

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"reflect"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

func sample(t testing.TB) Token {
	id, err := peer.Decode("12D3KooWHSe8qSUbRCsu3Wm9ak3mUEzvy58PkMfxwthVNUKpXZaN")
	if err != nil {
		t.Fatal(err)
	}
	member := wire.Member{ID: id, Role: wire.RolePinning, Standing: wire.Active, Addrs: []string{"/ip4/127.0.0.1/tcp/4737"}}
	return Token{Description{Key: Key{1}, Leader: id, Roster: wire.Roster{Members: []wire.Member{member}}}, []byte("secret")}
}

func TestTokensSurviveWrappingButNoOtherSlip(t *testing.T) {
	want := sample(t)
	text := want.Encode()
	if got, err := ParseToken(" " + text[:80] + "\r\n" + text[80:] + "\n"); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for i := range len(text) - 1 {
		for _, slip := range []string{text[:i], text[:i] + text[i+1:]} {
			if _, err := ParseToken(slip); !errors.Is(err, fault.Invalid) {
				t.Fatalf("a slip at %d gave %v", i, err)
			}
		}
	}
}

func TestKeyFile(t *testing.T) {
	want := NewKey()
	if got, err := ParseKey(append([]byte("\ufeff"), want.File()...)); err != nil || got != want {
		t.Errorf("got %x, %v", got, err)
	}
	if _, err := ParseKey(want.File()[:50]); !errors.Is(err, fault.Invalid) {
		t.Errorf("a cut key gave %v", err)
	}
}

func FuzzDescription(f *testing.F) {
	encoded := sample(f).Swarm.Encode()
	f.Add(encoded[:len(encoded)-crc32.Size])
	f.Fuzz(func(t *testing.T, body []byte) {
		d, err := DecodeDescription(binary.BigEndian.AppendUint32(body[:len(body):len(body)], crc32.ChecksumIEEE(body)))
		if err != nil {
			return
		}
		d.Roster.Placement().Holders(0)
		if _, err := ParseToken(Token{Swarm: d}.Encode()); err != nil {
			t.Errorf("what was read cannot be read again: %v", err)
		}
	})
}

func FuzzToken(f *testing.F) {
	encoded := seal(sample(f))
	f.Add(sample(f).Encode(), encoded[:len(encoded)-crc32.Size])
	f.Fuzz(func(t *testing.T, text string, body []byte) {
		summed := binary.BigEndian.AppendUint32(body[:len(body):len(body)], crc32.ChecksumIEEE(body))
		for _, text := range []string{text, tokenPrefix + base64.RawURLEncoding.EncodeToString(summed)} {
			token, err := ParseToken(text)
			if err == nil {
				if again, err := ParseToken(token.Encode()); err != nil || again.Encode() != token.Encode() {
					t.Errorf("what was read cannot be read again: %v", err)
				}
			} else if !errors.Is(err, fault.Invalid) {
				t.Error(err)
			}
		}
	})
}

func FuzzKeyFile(f *testing.F) {
	f.Add(Key{1}.File())
	f.Add([]byte("/key/swarm/psk/1.0.0/\r\n/base64/\r\n" + base64.StdEncoding.EncodeToString(make([]byte, 32))))
	f.Add(append([]byte("/key/swarm/psk/1.0.0/\n/bin/\n"), make([]byte, 32)...))
	f.Fuzz(func(t *testing.T, file []byte) {
		if _, err := ParseKey(file); err != nil && !errors.Is(err, fault.Invalid) {
			t.Error(err)
		}
	})
}

func FuzzAddr(f *testing.F) {
	f.Add("/ip4/127.0.0.1/tcp/4737")
	f.Add("/dns/db.example/tcp/4737")
	f.Fuzz(func(t *testing.T, text string) {
		if addr, err := ParseAddr(text); err == nil {
			if again, err := ParseAddr(addr.String()); err != nil || !again.Equal(addr) {
				t.Errorf("%q was written as %q: %v", text, addr, err)
			}
		}
	})
}
