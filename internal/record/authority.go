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
	Format  Format
	// Manifest is nil in format 1, and in format 2 until the first one.
	Manifest *Manifest

	hash        history.Hash      // of the policy record
	payloadHash [sha256.Size]byte // of the policy record
	earlier     *Authority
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
	return &Authority{
		Log: log, Version: policyRecord.Version, Policy: policy, Since: policyRecord.Time, Format: policyRecord.Format,
		Manifest: policyRecord.Manifest, hash: policyRecord.Hash(), payloadHash: policyRecord.payloadHash,
	}, nil
}

// Owner returns the key of the log's owner.
func (a *Authority) Owner() PublicKey { return a.Policy.Writers[0].Signer }

// Latest returns the version of the last record that changed the policy or the manifest.
func (a *Authority) Latest() Version {
	if a.Manifest == nil {
		return a.Version
	}
	return a.Manifest.Version
}

// With returns the authority with a manifest that was verified before.
func (a *Authority) With(m *Manifest) *Authority {
	next := *a
	next.Manifest = m
	return &next
}

// AdmitManifest verifies that the owner signed m under this policy, and returns the authority with it.
func (a *Authority) AdmitManifest(m *Manifest) (*Authority, error) {
	if a.Format < Format2 || m.Version < a.Latest() || m.policy != a.payloadHash || !m.SignedBy(a.Log, a.Owner()) {
		return nil, fault.Corrupt.Errorf("the list of tags and grants at version %d is not the owner's", m.Version)
	}
	return a.With(m), nil
}

// Sign makes a record under this authority. It sets the header's writer and
// epoch. The signer must be one of the policy's writers.
func (a *Authority) Sign(h Header, payload []byte, signer Signer) *Record {
	h.Writer, h.Epoch = a.Policy.WriterIndex(signer.PublicKey()), a.Policy.Epoch
	h.Format = max(h.Format, a.Format, Format1)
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
	if r.Kind == KindPolicy || r.Manifest != nil {
		writers = writers[:1]
	}
	if r.Format < a.Format || (r.Format > a.Format && r.Kind != KindPolicy) {
		return nil, fault.Corrupt.Errorf("record %d has format %d, but its database has format %d: its writer may need a newer zdb", r.Version, r.Format, a.Format)
	}
	if r.Version <= a.Latest() || r.Epoch != a.Policy.Epoch || r.Writer >= len(writers) ||
		!writers[r.Writer].Signer.Verify(a.message(r), r.signature()) {
		return nil, fault.Corrupt.Errorf("record %d is not signed by anyone who may write it", r.Version)
	}
	if r.Kind == KindStore && !a.Policy.Oblivious {
		return nil, fault.Corrupt.Errorf("record %d is of a kind that only an oblivious database has", r.Version)
	}
	next := a
	if r.Kind == KindPolicy {
		var err error
		if next, err = a.admitPolicy(r); err != nil {
			return nil, err
		}
	}
	if r.Manifest == nil {
		return next, nil
	}
	if r.Manifest.Version != r.Version || r.Manifest.history != r.History {
		return nil, fault.Corrupt.Errorf("record %d has the list of tags and grants of another", r.Version)
	}
	return next.AdmitManifest(r.Manifest)
}

// admitPolicy lets a policy of format 2 name a new key for the owner. The old key
// signs the record and the new one its manifest, which names the policy and the
// history. So a thief of the old key cannot lead the new one into a history of theirs.
func (a *Authority) admitPolicy(r *Record) (*Authority, error) {
	next, err := Resume(a.Log, r)
	if err != nil {
		return nil, err
	}
	if p := next.Policy; p.Epoch < a.Policy.Epoch || p.WriteOnce != a.Policy.WriteOnce || p.Oblivious != a.Policy.Oblivious ||
		(next.Owner() != a.Owner() && r.Manifest == nil) {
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
		if a.Policy.Removes(&a.earlier.Policy) {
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

// message is what a record's writer signs. A policy record's leaves the manifest
// out, since a new client checks each policy and is sent only the last manifest.
func (a *Authority) message(r *Record) []byte {
	var manifest []byte
	if r.Format >= Format2 && r.Kind != KindPolicy {
		sum := sha256.Sum256(a.Manifest.Encoded())
		manifest = sum[:]
	}
	return slices.Concat([]byte("zdb record signature\x00"), a.Log[:], a.hash[:], r.payloadHash[:], r.Encoded[:r.headerSize], manifest)
}
