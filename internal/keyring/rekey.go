package keyring

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// A Rekey is one run of the replacement of an account's keys. It has three steps: a
// new wrapping key, a new epoch for each database, and the rewriting of the blocks.
//
// Every run takes the first two steps anew, also one that resumes another. The keys
// of the earlier run may have been stolen since, and so may all that the keyring says
// about it. Only the rewriting goes on from where it was, and no later write depends on that.
type Rekey struct {
	*Session
	// Ways are those that were given the new keys.
	Ways []WayIn
	wrap seal.Key
}

// BeginRekey draws a new wrapping key, and with identity new key pairs too.
func (s *Session) BeginRekey(ctx context.Context, identity bool) (*Rekey, error) {
	r := &Rekey{Session: s, wrap: seal.NewKey()}
	err := s.amend(ctx, func(k *Keyring, req *wire.Amend) error {
		if identity {
			if err := k.replaceIdentity(req); err != nil {
				return err
			}
		}
		if !k.Rekeying {
			k.endResealing()
		}
		k.shutOut()
		k.Rekeying = true
		k.Wraps = append(k.Wraps, r.wrap)
		r.Ways = slices.DeleteFunc(slices.Clone(k.Ways), WayIn.Altered)
		return nil
	})
	return r, err
}

// MayReplaceIdentity fails for an account whose format has no room for that.
func (k *Keyring) MayReplaceIdentity() error {
	if k.Format < record.Format2 {
		return fault.Failed.Errorf("a new identity needs format 2, and the account has format %d; run `zdb upgrade` first", k.Format)
	}
	return nil
}

func (k *Keyring) replaceIdentity(req *wire.Amend) error {
	if err := k.MayReplaceIdentity(); err != nil {
		return err
	}
	old, next := k.Identity, Identity(seal.NewKey())
	req.Identity = wire.Succeed(k.User, wire.Retire(k.User, old.Signer(), old.PublicKeys()), next.Signer(), next.PublicKeys())
	k.Former = append(k.Former, old)
	k.Identity = next
	// The user may be a reader of their own shares.
	k.Contacts = slices.DeleteFunc(k.Contacts, func(p Pin) bool { return p.User == k.User })
	return nil
}

func (k *Keyring) endResealing() {
	for i := range k.Databases {
		k.Databases[i].Reseal = 0
	}
}

// overtaken reports whether another device has begun a rekey since, which then ends both.
func (r *Rekey) overtaken(k *Keyring) bool { return k.Wraps[len(k.Wraps)-1] != r.wrap }

// DropOldKeys follows a new epoch in each database, which it is given by log.
func (r *Rekey) DropOldKeys(ctx context.Context, epochs map[record.LogID]record.Epoch) error {
	return r.Amend(ctx, func(k *Keyring) error {
		if r.overtaken(k) {
			return nil
		}
		k.Wraps = []seal.Key{r.wrap}
		k.Former = nil
		for i, d := range k.Databases {
			if d.Reseal == 0 || d.Reseal > epochs[d.Log] {
				k.Databases[i].Reseal = epochs[d.Log]
			}
		}
		return nil
	})
}

// ResealSince returns the oldest epoch that the database's blocks may have when a rekey
// ends, given the one that it has just begun. That is earlier if it resumes another.
func (m *Member) ResealSince(begun record.Epoch) record.Epoch {
	for _, d := range m.Keyring().Databases {
		if d.Log == m.Log && d.Reseal != 0 {
			return d.Reseal
		}
	}
	return begun
}

// End follows the rewriting of all blocks.
func (r *Rekey) End(ctx context.Context) error {
	return r.Amend(ctx, func(k *Keyring) error {
		if !r.overtaken(k) {
			k.Rekeying = false
			k.endResealing()
		}
		return nil
	})
}
