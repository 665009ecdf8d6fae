package zdb

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"slices"

	"github.com/zdb/zdb/internal/backup"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/txn"
)

// Restore makes the account of a backup again, in the new folder dir, and opens
// it. With [Join] it goes to that swarm, and otherwise it is embedded. The whole
// file is verified before anything is made. If Restore is stopped later, the
// account does not open until another call has finished it.
//
// With [User] the account gets another name, and so a new fingerprint and no
// passphrase but the one given. progress may be nil.
func Restore(ctx context.Context, dir string, file io.ReadSeeker, progress func(Progress), options ...Option) (*DB, error) {
	o, err := newOpening(folder(dir), enrolOnly, options)
	if err != nil {
		return nil, err
	}
	s := o.settings
	archive, err := backup.Open(ctx, file, s.Credentials, keyring.Cost(s.PassphraseCost))
	if err != nil {
		return nil, err
	}
	o.profile.User = cmp.Or(s.User, archive.Keyring.User)
	r := &restoring{archive: archive, report: progress, progress: Progress{Stage: "restoring", Total: archive.Entries}}
	o.unlock = func(ctx context.Context, account keyring.Account) (*keyring.Session, error) {
		return r.enter(ctx, account, o.invitation)
	}
	o.prepare = r.fill
	return o.open(ctx)
}

type restoring struct {
	archive  *backup.Archive
	progress Progress
	report   func(Progress)
}

// enter makes the account, or logs in to the one that an earlier try left.
func (r *restoring) enter(ctx context.Context, account keyring.Account, invitation []byte) (*keyring.Session, error) {
	a := r.archive
	session, err := account.Login(ctx)
	switch {
	case err == nil && bytes.Equal(session.Keyring().Restoring, a.ID[:]):
		return session, nil
	case err == nil || errors.Is(err, fault.Denied):
		return nil, fault.Denied.Errorf("there is an account named %q already; restore under another name", account.User)
	case !errors.Is(err, fault.NotFound):
		return nil, err
	}
	first := slices.IndexFunc(a.Databases, func(d keyring.DatabaseSpec) bool { return d.Name == defaultDatabase })
	if first < 0 {
		return nil, fault.Corrupt.Errorf("the backup has no database named %q", defaultDatabase)
	}
	k, entry, err := a.Keyring.Transplant(ctx, account.Scope, a.Way, a.Credential)
	if err != nil {
		return nil, err
	}
	k.Restoring = a.ID[:]
	return account.Install(ctx, invitation, k, entry, a.Databases[first])
}

func (r *restoring) fill(ctx context.Context, db *DB) error {
	if err := r.archive.Each(ctx, func(spec keyring.DatabaseSpec, entries iter.Seq2[txn.Entry, error]) error {
		if _, made := db.member.Keyring().Log(spec.Name); !made {
			if err := db.member.CreateDatabase(ctx, spec); err != nil {
				return err
			}
		}
		return db.withOwned(ctx, spec.Name, func(_ *keyring.Member, log *txn.DB) error {
			if err := log.NoteRestore(spec.BackedUp); err != nil {
				return err
			}
			return log.Bulk(ctx, func(tx *txn.Tx) error { return r.copyIn(ctx, tx, entries) })
		})
	}); err != nil {
		return err
	}
	return db.member.Amend(ctx, func(k *keyring.Keyring) error {
		k.Restoring = nil
		return nil
	})
}

// copyIn fills a database in one commit, so one that has anything is done.
func (r *restoring) copyIn(ctx context.Context, tx *txn.Tx, entries iter.Seq2[txn.Entry, error]) error {
	if present, err := tx.Len(ctx); err != nil || present > 0 {
		return err
	}
	var resident []txn.Entry
	err := tx.Stream(ctx, func(yield func(txn.Change, error) bool) {
		for e, err := range entries {
			if r.progress.advance(r.report); err == nil && e.Key[0] == txn.ResidentPrefix {
				resident = append(resident, txn.Entry{Key: bytes.Clone(e.Key), Value: bytes.Clone(e.Value)})
			} else if !yield(txn.Change{Key: e.Key, Value: e.Value}, err) {
				return
			}
		}
	})
	if err != nil {
		return err
	}
	for _, e := range resident {
		tx.Insert(e.Key, e.Value)
	}
	return tx.TidyShares(ctx) // Shares stay behind, and so must their hidden indexes.
}
