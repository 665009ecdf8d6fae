package keyring

import (
	"cmp"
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
	var found *wire.LookupReply
	var err error
	if pinned := s.Keyring().Pinned(user); pinned != "" {
		found, err = s.lookUp(ctx, user, pinned)
	} else {
		found, err = wire.Call(ctx, s.account.Conn, &wire.Lookup{User: user})
	}
	if err != nil {
		return nil, err
	}
	return s.Recognize(ctx, user, given, found)
}

// Recognize is Contact for keys that the node has sent already.
func (s *Session) Recognize(ctx context.Context, user, given string, found *wire.LookupReply) (*Contact, error) {
	c := &Contact{Pin: Pin{user, wire.Fingerprint(found.Signer, found.Keys)}, Signer: found.Signer, Keys: found.Keys, seats: found.Seats}
	if given = strings.ToLower(strings.TrimSpace(given)); given != "" && given != c.Fingerprint {
		return nil, fault.Corrupt.Errorf("the node shows the fingerprint %s for %q, not the %s that you gave: check it with them, for the node may have swapped their keys", c.Fingerprint, user, given)
	}
	if slices.Contains(s.Keyring().Contacts, c.Pin) {
		return c, nil
	}
	if pinned := s.Keyring().Pinned(user); pinned != "" && given == "" {
		if retired, err := s.HasRetired(ctx, user, pinned); retired || err != nil {
			return nil, cmp.Or(err, fault.Corrupt.Errorf("%q %w: ask them for their new fingerprint, and give it with --fingerprint", user, ErrRetired))
		}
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

// PinAll pins those of the users who are not pinned yet, on the node's word.
func (s *Session) PinAll(ctx context.Context, users []string) error {
	var pins []Pin
	for _, user := range slices.Compact(slices.Sorted(slices.Values(users))) {
		if s.Keyring().Pinned(user) != "" {
			continue
		}
		found, err := s.lookUp(ctx, user, "")
		if err != nil {
			return err
		}
		pins = append(pins, Pin{user, wire.Fingerprint(found.Signer, found.Keys)})
	}
	if len(pins) == 0 {
		return nil
	}
	return s.Amend(ctx, func(k *Keyring) error {
		for _, pin := range pins {
			if k.Pinned(pin.User) == "" {
				k.Contacts = append(k.Contacts, pin)
			}
		}
		return nil
	})
}

// Pinned returns the fingerprint that a user is known by, if any.
func (k *Keyring) Pinned(user string) string {
	if i := slices.IndexFunc(k.Contacts, func(p Pin) bool { return p.User == user }); i >= 0 {
		return k.Contacts[i].Fingerprint
	}
	return ""
}

// ErrRetired is wrapped by the error for a user whose pinned keys are no longer theirs, by their own word.
var ErrRetired = errors.New("has replaced their keys")

// HasRetired reports whether the node can prove that a user has given up the keys with a fingerprint.
func (s *Session) HasRetired(ctx context.Context, user, fingerprint string) (bool, error) {
	found, err := s.lookUp(ctx, user, fingerprint)
	return err == nil && found.Retired.Retires(user, fingerprint), err
}

// lookUp takes a user who is known to exist.
func (s *Session) lookUp(ctx context.Context, user, pinned string) (*wire.LookupReply, error) {
	found, err := wire.Call(ctx, s.account.Conn, &wire.Lookup{User: user, Pinned: pinned})
	if errors.Is(err, fault.NotFound) {
		return nil, fault.Corrupt.Errorf("the node no longer has the user %q, whom it has shown before", user)
	}
	return found, err
}

// Current returns the user whose keys have a fingerprint, or nil if they have retired those keys.
func (s *Session) Current(ctx context.Context, user, fingerprint string) (*Contact, error) {
	found, err := s.lookUp(ctx, user, fingerprint)
	if err != nil || found.Retired.Retires(user, fingerprint) {
		return nil, err
	}
	if shown := wire.Fingerprint(found.Signer, found.Keys); shown != fingerprint {
		return nil, fault.Corrupt.Errorf("the node shows the fingerprint %s for %q, not %s: check it with them, for the node or a thief may have swapped their keys", shown, user, fingerprint)
	}
	return &Contact{Pin: Pin{user, fingerprint}, Signer: found.Signer, Keys: found.Keys}, nil
}

// Mismatch is the error for a log whose owner's key is not the contact's.
func (c *Contact) Mismatch() error {
	return fault.Corrupt.Errorf("the node answered with a database of another owner than %q with the fingerprint %s; "+
		"if they have replaced their keys, ask them for the new one, and give it with --fingerprint", c.User, c.Fingerprint)
}
