package zdb

import (
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/share"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
)

// Rekey replaces the account's master key and the keys of every database that
// it owns, and rewrites all their blocks. Readers and writers go on meanwhile.
// If it is stopped, the next call draws new keys again, and goes on rewriting
// from there. progress may be nil.
//
// The old blocks stay for as long as history is retained.
func (db *DB) Rekey(ctx context.Context, progress func(Progress)) error {
	return db.rekey(ctx, false, progress)
}

// A NewIdentity is what [DB.RekeyIdentity] has made.
type NewIdentity struct {
	Account
	// Tell lists the users who know the old fingerprint. Those who write to the account's
	// databases or read its shares give the new one once, with [OwnerFingerprint]. Those whose
	// databases or shares the account used must add it again, with the new one.
	Tell []string `json:"tell"`
}

// RekeyIdentity is [DB.Rekey], and also replaces the keys behind the account's
// fingerprint, which a thief of its keyring has too. Its databases keep their
// history, tags, writers and shares. The account must have been upgraded: see [DB.Upgrade].
func (db *DB) RekeyIdentity(ctx context.Context, progress func(Progress)) (NewIdentity, error) {
	if err := db.member.Refresh(ctx); err != nil {
		return NewIdentity{}, err
	}
	if err := db.member.Keyring().MayReplaceIdentity(); err != nil {
		return NewIdentity{}, err
	}
	if err := db.pinOwners(ctx); err != nil {
		return NewIdentity{}, err
	}
	if err := db.rekey(ctx, true, progress); err != nil {
		return NewIdentity{}, err
	}
	identity := NewIdentity{Account: db.Account(), Tell: []string{}}
	for _, contact := range db.member.Keyring().Contacts {
		if contact.User != identity.User {
			identity.Tell = append(identity.Tell, contact.User)
		}
	}
	slices.Sort(identity.Tell)
	return identity, nil
}

// pinOwners puts all who have given the user something among their contacts. The node
// can name those only until the identity changes, and a rekey may be stopped after that.
func (db *DB) pinOwners(ctx context.Context) error {
	received, err := wire.Call(ctx, db.conn, &wire.Received{Seats: true})
	if err != nil {
		return err
	}
	owners := received.Owners
	for _, offer := range received.Offers {
		owners = append(owners, offer.Owner)
	}
	return db.member.PinAll(ctx, owners)
}

func (db *DB) rekey(ctx context.Context, identity bool, progress func(Progress)) error {
	rekey, err := db.member.BeginRekey(ctx, identity)
	if err != nil {
		return err
	}
	// All databases get new keys before the long work on any of them.
	epochs := map[record.LogID]record.Epoch{}
	if err := db.eachOwned(ctx, func(m *keyring.Member, log *txn.DB) error {
		return log.Amend(ctx, func(p *record.Policy, keys seal.Epochs) error {
			err := m.NextEpoch(ctx, p, keys)
			epochs[m.Log] = p.Epoch
			return err
		})
	}); err != nil {
		return err
	}
	if err := rekey.DropOldKeys(ctx, epochs); err != nil {
		return err
	}
	if err := db.eachOwned(ctx, func(m *keyring.Member, log *txn.DB) error {
		if err := db.endStaleGrants(ctx, log); err != nil {
			return err
		}
		return log.Reseal(ctx, m.ResealSince(epochs[m.Log]), func(done, total int64) {
			if progress != nil {
				progress(Progress{Stage: "rekeying", Database: m.Name, Done: done, Total: total, InBytes: true})
			}
		})
	}); err != nil {
		return err
	}
	return rekey.End(ctx)
}

// endStaleGrants revokes the grants to keys that are not their readers'. A reader may
// have replaced theirs, or a thief may have granted to their own under a reader's name.
func (db *DB) endStaleGrants(ctx context.Context, log *txn.DB) error {
	grants, err := log.Grants(ctx)
	if err != nil {
		return err
	}
	current := map[Account]bool{}
	for _, g := range grants {
		reader := readerOf(&g.Terms).Account
		if _, known := current[reader]; !known {
			if current[reader], err = db.isCurrent(ctx, reader); err != nil {
				return err
			}
		}
		if current[reader] {
			continue
		}
		if err := share.Revoke(ctx, log, g.Terms.ID()); err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
		db.settings.Log.Warn("it was for other keys than the reader has, and has ended; add it again", "share", g.Terms.ID().String(), "reader", reader.User)
	}
	return nil
}

func (db *DB) isCurrent(ctx context.Context, user Account) (bool, error) {
	if pinned := db.member.Keyring().Pinned(user.User); pinned != "" && pinned != user.Fingerprint {
		return false, nil
	}
	contact, err := db.member.Current(ctx, user.User, user.Fingerprint)
	return contact != nil, err
}

// eachOwned opens each of the account's own databases in turn.
func (db *DB) eachOwned(ctx context.Context, visit func(*keyring.Member, *txn.DB) error) error {
	for _, d := range db.member.Keyring().Databases {
		if err := db.withOwned(ctx, d.Name, visit); err != nil {
			return err
		}
	}
	return nil
}

func (db *DB) withOwned(ctx context.Context, name string, visit func(*keyring.Member, *txn.DB) error) error {
	m, err := db.member.Member(ctx, name, "")
	if err != nil {
		return err
	}
	if m.Log == db.member.Log {
		return visit(m, db.log)
	}
	log, err := db.openLog(m)
	if err != nil {
		return err
	}
	return errors.Join(visit(m, log), log.Close(ctx))
}
