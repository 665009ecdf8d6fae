package record

import (
	"crypto/ed25519"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/scan"
)

// MaxWriters is the most writers that a database can have.
const MaxWriters = 256

// DefaultRetention is how long a new database keeps its history.
const DefaultRetention = 7 * 24 * time.Hour

// A PublicKey verifies Ed25519 signatures.
type PublicKey [ed25519.PublicKeySize]byte

// Verify reports whether signature is this key's on message.
func (k PublicKey) Verify(message, signature []byte) bool {
	return ed25519.Verify(k[:], message, signature)
}

// SealedKeys is a database's keys, sealed so that only one writer opens them.
type SealedKeys []byte

// A Writer is a user who may read and append to a log.
type Writer struct {
	User   string
	Signer PublicKey
	Keys   SealedKeys
}

// A Policy is the payload of a policy record. The node reads it.
type Policy struct {
	Writers   []Writer // the first is the owner
	Epoch     Epoch    // the key epoch of the records that follow
	Retention time.Duration
	// WriteOnce keeps all history for good. It is set in the first policy or never.
	WriteOnce bool
	// Oblivious keeps the trees in Ring ORAM. It too is set in the first policy or never.
	Oblivious bool
}

// WriterIndex returns signer's place among the writers, or -1.
func (p *Policy) WriterIndex(signer PublicKey) int {
	return slices.IndexFunc(p.Writers, func(w Writer) bool { return w.Signer == signer })
}

// Removes reports whether p lacks a writer that an earlier policy has, other than the owner.
func (p *Policy) Removes(earlier *Policy) bool {
	return len(earlier.Writers) > 1 && slices.ContainsFunc(earlier.Writers[1:], func(w Writer) bool { return p.WriterIndex(w.Signer) < 0 })
}

// Encode returns the policy as a record's payload:
//
//	epoch retention-ns mode count (user signer(32) keys)...
//
// The mode is 1 for write-once, 2 for oblivious, or 0.
func (p *Policy) Encode() []byte {
	dst := binary.AppendUvarint(nil, uint64(p.Epoch))
	dst = binary.AppendUvarint(dst, uint64(p.Retention))
	if dst = append(dst, 0); p.WriteOnce {
		dst[len(dst)-1] = 1
	} else if p.Oblivious {
		dst[len(dst)-1] = 2
	}
	dst = binary.AppendUvarint(dst, uint64(len(p.Writers)))
	for _, w := range p.Writers {
		dst = scan.AppendField(append(scan.AppendField(dst, []byte(w.User)), w.Signer[:]...), w.Keys)
	}
	return dst
}

// DecodePolicy reads what [Policy.Encode] wrote.
func DecodePolicy(payload []byte) (Policy, error) {
	s := scan.New(payload)
	p := Policy{Epoch: Epoch(s.Uint(math.MaxUint32)), Retention: time.Duration(s.Uint(math.MaxInt64))}
	mode := s.Uint(2)
	p.WriteOnce, p.Oblivious = mode == 1, mode == 2
	p.Writers = make([]Writer, s.Uint(MaxWriters))
	for i := range p.Writers {
		p.Writers[i].User = string(s.Field())
		s.Fill(p.Writers[i].Signer[:])
		p.Writers[i].Keys = s.Field()
	}
	if !s.Done() || len(p.Writers) == 0 {
		return Policy{}, fault.Corrupt.Errorf("a policy record is malformed")
	}
	return p, nil
}
