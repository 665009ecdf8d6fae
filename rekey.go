package zdb

import (
	"context"
	"errors"

	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/txn"
)

// Rekey replaces the account's master key and the keys of every database that
// it owns, and rewrites all their blocks. Readers and writers go on meanwhile.
// If it is stopped, the next call goes on from there. progress may be nil.
//
// The old blocks stay for as long as history is retained.
func (db *DB) Rekey(ctx context.Context, progress func(Progress)) error {
	var wrap seal.Key
	if err := db.member.Amend(ctx, func(k *keyring.Keyring) error {
		if !k.Rekeying {
			k.Rekeying, k.Wraps = true, append(k.Wraps, seal.NewKey())
		}
		wrap = k.Wraps[len(k.Wraps)-1]
		return nil
	}); err != nil {
		return err
	}
	if err := db.eachOwned(ctx, func(m *keyring.Member, log *txn.DB) error {
		policy, err := log.Policy(ctx)
		if err == nil && !m.WrappedByLatest(policy) {
			err = log.Amend(ctx, func(p *record.Policy, keys seal.Epochs) error { return m.NextEpoch(ctx, p, keys) })
		}
		if err != nil {
			return err
		}
		return log.Reseal(ctx, func(done, total int64) {
			if progress != nil {
				progress(Progress{Stage: "rekeying", Database: m.Name, Done: done, Total: total, InBytes: true})
			}
		})
	}); err != nil {
		return err
	}
	return db.member.Amend(ctx, func(k *keyring.Keyring) error {
		// Another device may have finished this rekey and begun the next.
		if k.Wraps[len(k.Wraps)-1] == wrap {
			k.Rekeying, k.Wraps = false, []seal.Key{wrap}
		}
		return nil
	})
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
