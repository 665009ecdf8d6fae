package zdb

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
)

// A Contact is another user.
type Contact struct {
	Account
	// FirstUse says that the fingerprint was taken on the node's word just now.
	// Compare it with the one that its user sees.
	FirstUse bool `json:"first_use"`
}

func contactOf(c *keyring.Contact) Contact {
	return Contact{Account: Account{User: c.User, Fingerprint: c.Fingerprint}, FirstUse: c.FirstUse}
}

// Owner returns the user who owns the database.
func (db *DB) Owner() Contact {
	if db.member.Owner == nil {
		return Contact{Account: db.Account()}
	}
	return contactOf(db.member.Owner)
}

// Writers lists the users who may read and write the database, its owner first.
func (db *DB) Writers(ctx context.Context) ([]string, error) {
	policy, err := db.log.Policy(ctx)
	if err != nil {
		return nil, err
	}
	users := make([]string, len(policy.Writers))
	for i, w := range policy.Writers {
		users[i] = w.User
	}
	return users, nil
}

// AddWriter lets another user read and write the database and its retained
// history, as OWNER/NAME. Only the owner may. The user's keys must have the
// given fingerprint. If that is empty they must have the one first seen.
//
// To add a writer again who has replaced their keys starts new keys for the database too.
func (db *DB) AddWriter(ctx context.Context, user, fingerprint string) (Contact, error) {
	contact, err := db.member.Contact(ctx, user, fingerprint)
	if err != nil {
		return Contact{}, err
	}
	return contactOf(contact), db.log.Amend(ctx, func(p *record.Policy, keys seal.Epochs) error {
		switch i := writerNamed(p, user); {
		case i > 0 && p.Writers[i].Signer != contact.Signer:
			return db.member.NextEpoch(ctx, p, keys) // A thief may have those that they had.
		case i >= 0:
			return fault.Failed.Errorf("%q is a writer already", user)
		case len(p.Writers) == record.MaxWriters:
			return fault.Invalid.Errorf("a database is limited to %d writers; remove one first", record.MaxWriters)
		}
		seat, err := db.member.Seat(contact, keys)
		p.Writers = append(p.Writers, seat)
		return err
	})
}

// RemoveWriter shuts a writer out, and starts new keys for all that is written
// from now on. Only the owner may. Any other writer whose keys are not the pinned
// ones is shut out too, with a warning.
func (db *DB) RemoveWriter(ctx context.Context, user string) error {
	return db.log.Amend(ctx, func(p *record.Policy, keys seal.Epochs) error {
		// A thief may have entered a name twice, or the owner's own.
		others := slices.DeleteFunc(p.Writers[1:], func(w record.Writer) bool { return w.User == user })
		switch {
		case 1+len(others) < len(p.Writers):
			p.Writers = p.Writers[:1+len(others)]
			return db.member.NextEpochAfterRemoval(ctx, p, keys)
		case p.Writers[0].User == user:
			return fault.Invalid.Errorf("the owner cannot be removed")
		}
		return fault.NotFound.Errorf("%q is not a writer; list them with `zdb writer ls`", user)
	})
}

func writerNamed(p *record.Policy, user string) int {
	return slices.IndexFunc(p.Writers, func(w record.Writer) bool { return w.User == user })
}
