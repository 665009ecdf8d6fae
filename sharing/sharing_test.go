package sharing

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"testing"
	"time"

	"github.com/cloudflare/circl/ecc/bls12381"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/pairing"
	"github.com/zdb/zdb/sharing/proxy"
)

var (
	share  = NewShareKey(Seed{1})
	reader = NewReaderKey(Seed{2})
	now    = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func transform(k *ShareKey, to *ReaderKey, c proxy.Capsule) *proxy.Transformed {
	grant := must(k.Grant(to.PublicKey(), time.Time{}))
	return must(grant.Transform(c, now))
}

// The vectors pin the formats: stored shares stop opening if one changes.
func TestVectors(t *testing.T) {
	key, capsule := share.encapsulate(Seed{3})
	public, secret := reader.PublicKey(), share.Secret()
	grant := must(share.Grant(public, time.Time{}))
	transformed := sha256.Sum256(transform(share, reader, capsule)[:])
	ticket := proxy.NewTicket([32]byte{4})
	value := (&proxy.GateKey{5}).Value(ticket)
	for _, v := range []struct {
		name string
		got  []byte
		want string
	}{
		{"public key", public[:], "b92421a71c53ecfbc8dee87ed62542be455caa14a0072e8c708519e9a68320fcd7406f7d9973bf000b4eefb1b196d07612bc5e4b67b01e2bbe311094b9ff1bbb37f6bedd0c6bf8f67c1e01aae8cc431dd02352aad41762f26fcb110f579bd78d"},
		{"secret", secret[:], "b0d92f5684075ba7e7dc5c21f2a2be6c5cbed0b53527550c72b6d67d81c88360"},
		{"re-encryption key", grant.Key[:], "b33c7a1cf750e845ecf7271c0f21759de809be804315137015cec69df501fb7f20192611c8b6619c74c41d8670f426ae0240d8d805fd009e2a01901a84aefbbb9fcea3f9876c78838bd429cdd19ff2dc278d9640df9788a3b3ede4b839de3fc1"},
		{"capsule", capsule[:], "88b6999989dd416aa10ed8d3a959215200a0d46fdf7941bb94a34d25946028d78c715d63f15466b7888e40512fa92fc6"},
		{"hash of the transformed capsule", transformed[:], "255cc7a8e2d53d9ab65632320b3111ab0fef83e503d48aa8512de8a42361b7ee"},
		{"key", key[:], "e979e25c3e6099c2637350683a28e0ec9383e66bafe91c00b4825344d884c176"},
		{"ticket", ticket[:], "6dcf55fa9b68ea5bb5132c7918e7753d6f2992a35f434c07559b683789681646"},
		{"gate value", value[:], "9f78ffc495abad342eb58599c383ffdbb60813486b8cfe117d07bdd4211bd98a"},
	} {
		if got := hex.EncodeToString(v.got); got != v.want {
			t.Errorf("%s = %s", v.name, got)
		}
	}
}

func TestOnlyTheGrantedReaderOpens(t *testing.T) {
	key, capsule := share.Encapsulate()
	if other, _ := share.Encapsulate(); other == key {
		t.Fatal("two capsules hold one key")
	}
	if must(share.Open(capsule)) != key {
		t.Error("the owner gets another key")
	}
	transformed := transform(share, reader, capsule)
	if must(reader.Open(capsule, transformed, share.Secret())) != key {
		t.Error("the reader gets another key")
	}
	next := NewShareKey(Seed{9})
	for name, got := range map[string]Key{
		"another reader":                must(NewReaderKey(Seed{8}).Open(capsule, transformed, share.Secret())),
		"a reader without the secret":   must(reader.Open(capsule, transformed, Secret{})),
		"a grant from another key pair": must(reader.Open(capsule, transform(next, reader, capsule), share.Secret())),
		"another key pair":              must(next.Open(capsule)),
		"the node, even with the secret": finish(must2(pairing.Gt((*[pairing.GtSize]byte)(transformed))),
			share.Secret(), capsule),
	} {
		if got == key {
			t.Errorf("%s gets the key", name)
		}
	}
}

func must2[T any](value T, ok bool) T {
	if !ok {
		panic("not an element of its group")
	}
	return value
}

func TestExpiry(t *testing.T) {
	_, capsule := share.Encapsulate()
	grant := must(share.Grant(reader.PublicKey(), now))
	if _, err := grant.Transform(capsule, now.Add(-time.Nanosecond)); err != nil {
		t.Errorf("before the expiry: %v", err)
	}
	if _, err := grant.Transform(capsule, now); !errors.Is(err, fault.Denied) {
		t.Errorf("at the expiry: %v", err)
	}
}

func TestElementsOutsideTheirGroupsAreRefused(t *testing.T) {
	_, capsule := share.Encapsulate()
	grant := must(share.Grant(reader.PublicKey(), time.Time{}))
	refused := func(what string, err error) {
		t.Helper()
		if !errors.Is(err, fault.Corrupt) {
			t.Errorf("%s: %v", what, err)
		}
	}
	for name, c := range map[string]proxy.Capsule{
		"the identity":       {0xc0},
		"a point of order 3": {0x80}, // (0, 2)
		"no point":           {0: 0x80, 47: 1},
		"uncompressed":       {},
	} {
		_, err := grant.Transform(c, now)
		refused("transforming "+name, err)
		_, err = share.Open(c)
		refused("opening "+name, err)
	}
	for name, q := range map[string]PublicKey{
		"the identity":           {0xc0},
		"a point off the group":  {0: 0x80, 95: 2},
		"a coordinate too large": {0x9f, 0xff},
	} {
		_, err := share.Grant(q, time.Time{})
		refused("granting to "+name, err)
		_, err = (&proxy.Grant{Key: proxy.Key(q)}).Transform(capsule, now)
		refused("transforming with "+name, err)
	}

	var identity bls12381.Gt
	identity.SetIdentity()
	one := proxy.Transformed(*pairing.EncodeGt(&identity))
	two, altered := one, *transform(share, reader, capsule)
	two[len(two)-1]++
	altered[100]++
	for name, z := range map[string]proxy.Transformed{
		"zero": {}, "one": one, "two": two, "an altered element": altered, "a coordinate too large": {0xff},
	} {
		_, err := reader.Open(capsule, &z, share.Secret())
		refused("opening "+name, err)
	}
}

// No bytes but the node's true answer give the reader the key.
func FuzzOpen(f *testing.F) {
	key, capsule := share.encapsulate(Seed{3})
	genuine := transform(share, reader, capsule)
	public := reader.PublicKey()
	f.Add(genuine[:])
	f.Add(capsule[:])
	f.Add(public[:])
	f.Fuzz(func(t *testing.T, data []byte) {
		var z proxy.Transformed
		copy(z[:], data)
		if got, err := reader.Open(capsule, &z, share.Secret()); (err == nil && got == key) != (z == *genuine) {
			t.Errorf("opening gives %x, %v", got, err)
		}
		if got, err := share.Open(proxy.Capsule(z[:])); err == nil && got == key && proxy.Capsule(z[:]) != capsule {
			t.Error("another capsule holds the key")
		}
		if grant, err := share.Grant(PublicKey(z[:]), time.Time{}); err == nil {
			must(grant.Transform(capsule, now))
		}
	})
}
