package record

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"testing"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

type user byte

func (u user) key() ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(u)}, 32))
}
func (u user) PublicKey() PublicKey       { return PublicKey(u.key().Public().(ed25519.PublicKey)) }
func (u user) Sign(message []byte) []byte { return ed25519.Sign(u.key(), message) }

// impostor signs with its own key in another's seat.
type impostor struct {
	user
	as user
}

func (i impostor) PublicKey() PublicKey { return i.as.PublicKey() }

const owner, writer, stranger user = 1, 2, 3

func policyOf(users ...user) (p Policy) {
	for _, u := range users {
		p.Writers = append(p.Writers, Writer{User: string('a' + rune(u)), Signer: u.PublicKey(), Keys: SealedKeys{byte(u)}})
	}
	return p
}

func found(t testing.TB, at int64, p Policy) *Authority {
	a, err := Genesis(NewLog(Header{Time: time.Unix(at, 0)}, p, owner))
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestAdmit(t *testing.T) {
	once := policyOf(owner, writer)
	once.WriteOnce, once.Epoch = true, 1
	a := found(t, 0, once)
	delta := Header{Kind: KindDelta, Version: 3}
	amend := func(signer Signer, change func(*Policy)) *Record {
		p := once
		change(&p)
		return a.Sign(Header{Kind: KindPolicy, Version: 2}, p.Encode(), signer)
	}
	later, err := a.Admit(amend(owner, func(p *Policy) { p.Retention = time.Hour }))
	if err != nil {
		t.Fatal(err)
	}
	if _, err := a.Admit(a.Sign(delta, nil, writer)); err != nil {
		t.Fatal(err)
	}
	for name, r := range map[string]*Record{
		"a stranger":           a.Sign(delta, nil, impostor{stranger, writer}),
		"another log":          found(t, 1, once).Sign(delta, nil, writer),
		"another policy":       later.Sign(delta, nil, writer),
		"a writer's policy":    amend(writer, func(*Policy) {}),
		"unsetting write-once": amend(owner, func(p *Policy) { p.WriteOnce = false }),
		"an earlier epoch":     amend(owner, func(p *Policy) { p.Epoch = 0 }),
		"a new owner":          amend(owner, func(p *Policy) { p.Writers = policyOf(writer, owner).Writers }),
	} {
		if _, err := a.Admit(r); !errors.Is(err, fault.Corrupt) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	a := found(f, 0, policyOf(owner))
	chunks, hashes := Chunks([]blocks.ID{{2}, {1}})
	f.Add([]byte(chunks[0]))
	f.Add([]byte(NewLog(Header{}, policyOf(owner, writer), owner).Encoded))
	f.Add([]byte(a.Sign(Header{Kind: KindCheckpoint, Version: 9, Base: 7, Added: hashes}, []byte("sealed"), owner).Encoded))
	f.Fuzz(func(t *testing.T, data []byte) {
		if ids, err := Chunk(data).IDs(); err == nil && len(ids)*idSize != len(data) {
			t.Error("a list has bytes to spare")
		}
		r, err := Decode(data)
		if err != nil {
			return
		}
		if !bytes.HasPrefix(data, r.encode(nil)) {
			t.Error("a header has two encodings")
		}
		if p, err := DecodePolicy(r.Payload); err == nil && !bytes.Equal(p.Encode(), r.Payload) {
			t.Error("a policy has two encodings")
		}
		_, _ = a.Admit(r)
	})
}
