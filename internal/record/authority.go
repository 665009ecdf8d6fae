package record

import (
	"crypto/ed25519"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
)

// A Signer signs records for one user.
type Signer interface {
	PublicKey() PublicKey
	Sign(message []byte) []byte
}

// An Authority is a log's policy in force: it decides which records may come
// next. Authorities are immutable.
type Authority struct {
	Log     LogID
	Version Version // of the policy record
	Policy  Policy
	Since   time.Time // by the owner's clock

	hash    history.Hash // of the policy record
	earlier *Authority
}

// NewLog returns the first record of a new log. Its signer is the policy's owner.
func NewLog(h Header, policy Policy, owner Signer) *Record {
	h.Kind, h.Version, h.Epoch = KindPolicy, 1, policy.Epoch
	return (&Authority{Policy: policy}).Sign(h, policy.Encode(), owner)
}

// Genesis verifies the first record of a log and returns its authority. The
// caller compares Log with the id that it expects.
func Genesis(first *Record) (*Authority, error) {
	if first.Kind != KindPolicy || first.Version != 1 || first.History != (history.Hash{}) {
		return nil, fault.Corrupt.Errorf("a log does not start with a policy record")
	}
	policy, err := DecodePolicy(first.Payload)
	if err != nil {
		return nil, err
	}
	a, err := (&Authority{Policy: policy}).Admit(first)
	if err != nil {
		return nil, err
	}
	a.Log = sha256.Sum256(append([]byte("zdb log id\x00"), a.hash[:]...))
	return a, nil
}

// Resume returns the authority of a policy record that was verified before.
func Resume(log LogID, policyRecord *Record) (*Authority, error) {
	policy, err := DecodePolicy(policyRecord.Payload)
	if err != nil {
		return nil, err
	}
	return &Authority{Log: log, Version: policyRecord.Version, Policy: policy, Since: policyRecord.Time, hash: policyRecord.Hash()}, nil
}

// Sign makes a record under this authority. It sets the header's writer and
// epoch. The signer must be one of the policy's writers.
func (a *Authority) Sign(h Header, payload []byte, signer Signer) *Record {
	h.Writer, h.Epoch = a.Policy.WriterIndex(signer.PublicKey()), a.Policy.Epoch
	r := &Record{Header: h, payloadHash: sha256.Sum256(payload)}
	r.Encoded = h.encode(make([]byte, 0, 128+len(payload)))
	r.headerSize = len(r.Encoded)
	r.Encoded = append(append(r.Encoded, signer.Sign(a.message(r))...), payload...)
	r.Payload = r.Encoded[r.headerSize+ed25519.SignatureSize:]
	return r
}

// Admit verifies that a writer signed r under this authority, and returns the
// authority in force after it. Where r lies in the history is the caller's to check.
func (a *Authority) Admit(r *Record) (*Authority, error) {
	writers := a.Policy.Writers
	if r.Kind == KindPolicy {
		writers = writers[:1]
	}
	if r.Version <= a.Version || r.Epoch != a.Policy.Epoch || r.Writer >= len(writers) ||
		!writers[r.Writer].Signer.Verify(a.message(r), r.signature()) {
		return nil, fault.Corrupt.Errorf("record %d is not signed by anyone who may write it", r.Version)
	}
	if r.Kind == KindStore && !a.Policy.Oblivious {
		return nil, fault.Corrupt.Errorf("record %d is of a kind that only an oblivious database has", r.Version)
	}
	if r.Kind != KindPolicy {
		return a, nil
	}
	next, err := Resume(a.Log, r)
	if err != nil {
		return nil, err
	}
	if p := next.Policy; p.Epoch < a.Policy.Epoch || p.WriteOnce != a.Policy.WriteOnce || p.Oblivious != a.Policy.Oblivious ||
		p.Writers[0].Signer != writers[0].Signer {
		return nil, fault.Corrupt.Errorf("policy record %d changes the owner or the mode, or goes back a key epoch", r.Version)
	}
	next.earlier = a
	return next, nil
}

// WriterOf returns the user who signed an earlier record, if the policy that it
// was signed under came through Admit.
func (a *Authority) WriterOf(r *Record) string {
	if r.Version == 1 {
		return a.Policy.Writers[0].User // The owner signs it, and never changes.
	}
	for a != nil && a.Version >= r.Version {
		a = a.earlier
	}
	if a == nil || r.Writer >= len(a.Policy.Writers) {
		return ""
	}
	return a.Policy.Writers[r.Writer].User
}

// RemovedSince reports whether a policy after a version, among those that came
// through Admit, has taken a writer out.
func (a *Authority) RemovedSince(v Version) bool {
	for ; a.Version > v && a.earlier != nil; a = a.earlier {
		if slices.ContainsFunc(a.earlier.Policy.Writers, func(w Writer) bool { return a.Policy.WriterIndex(w.Signer) < 0 }) {
			return true
		}
	}
	return false
}

// MayPrune reports whether any policy that came through Admit let the node drop
// the history before a record, which was made at some time. A policy's retention
// counts until the next policy, or for the last one until now.
func (a *Authority) MayPrune(before Version, made, now time.Time) bool {
	for until := now; a != nil && !a.Policy.WriteOnce; a = a.earlier {
		if a.Policy.Retention == 0 || until.Sub(made) >= a.Policy.Retention {
			return true
		}
		if a.Version <= before {
			break
		}
		until = a.Since
	}
	return false
}

// Hash returns the hash of the policy record.
func (a *Authority) Hash() history.Hash { return a.hash }

func (a *Authority) message(r *Record) []byte {
	return slices.Concat([]byte("zdb record signature\x00"), a.Log[:], a.hash[:], r.payloadHash[:], r.Encoded[:r.headerSize])
}
