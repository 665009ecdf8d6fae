package keyring

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
)

// A Member is a user as the owner or a writer of one database.
//
// A policy holds the database's keys once for each member. The owner's copy is
// under a key of the keyring. A writer's is mail, and also names the database.
type Member struct {
	*Session
	Log  record.LogID
	Name string
	// Owner is nil if the user is the owner.
	Owner *Contact
}

// Member finds a database by its name, which is NAME or OWNER/NAME. fingerprint
// is the owner's, as for [Session.Contact].
func (s *Session) Member(ctx context.Context, fullName, fingerprint string) (*Member, error) {
	k := s.Keyring()
	owner, name, foreign := strings.Cut(fullName, "/")
	if !foreign {
		owner, name = k.User, fullName
	}
	m := &Member{Session: s, Name: name}
	if owner == k.User {
		var found bool
		if m.Log, found = k.Log(name); !found {
			return nil, k.noDatabase(name)
		}
		return m, nil
	}
	var err error
	if m.Owner, err = s.Contact(ctx, owner, fingerprint); err != nil {
		return nil, err
	}
	// This is only a hint. OpenKeys does it again on the policy that the owner signed.
	for _, seat := range m.Owner.seats {
		m.Log = seat.Log
		if _, err := m.openSeat(seat.Keys); err == nil {
			return m, nil
		}
	}
	return nil, fault.Denied.Errorf("%q has no database named %q of which you are a writer; ask them to run `zdb writer add`", owner, name)
}

var ownerPurpose = seal.Purpose{Label: "database's key list"}

func (m *Member) seatPurpose() seal.Purpose {
	return seal.Purpose{Label: "writer's key list", Context: m.Log[:]}
}

func (k *Keyring) wrapKeys(keys seal.Epochs) record.SealedKeys {
	return k.Wraps[len(k.Wraps)-1].Envelope(ownerPurpose, keys.Encode())
}

// OpenKeys returns the database's keys from a policy that has been verified.
func (m *Member) OpenKeys(policy *record.Policy) (keys seal.Epochs, err error) {
	owner := m.SignerFor(policy).PublicKey()
	seat := policy.WriterIndex(owner)
	if m.Owner != nil {
		owner = m.Owner.Signer
	}
	switch {
	case policy.WriterIndex(owner) != 0 && m.Owner != nil:
		return keys, m.Owner.Mismatch()
	case policy.WriterIndex(owner) != 0:
		return keys, fault.Corrupt.Errorf("the node answered with a database of another owner")
	case seat < 0:
		return keys, fault.Denied.Errorf("you are no longer a writer of this database; ask its owner")
	case seat > 0:
		return m.openSeat(policy.Writers[seat].Keys)
	}
	for _, wrap := range slices.Backward(m.Keyring().Wraps) {
		var plaintext []byte
		if plaintext, err = wrap.OpenEnvelope(ownerPurpose, policy.Writers[0].Keys, record.MaxSize); err == nil {
			return seal.DecodeEpochs(plaintext)
		}
	}
	return keys, err
}

func (m *Member) openSeat(sealed record.SealedKeys) (seal.Epochs, error) {
	plaintext, err := m.Keyring().Identity.OpenMail(m.seatPurpose(), sealed)
	if err != nil {
		return seal.Epochs{}, err
	}
	s := scan.New(plaintext)
	if string(s.Field()) != m.Name {
		return seal.Epochs{}, fault.Corrupt.Errorf("the node answered with another of the owner's databases")
	}
	return seal.DecodeEpochs(s.Bytes(s.Len()))
}

// Seat returns a contact's entry for the database's policy.
func (m *Member) Seat(c *Contact, keys seal.Epochs) (record.Writer, error) {
	sealed, err := c.Mail(m.seatPurpose(), append(scan.AppendField(nil, []byte(m.Name)), keys.Encode()...))
	return record.Writer{User: c.User, Signer: c.Signer, Keys: sealed}, err
}

// NextEpoch gives the policy's writers fresh keys in addition to the old. It makes
// the user's present identity the owner, and leaves out writers who have retired theirs.
// It fails for a writer whose keys are not the pinned ones.
func (m *Member) NextEpoch(ctx context.Context, policy *record.Policy, keys seal.Epochs) error {
	return m.nextEpoch(ctx, policy, keys, func(_ string, doubt error) error { return doubt })
}

// NextEpochAfterRemoval is [Member.NextEpoch], but leaves out the writers for whom that
// fails. A thief may have entered several, and each would block the removal of the others.
func (m *Member) NextEpochAfterRemoval(ctx context.Context, policy *record.Policy, keys seal.Epochs) error {
	return m.nextEpoch(ctx, policy, keys, func(user string, doubt error) error {
		m.account.warn(fmt.Sprintf("%q is no longer a writer of %q either: %v", user, m.Name, doubt))
		return nil
	})
}

func (m *Member) nextEpoch(ctx context.Context, policy *record.Policy, keys seal.Epochs, doubted func(user string, doubt error) error) error {
	// An old wrapping key may be the very one that a rekey has replaced.
	if err := m.Refresh(ctx); err != nil {
		return err
	}
	k := m.Keyring()
	keys = keys.Next()
	writers := []record.Writer{{User: k.User, Signer: k.Identity.Signer().PublicKey(), Keys: k.wrapKeys(keys)}}
	for _, old := range policy.Writers[1:] {
		c, err := m.writer(ctx, old.User)
		if errors.Is(err, fault.Corrupt) {
			if err := doubted(old.User, err); err != nil {
				return err
			}
			continue
		}
		if err != nil {
			return err
		}
		if c == nil {
			m.account.warn(fmt.Sprintf("%q has replaced their keys, and is no longer a writer of %q; add them again with their new fingerprint", old.User, m.Name))
			continue
		}
		seat, err := m.Seat(c, keys)
		if err != nil {
			return err
		}
		writers = append(writers, seat)
	}
	policy.Epoch++
	policy.Writers = writers
	return nil
}

// writer is [Session.Current] for a writer. The owner pinned each when adding them, so
// none is met for the first time here.
func (m *Member) writer(ctx context.Context, user string) (*Contact, error) {
	pinned := m.Keyring().Pinned(user)
	if pinned == "" {
		return nil, fault.Corrupt.Errorf("the keyring has no fingerprint for the writer %q, so a thief may have entered them or the node served an old keyring; "+
			"remove that writer, and add them again if they are yours", user)
	}
	return m.Current(ctx, user, pinned)
}
