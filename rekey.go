package zdb

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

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
	_, err := db.rekey(ctx, false, progress)
	return err
}

// A NewIdentity is what [DB.RekeyIdentity] has made.
type NewIdentity struct {
	Account
	// Keys are the ways in that were given the new keys. Check that each is the user's.
	Keys []Key `json:"keys"`
	// Tell lists the users who know the old fingerprint. Those who write to the account's
	// databases or read its shares give the new one once, with [OwnerFingerprint]. Those whose
	// databases or shares the account used must add it again, with the new one. Compare
	// each one's fingerprint with them, since a thief may have changed what is pinned.
	Tell []Account `json:"tell"`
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
	keys, err := db.rekey(ctx, true, progress)
	if err != nil {
		return NewIdentity{}, err
	}
	identity := NewIdentity{Account: db.Account(), Keys: keys, Tell: []Account{}}
	for _, contact := range db.member.Keyring().Contacts {
		if contact.User != identity.User {
			identity.Tell = append(identity.Tell, Account{User: contact.User, Fingerprint: contact.Fingerprint})
		}
	}
	slices.SortFunc(identity.Tell, func(a, b Account) int { return strings.Compare(a.User, b.User) })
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

// rekey returns the ways in that were given the new keys.
func (db *DB) rekey(ctx context.Context, identity bool, progress func(Progress)) ([]Key, error) {
	rekey, err := db.member.BeginRekey(ctx, identity)
	if err != nil {
		return nil, err
	}
	// A thief who is still in can add a way just before a rekey, and remove it after.
	var keys []Key
	for _, way := range rekey.Ways {
		key := db.describe(way)
		if key.Elsewhere {
			db.settings.Log.Warn("a way in that another device added gets the new keys too; if it is not yours, remove it and rekey again", "id", key.ID, "kind", key.Kind)
		}
		keys = append(keys, key)
	}
	if err := db.warnOfHiddenDatabases(ctx); err != nil {
		return nil, err
	}
	return keys, db.rekeyDatabases(ctx, rekey, progress)
}

// warnOfHiddenDatabases finds those that a thief has taken out of the keyring. Their writers
// can still use them, and no rekey reaches them.
func (db *DB) warnOfHiddenDatabases(ctx context.Context) error {
	usage, err := wire.Call(ctx, db.conn, &wire.Usage{})
	if err != nil {
		return err
	}
	if hidden := len(slices.DeleteFunc(slices.Clone(usage.Databases), db.member.Keyring().HasLog)); hidden > 0 {
		db.settings.Log.Warn("the node has databases of yours that the keyring lacks, and they keep their old keys; "+
			"unless another device has just made them, a thief has hidden them, so have their writers stop using them", "count", hidden)
	}
	return nil
}

func (db *DB) rekeyDatabases(ctx context.Context, rekey *keyring.Rekey, progress func(Progress)) error {
	// All databases get new keys before the long work on any, and one that fails holds up no other.
	epochs := map[record.LogID]record.Epoch{}
	nextEpoch := func(m *keyring.Member, log *txn.DB) error {
		if err := log.Amend(ctx, func(p *record.Policy, keys seal.Epochs) error {
			err := m.NextEpoch(ctx, p, keys)
			epochs[m.Log] = p.Epoch
			return err
		}); err != nil {
			return err
		}
		return db.endStaleGrants(ctx, log)
	}
	var failure error
	for _, d := range db.member.Keyring().Databases {
		err := db.withOwned(ctx, d.Name, nextEpoch)
		if err != nil && (ctx.Err() != nil || errors.Is(err, ErrUnreachable)) {
			return err
		}
		if err != nil && failure == nil {
			failure = fmt.Errorf("the rekey of %q has failed, so mend that database or drop it, and rekey again: %w", d.Name, err)
		}
	}
	if failure != nil {
		return failure
	}
	if err := rekey.DropOldKeys(ctx, epochs); err != nil {
		return err
	}
	if err := db.eachOwned(ctx, func(m *keyring.Member, log *txn.DB) error {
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
	if err != nil || len(grants) == 0 {
		return err
	}
	// Another device may have pinned a reader just now. It did that before it made the grant.
	if err := db.member.Refresh(ctx); err != nil {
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
	if own := db.Account(); user.User == own.User {
		return user == own, nil
	}
	if db.member.Keyring().Pinned(user.User) != user.Fingerprint {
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
