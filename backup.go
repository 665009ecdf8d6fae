package zdb

import (
	"context"
	"io"

	"github.com/zdb/zdb/internal/backup"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
)

// Backup writes the keyring and a consistent snapshot of each database that the
// account owns, as one sealed CAR file. Any way into the account as it is now
// opens that file for good. It has no history, tags, writers or shares.
// progress may be nil.
func (db *DB) Backup(ctx context.Context, w io.Writer, progress func(Progress)) error {
	if db.member.Owner != nil {
		return fault.Denied.Errorf("a backup holds only your own databases; ask %q to back this one up", db.member.Owner.User)
	}
	if err := db.member.Refresh(ctx); err != nil {
		return err
	}
	file, err := backup.NewWriter(ctx, w, db.member.Keyring())
	if err != nil {
		return err
	}
	if err := db.eachOwned(ctx, func(m *keyring.Member, log *txn.DB) error {
		policy, err := log.Policy(ctx)
		if err != nil {
			return err
		}
		return log.View(ctx, func(tx *txn.Tx) error {
			if err := tx.Confirm(ctx); err != nil {
				return err
			}
			spec := keyring.SpecOf(m.Name, policy)
			if m.Keyring().Format >= record.Format2 {
				spec.BackedUp = tx.Version()
			}
			if err := file.Database(spec); err != nil {
				return err
			}
			return copyOut(ctx, tx, file, Progress{Stage: "backing up", Database: m.Name}, progress)
		})
	}); err != nil {
		return err
	}
	return file.Close()
}

func copyOut(ctx context.Context, tx *txn.Tx, file *backup.Writer, p Progress, progress func(Progress)) (err error) {
	if p.Total, err = tx.Len(ctx); err != nil {
		return err
	}
	for e, err := range tx.All(ctx, txn.Range{}) {
		if err == nil {
			err = file.Entry(e)
		}
		if err != nil {
			return err
		}
		p.advance(progress)
	}
	return nil
}
