package zdb

import (
	"context"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/txn"
)

// CopyDatabase copies the latest version into a new database of the account's
// own, which is how data enters or leaves oblivious mode. History, tags, writers
// and shares stay behind. The copy is one commit: if it is stopped, the new
// database is empty, and another call fills it. progress may be nil.
func (db *DB) CopyDatabase(ctx context.Context, name string, options DatabaseOptions, progress func(Progress)) error {
	return db.log.ViewOnce(ctx, func(from *txn.Tx) error {
		filling := restoring{report: progress, progress: Progress{Stage: "copying"}}
		if err := from.Attempt(ctx, func() (err error) {
			filling.progress.Total, err = from.Len(ctx)
			return err
		}); err != nil {
			return err
		}
		if err := db.member.Refresh(ctx); err != nil {
			return err
		}
		if log, made := db.member.Keyring().Log(name); log == db.member.Log {
			return fault.Invalid.Errorf("a database cannot be copied into itself; give the copy another name")
		} else if !made {
			if err := db.CreateDatabase(ctx, name, options); err != nil {
				return err
			}
		}
		return db.withOwned(ctx, name, func(_ *keyring.Member, log *txn.DB) error {
			policy, err := log.Policy(ctx)
			if err != nil {
				return err
			} else if options != (DatabaseOptions{WriteOnce: policy.WriteOnce, Oblivious: policy.Oblivious}) {
				return fault.Failed.Errorf("there is a database named %q already, in another mode; choose another name", name)
			}
			return log.Bulk(ctx, func(to *txn.Tx) error {
				if present, err := to.Len(ctx); err != nil {
					return err
				} else if present > 0 {
					return fault.Failed.Errorf("there is a database named %q already, and it is not empty; choose another name", name)
				}
				return filling.copyIn(ctx, to, from.All(ctx, txn.Range{}))
			})
		})
	})
}
