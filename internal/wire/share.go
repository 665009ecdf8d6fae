package wire

import (
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/sharing/proxy"
)

// Limits on the shares of one database. They keep a commit that reaches every
// share within one request.
const (
	MaxShares     = 128
	MaxLiveShares = 32
	MaxGrants     = 512
	// MaxPasses is the most gate values that one request asks for.
	MaxPasses = 16384
)

// CheckShareLimits fails if a database would have too many shares or readers.
func CheckShareLimits(shares, live, grants int) error {
	if shares > MaxShares || live > MaxLiveShares || grants > MaxGrants {
		return fault.Invalid.Errorf("a database is limited to %d different shares, %d of them live, with %d readers in all; revoke some first",
			MaxShares, MaxLiveShares, MaxGrants)
	}
	return nil
}

// ErrNoGrant is all that a node tells a user about a share that they cannot read.
var ErrNoGrant = fault.Denied.Errorf("this share was revoked, has expired or is not for this user; list yours with `zdb share ls`, or ask its owner")

// Terms are what the owner of a share signs to let one user read it.
type Terms struct {
	Share  record.LogID
	Reader string
	Signer record.PublicKey // the reader's
	Keys   PublicKeys
	// From is the first version of the share that the reader may see.
	From    record.Version
	Expires time.Time // zero for never

	Signature []byte
}

// Message returns what the owner signs.
func (t Terms) Message() []byte {
	t.Signature = nil
	return codec.Append([]byte("zdb grant terms\x00"), t)
}

// Approval returns what a manifest has of the terms.
func (t *Terms) Approval() record.Approval { return record.Approve(t.Message(), t.Signature) }

// Expired reports whether the terms have run out at now.
func (t *Terms) Expired(now time.Time) bool { return (&proxy.Grant{Expires: t.Expires}).Expired(now) }

// A GrantID is what users call a share by. It is a hash of the share's log,
// which names the owner's key, so a node cannot pass another share off under it.
type GrantID [15]byte

// ID returns the name of the grant.
func (t *Terms) ID() GrantID {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(slices.Concat([]byte("zdb grant id\x00"), t.Share[:], t.Signer[:]), uint64(t.From)))
	return GrantID(sum[:])
}

func (id GrantID) String() string { return strings.ToLower(base32.StdEncoding.EncodeToString(id[:])) }

// ParseGrantID reads what [GrantID.String] wrote.
func ParseGrantID(text string) (GrantID, error) {
	raw, err := base32.StdEncoding.DecodeString(strings.ToUpper(text))
	if err != nil || len(raw) != len(GrantID{}) {
		return GrantID{}, fault.Invalid.Errorf("%.64q is not the id of a share; list them with `zdb share ls`", text)
	}
	return GrantID(raw), nil
}

// A Letter is a share's secret and label, as mail to one reader.
type Letter []byte

// A Grant gives one reader the records under a share's new key pair.
type Grant struct {
	Signer record.PublicKey
	// Terms is nil if they stay as they are. Only the owner sets them.
	Terms  *Terms
	Key    proxy.Key
	Letter Letter
}

// A ShareChange is what an [Append] does to one of the database's shares.
type ShareChange struct {
	Log record.LogID
	// Genesis makes the share. Only the owner may.
	Genesis  record.Encoded
	Snapshot bool // of a new share: no record will follow this one
	// Record is the share's next. It lists no blocks: those of its slices are
	// in the lists of the database's record. With none, the share ends.
	Record record.Encoded
	// Grants is set if Record starts a new key pair. Readers who are not listed are out.
	Grants []Grant
}

// CapsuleOf returns the capsule that a sealed record of a share starts with.
func CapsuleOf(r *record.Record) (capsule proxy.Capsule, rest []byte, ok bool) {
	if r.Kind == record.KindPolicy || len(r.Payload) < len(capsule) {
		return capsule, nil, false
	}
	return proxy.Capsule(r.Payload), r.Payload[len(capsule):], true
}

// An Opening gives a reader the key of one record. That record holds the key of
// the one before it, and so on, so a reply has one for each key pair in it.
type Opening struct {
	Version     record.Version
	Transformed *proxy.Transformed
	// Since is the first version under the key pair.
	Since record.Version
	// Letter is left out if the reader has a snapshot from Since or later.
	Letter Letter
}

// Grants asks who may read a database's shares.
type Grants struct {
	asks[*GrantsReply]
	Log record.LogID
}

// GrantsReply has the grants as of Head, expired ones included, in the order of
// their shares and then of their readers' signers.
type GrantsReply struct {
	answers
	Head   record.Version
	Grants []Granted
	Shares []ShareHead
}

// A ShareHead is what the next record of a share must follow.
type ShareHead struct {
	Log    record.LogID
	Root   history.Hash
	Policy history.Hash   // of the policy record in force
	Trees  record.Version // the last record with trees
}

// Granted is a grant as the node keeps it.
type Granted struct {
	Terms    Terms
	LastRead time.Time // zero for never
}

// Received asks what is shared with the user.
type Received struct {
	asks[*ReceivedReply]
	// Only, if set, fails with [ErrNoGrant] unless there is this grant.
	Only *GrantID
	// Seats also asks in whose databases the user is a writer.
	Seats bool `cbor:",omitempty"`
}

// ReceivedReply has the user's grants that are in force.
type ReceivedReply struct {
	answers
	Offers []Offer
	Owners []string `cbor:",omitempty"` // of the databases in which the user is a writer, if asked for
}

// An Offer is a grant as its reader sees it.
type Offer struct {
	Terms     Terms
	Owner     string
	OwnerKeys LookupReply
	Snapshot  bool
	Since     record.Version
	Letter    Letter // the latest
	// Manifest is the share's. It approves terms that the owner signed with an earlier key.
	Manifest []byte `cbor:",omitempty"`
}

// Gate asks for the gate values of blocks that a share links.
type Gate struct {
	asks[*GateReply]
	Log    record.LogID
	Passes []Pass
}

// A Pass names one gate value.
type Pass struct {
	_      struct{} `cbor:",toarray"`
	Epoch  record.Epoch
	Ticket proxy.Ticket
}

// GateReply has a value for each pass.
type GateReply struct {
	answers
	Values []proxy.GateValue
}

func (r *Grants) logID() record.LogID { return r.Log }
func (r *Gate) logID() record.LogID   { return r.Log }

// Granted reports whether the owner, with the keys that the offer names, stands by its terms.
func (o *Offer) Granted() bool {
	if o.OwnerKeys.Signer.Verify(o.Terms.Message(), o.Terms.Signature) {
		return true
	}
	manifest, _ := record.DecodeManifest(o.Manifest)
	return manifest.SignedBy(o.Terms.Share, o.OwnerKeys.Signer) && manifest.Approves(o.Terms.Approval())
}
