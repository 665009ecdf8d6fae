package keyring

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// A Contact is another user, whose keys match a pinned fingerprint.
type Contact struct {
	Pin
	Signer record.PublicKey
	Keys   wire.PublicKeys
	// FirstUse says that the fingerprint was pinned just now, on the node's word alone.
	FirstUse bool

	seats []wire.Seat
}

// Mail seals plaintext for the contact.
func (c *Contact) Mail(p seal.Purpose, plaintext []byte) ([]byte, error) {
	return mail(c.Keys.Mail, p, plaintext)
}

// Contact looks a user up. Their keys must match the given fingerprint, or with
// none the one that is pinned. Either way the keyring pins them from now on.
func (s *Session) Contact(ctx context.Context, user, given string) (*Contact, error) {
	found, err := wire.Call(ctx, s.account.Conn, &wire.Lookup{User: user})
	if errors.Is(err, fault.NotFound) && slices.ContainsFunc(s.Keyring().Contacts, func(p Pin) bool { return p.User == user }) {
		return nil, fault.Corrupt.Errorf("the node no longer has the user %q, whom it has shown before", user)
	}
	if err != nil {
		return nil, err
	}
	return s.Recognize(ctx, user, given, found)
}

// Recognize is Contact for keys that the node has sent already.
func (s *Session) Recognize(ctx context.Context, user, given string, found *wire.LookupReply) (*Contact, error) {
	c := &Contact{Pin: Pin{user, Fingerprint(found.Signer, found.Keys)}, Signer: found.Signer, Keys: found.Keys, seats: found.Seats}
	if given = strings.ToLower(strings.TrimSpace(given)); given != "" && given != c.Fingerprint {
		return nil, fault.Corrupt.Errorf("the node shows the fingerprint %s for %q, not the %s that you gave: check it with them, for the node may have swapped their keys", c.Fingerprint, user, given)
	}
	if slices.Contains(s.Keyring().Contacts, c.Pin) {
		return c, nil
	}
	return c, s.Amend(ctx, func(k *Keyring) error {
		i := slices.IndexFunc(k.Contacts, func(p Pin) bool { return p.User == user })
		switch c.FirstUse = i < 0 && given == ""; {
		case i < 0:
			k.Contacts = append(k.Contacts, c.Pin)
		case given == "" && k.Contacts[i] != c.Pin:
			return fault.Corrupt.Errorf("the node shows the fingerprint %s for %q, but %s is pinned: it may have swapped their keys; if they confirm the new one, give it", c.Fingerprint, user, k.Contacts[i].Fingerprint)
		default:
			k.Contacts[i] = c.Pin
		}
		return nil
	})
}
