// Package keyring holds a user's keys.
//
// The keyring has the user's identity, the keys that wrap their databases' keys,
// and the ids of those databases. It is sealed under a random master key, which
// is wrapped once for every way into the account. The node stores all that and
// can open none of it.
//
// Every change to the keyring draws a new master key, so a way in that was
// removed opens no later keyring, even with the node's disk.
package keyring

import (
	"slices"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

const maxKeyring = 1 << 20

// A Keyring is a user's opened keys. Only [Session.Amend] changes one, in a copy.
// Its fields' names are part of the stored format.
type Keyring struct {
	Format record.Format
	User   string
	// Revision counts the changes, so that a device notices an old copy.
	Revision uint64
	// Lineage names the revisions before this one, the latest last. An earlier zdb drops it.
	Lineage []Mark `cbor:",omitempty"`
	// Anchors has a new secret for each time that a way in was removed or a rekey
	// begun. A thief who was shut out then cannot make up a keyring that has it.
	// It needs format 2.
	Anchors  []seal.Key `cbor:",omitempty"`
	Identity Identity
	// Former has the identities that some of the user's databases may still name
	// as their owner, while a rekey is replacing them. It needs format 2.
	Former []Identity `cbor:",omitempty"`
	Ways   []WayIn
	// Wraps seal the keys of the user's own databases. A rekey adds one, and
	// drops the others once no database needs them.
	Wraps []seal.Key
	// Databases pins each database's log, so that a node cannot serve another.
	Databases []Database
	// Contacts pins other users' fingerprints.
	Contacts []Pin

	// Rekeying is set while a rekey is unfinished.
	Rekeying bool
	// Restoring names the backup whose restore is unfinished.
	Restoring []byte
}

// A Database is one of the user's own.
type Database struct {
	Name string
	Log  record.LogID
	// Reseal is the key epoch that an unfinished rekey is bringing its blocks to, or 0.
	Reseal record.Epoch `cbor:",omitempty"`
}

// A Pin is the fingerprint that a user was first seen with, or was given for them.
type Pin struct{ User, Fingerprint string }

// New returns fresh keys for a user, with no way in and no database.
func New(user string) *Keyring {
	return &Keyring{Format: record.Format1, User: user, Identity: Identity(seal.NewKey()), Wraps: []seal.Key{seal.NewKey()}}
}

func (k *Keyring) clone() *Keyring {
	c := *k
	c.Ways, c.Wraps, c.Databases, c.Contacts = slices.Clone(k.Ways), slices.Clone(k.Wraps), slices.Clone(k.Databases), slices.Clone(k.Contacts)
	c.Lineage = slices.Clone(k.Lineage)
	c.Anchors = slices.Clone(k.Anchors)
	c.Former = slices.Clone(k.Former)
	return &c
}

// raise gives the keyring a newer format, if that is one.
func (k *Keyring) raise(format record.Format) {
	if k.Format < format {
		k.Anchors = k.anchors()
		k.Format = format
	}
}

// anchors returns those that the keyring has, or would have in format 2. The first is
// the same in every revision.
func (k *Keyring) anchors() []seal.Key {
	if len(k.Anchors) > 0 {
		return k.Anchors
	}
	return []seal.Key{k.Identity.Seed("first anchor")}
}

// shutOut notes that someone who has seen the keyring so far may no longer be trusted.
func (k *Keyring) shutOut() {
	if k.Format >= record.Format2 {
		k.Anchors = append(k.Anchors, seal.NewKey())
	}
	// That someone knows the keys of an unfinished rekey, so the next one starts afresh.
	k.Rekeying = false
}

// Log returns the log of the user's own database of that name.
func (k *Keyring) Log(name string) (record.LogID, bool) {
	for _, d := range k.Databases {
		if d.Name == name {
			return d.Log, true
		}
	}
	return record.LogID{}, false
}

var keyringPurpose = seal.Purpose{Label: "keyring"}

// Seal returns the keyring under a new master key, and that key wrapped for each way in.
func (k *Keyring) Seal() (wire.SealedKeyring, []wire.Way, error) {
	master := seal.NewKey()
	var ways []wire.Way
	for _, way := range k.Ways {
		if way.Altered() { // The node must let nobody in by it.
			way.Verifier = newSigner(seal.NewKey()).PublicKey()
			way.Voucher = nil
		}
		wrapped, err := way.wrap(master)
		if err != nil {
			return nil, nil, err
		}
		ways = append(ways, wrapped)
	}
	return master.Envelope(keyringPurpose, codec.Append(nil, k)), ways, nil
}

func decode(plaintext []byte) (*Keyring, error) {
	k := &Keyring{}
	if err := codec.Decode(plaintext, k); err != nil || !k.wellFormed() {
		return nil, fault.Corrupt.Errorf("the keyring is malformed, or has a format that needs a newer zdb")
	}
	return k, nil
}

func (k *Keyring) wellFormed() bool {
	switch k.Format {
	case record.Format1:
		return len(k.Wraps) > 0 && len(k.Anchors)+len(k.Former) == 0
	case record.Format2:
		return len(k.Wraps) > 0 && len(k.Anchors) > 0
	}
	return false
}
