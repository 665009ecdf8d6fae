package wire

import (
	"bytes"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// Limits on an account.
const (
	MaxWays      = 16
	MaxDatabases = 256
	MaxTags      = 256
	// MaxLocks is how many locks a database has held or awaited at one time.
	MaxLocks = 4096
	// MaxLockTerm is the longest that a lock lasts without renewal.
	MaxLockTerm = time.Minute
)

// PublicKeys are what others need to send keys to a user. The user's
// fingerprint is their hash, together with the signer.
type PublicKeys struct {
	Mail    []byte // X-Wing, for HPKE
	Sharing []byte // AFGH
}

// A Voucher ties a way in to an X.509 certificate.
type Voucher struct {
	Chain [][]byte // DER, the leaf first
	// Signature is by the leaf's key, on [VoucherMessage].
	Signature []byte
}

// VoucherMessage is what a certificate's key signs to vouch for a way in.
func VoucherMessage(verifier record.PublicKey) []byte {
	return append([]byte("zdb certificate voucher\x00"), verifier[:]...)
}

// Amend replaces the user's ways in and keyring if they are still at Revision,
// and with them makes or drops a database. All or nothing happens.
type Amend struct {
	asks[*AmendReply]
	Revision uint64
	Ways     []Way
	Keyring  SealedKeyring
	Create   record.Encoded // a new log's first record
	Drop     *record.LogID
	// Identity replaces the user's public keys. It needs format 2.
	Identity *Succession `cbor:",omitempty"`
}

// AmendReply says whether the account was still at the revision.
type AmendReply struct {
	answers
	Accepted bool
}

// Lookup asks about another user.
type Lookup struct {
	asks[*LookupReply]
	User string
	// Pinned is the fingerprint that the caller knows the user by, if any.
	Pinned string `cbor:",omitempty"`
}

// LookupReply is a claim that the client checks against a fingerprint.
type LookupReply struct {
	answers
	Signer record.PublicKey
	Keys   PublicKeys
	// Seats are the user's databases of which the caller is a writer.
	Seats []Seat
	// Retired is set if the user has given up the keys that the caller has pinned.
	Retired *Retirement `cbor:",omitempty"`
}

// A Seat is a writer's entry in a log's policy.
type Seat struct {
	Log  record.LogID
	Keys record.SealedKeys
}

// Usage asks what the user stores.
type Usage struct{ asks[*UsageReply] }

// UsageReply counts the sealed bytes of all the user's databases, with their history.
type UsageReply struct {
	answers
	Used  int64
	Quota int64 // 0 is no limit
	// Databases are the logs that the account owns. An earlier zdb does not say.
	Databases []record.LogID `cbor:",omitempty"`
}

// A Tag keeps one version of a log for good.
type Tag struct {
	ID      [16]byte
	Version record.Version
	Epoch   record.Epoch
	Name    []byte // sealed under that epoch's key, with the version
}

// ErrTooManyTags refuses a tag beyond [MaxTags].
var ErrTooManyTags = fault.Invalid.Errorf("a database is limited to %d tags with short names; remove one first", MaxTags)

// HashTags returns what a manifest has of a log's tags.
func HashTags(tags []Tag) record.TagsHash {
	if len(tags) == 0 {
		return record.TagsHash{}
	}
	sorted := slices.SortedFunc(slices.Values(tags), func(a, b Tag) int { return bytes.Compare(a.ID[:], b.ID[:]) })
	return sha256.Sum256(codec.Append([]byte("zdb tags\x00"), sorted))
}

// A TagChange adds a tag on a retained version, or removes the one with its ID.
type TagChange struct {
	Tag    Tag
	Remove bool
}

// After returns the tags as the change leaves them.
func (c *TagChange) After(tags []Tag) []Tag {
	tags = slices.DeleteFunc(slices.Clone(tags), func(t Tag) bool { return t.ID == c.Tag.ID })
	if c.Remove {
		return tags
	}
	return append(tags, c.Tag)
}

// Kept asks what history a log still has.
type Kept struct {
	asks[*KeptReply]
	Log record.LogID
}

// KeptReply says what can be read.
type KeptReply struct {
	answers
	Floor record.Version // every snapshot from here on
	First record.Version // every record from here on
	Tags  []Tag
}

// SetTag is a [TagChange] in a log of format 1. In format 2 that comes with an [Append].
type SetTag struct {
	asks[*Done]
	Log    record.LogID
	Tag    Tag
	Remove bool
}

// A Claim is one client's hold on a lock.
type Claim struct {
	Name   [sha256.Size]byte // a keyed hash
	Holder [16]byte          // random
}

// A LockStep is what a [Lock] request does.
type LockStep uint8

// The steps.
const (
	TakeLock  LockStep = iota + 1 // waits its turn, up to MaxWait
	RenewLock                     // fails once the lock has lapsed
	FreeLock
)

// Lock takes, renews or frees a lock. Locks end when the node's leader changes.
type Lock struct {
	asks[*LockReply]
	Log   record.LogID
	Claim Claim
	Step  LockStep
	For   time.Duration
}

// ErrLapsed refuses an [Append] whose claim no longer holds its lock.
var ErrLapsed = fault.Denied.Errorf("the lock has lapsed, so the commit was refused: take the lock again")

// LockReply says whether the claim holds the lock.
type LockReply struct {
	answers
	Held bool
}

func (r *Kept) logID() record.LogID   { return r.Log }
func (r *SetTag) logID() record.LogID { return r.Log }
func (r *Lock) logID() record.LogID   { return r.Log }
