package record

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/scan"
)

// maxApprovals is more than the shares and grants that a database can have.
const maxApprovals = 1024

// An Approval is the hash of something that the owner has signed.
type Approval [16]byte

// Approve returns the approval of a signed message.
func Approve(message, signature []byte) Approval {
	sum := sha256.Sum256(slices.Concat([]byte("zdb approval\x00"), scan.AppendField(nil, message), signature))
	return Approval(sum[:])
}

func (a Approval) compare(b Approval) int { return bytes.Compare(a[:], b[:]) }

// A TagsHash is the hash of a log's tags, or zero if it has none.
type TagsHash [sha256.Size]byte

// Contents is what a manifest says.
type Contents struct {
	Tags TagsHash
	// Approved has the charters of the shares and the terms of the grants that stand.
	Approved []Approval
}

// A Manifest is the owner's word on which tags and grants a log has.
//
// The owner's signature on a tag or a grant shows that it was made, but not that it
// still stands, so a node could bring back one that was removed. A manifest lists all
// that stand. Every later record's signature covers it, as it covers the policy, and a
// device remembers the version of the latest. So an earlier one cannot pass for it.
//
// It is not part of the policy because policies are large, and are kept for good.
// Manifests are immutable, and a nil one lists nothing.
type Manifest struct {
	Version Version // of the record that carries it

	history  history.Hash      // that record's
	policy   [sha256.Size]byte // the hash of the payload of the policy in force after that record
	contents Contents
	// encoded is: version history(32) policy(32) tags(32) count approval(16)... signature(64)
	encoded []byte
}

// NewManifest returns the manifest for a coming record, signed by whoever owns the log after it.
func (a *Authority) NewManifest(h Header, payload []byte, contents Contents, owner Signer) *Manifest {
	m := &Manifest{Version: h.Version, history: h.History, policy: a.payloadHash, contents: contents}
	if h.Kind == KindPolicy {
		m.policy = sha256.Sum256(payload)
	}
	m.contents.Approved = slices.Compact(slices.SortedFunc(slices.Values(contents.Approved), Approval.compare))
	body := slices.Concat(binary.AppendUvarint(nil, uint64(m.Version)), m.history[:], m.policy[:], contents.Tags[:])
	body = binary.AppendUvarint(body, uint64(len(m.contents.Approved)))
	for _, approval := range m.contents.Approved {
		body = append(body, approval[:]...)
	}
	m.encoded = slices.Concat(body, owner.Sign(manifestMessage(a.Log, body)))
	return m
}

func manifestMessage(log LogID, body []byte) []byte {
	return slices.Concat([]byte("zdb manifest\x00"), log[:], body)
}

// DecodeManifest parses a manifest without verifying it. No bytes give nil.
func DecodeManifest(encoded []byte) (*Manifest, error) {
	if len(encoded) == 0 {
		return nil, nil
	}
	s := scan.New(encoded)
	m := &Manifest{Version: scanVersion(s), encoded: bytes.Clone(encoded)} // It outlives its record.
	s.Fill(m.history[:])
	s.Fill(m.policy[:])
	s.Fill(m.contents.Tags[:])
	m.contents.Approved = make([]Approval, s.Uint(maxApprovals))
	for i := range m.contents.Approved {
		s.Fill(m.contents.Approved[i][:])
	}
	s.Bytes(ed25519.SignatureSize)
	if !s.Done() || !slices.IsSortedFunc(m.contents.Approved, Approval.compare) {
		return nil, fault.Corrupt.Errorf("a manifest is malformed")
	}
	return m, nil
}

// Encoded returns the manifest as it is sent and stored.
func (m *Manifest) Encoded() []byte {
	if m == nil {
		return nil
	}
	return m.encoded
}

// Contents returns what the manifest says. The caller must not change it.
func (m *Manifest) Contents() Contents {
	if m == nil {
		return Contents{}
	}
	return m.contents
}

// Approves reports whether a charter or a grant stands.
func (m *Manifest) Approves(approval Approval) bool {
	_, found := slices.BinarySearchFunc(m.Contents().Approved, approval, Approval.compare)
	return found
}

// SignedBy reports whether a key has signed the manifest for a log.
func (m *Manifest) SignedBy(log LogID, key PublicKey) bool {
	if m == nil {
		return false
	}
	end := len(m.encoded) - ed25519.SignatureSize
	return key.Verify(manifestMessage(log, m.encoded[:end]), m.encoded[end:])
}
