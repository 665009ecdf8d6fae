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

// attested returns a record of format 2 with a manifest, each signed by a key of its own.
func attested(a *Authority, h Header, payload []byte, signer, attester Signer) *Record {
	h.Format = Format2
	h.Manifest = a.NewManifest(h, payload, Contents{Tags: TagsHash{byte(h.Version)}, Approved: []Approval{{2}, {1}}}, attester)
	return a.Sign(h, payload, signer)
}

func TestAdmitInFormatTwo(t *testing.T) {
	admit := func(a *Authority, r *Record) (*Authority, error) {
		decoded, err := Decode(r.Encoded)
		if err != nil {
			return nil, err
		}
		return a.Admit(decoded)
	}
	both, heir := policyOf(owner, writer), policyOf(stranger, writer)
	old := found(t, 0, both)
	fenced, err := admit(old, attested(old, Header{Kind: KindPolicy, Version: 2}, both.Encode(), owner, owner))
	if err != nil {
		t.Fatal(err)
	}
	a, err := admit(fenced, attested(fenced, Header{Kind: KindTag, Version: 3}, nil, owner, owner))
	if err != nil || !a.Manifest.Approves(Approval{1}) || a.Manifest.Approves(Approval{3}) {
		t.Fatal(err)
	}
	delta, policy := Header{Kind: KindDelta, Version: 4}, Header{Kind: KindPolicy, Version: 4}
	succession := attested(a, policy, heir.Encode(), owner, stranger)
	for _, r := range []*Record{a.Sign(delta, nil, writer), succession} {
		if _, err := admit(a, r); err != nil {
			t.Error(err)
		}
	}

	firstFormat := *a
	firstFormat.Format = Format1
	moved := succession.Header
	moved.History[0]++
	for name, r := range map[string]*Record{
		"format 1":                        firstFormat.Sign(delta, nil, writer),
		"an earlier manifest":             fenced.Sign(delta, nil, writer),
		"a writer's manifest":             attested(a, Header{Kind: KindTag, Version: 4}, nil, writer, writer),
		"a policy with no manifest":       a.Sign(policy, both.Encode(), owner),
		"a new owner who has not signed":  attested(a, policy, heir.Encode(), owner, owner),
		"a new owner in another history":  a.Sign(moved, heir.Encode(), owner),
		"a new owner with another policy": a.Sign(succession.Header, new(policyOf(stranger)).Encode(), owner),
		"a new owner without the old one": attested(a, policy, heir.Encode(), impostor{stranger, owner}, stranger),
	} {
		if _, err := admit(a, r); !errors.Is(err, fault.Corrupt) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := a.AdmitManifest(fenced.Manifest); !errors.Is(err, fault.Corrupt) {
		t.Errorf("going back a manifest: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	a := found(f, 0, policyOf(owner))
	chunks, hashes := Chunks([]blocks.ID{{2}, {1}})
	f.Add([]byte(chunks[0]))
	f.Add([]byte(NewLog(Header{}, policyOf(owner, writer), owner).Encoded))
	f.Add([]byte(a.Sign(Header{Kind: KindCheckpoint, Version: 9, Base: 7, Added: hashes}, []byte("sealed"), owner).Encoded))
	f.Add([]byte(attested(a, Header{Kind: KindTag, Version: 2}, nil, owner, owner).Encoded))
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
