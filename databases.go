package zdb

import (
	"context"
	"errors"
	"os"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
)

// DatabaseOptions are a database's lasting traits.
type DatabaseOptions struct {
	// WriteOnce makes a database whose documents cannot be replaced or deleted,
	// and which the node neither prunes nor drops, even for its owner.
	WriteOnce bool
	// Oblivious makes a database whose peers cannot tell which data is read. It
	// moves about 20 times the bytes, serves one client at a time, and cannot be shared.
	Oblivious bool
}

func (o DatabaseOptions) spec(name string) keyring.DatabaseSpec {
	return keyring.DatabaseSpec{Name: name, Retention: record.DefaultRetention, WriteOnce: o.WriteOnce, Oblivious: o.Oblivious}
}

// CreateDatabase gives the account another database, to open with the [Database] option.
// It fails with [ErrDuplicate] if the name is taken.
func (db *DB) CreateDatabase(ctx context.Context, name string, options DatabaseOptions) error {
	err := db.member.CreateDatabase(ctx, options.spec(name))
	if errors.Is(err, keyring.ErrNameTaken) {
		return fault.Mark(err, ErrDuplicate)
	}
	return err
}

// Databases lists the names of the account's own databases, in order.
func (db *DB) Databases(ctx context.Context) ([]string, error) {
	if err := db.member.Refresh(ctx); err != nil {
		return nil, err
	}
	var names []string
	for _, d := range db.member.Keyring().Databases {
		names = append(names, d.Name)
	}
	slices.Sort(names)
	return names, nil
}

// DropDatabase erases one of the account's other databases, with its history
// and tags. The one named "main" stays, since it opens the account by default.
func (db *DB) DropDatabase(ctx context.Context, name string) error {
	if name == defaultDatabase || (name == db.member.Name && db.member.Owner == nil) {
		return fault.Invalid.Errorf("neither %q nor the open database can be dropped; drop its collections, then retain 0", defaultDatabase)
	}
	log, _ := db.member.Keyring().Log(name)
	err := db.member.DropDatabase(ctx, name)
	if errors.Is(err, ErrDenied) && db.isUnusable(ctx, name) {
		if forgetting := db.member.ForgetDatabase(ctx, name); forgetting == nil {
			db.settings.Log.Warn("the database does not open and the node keeps it, so only its name is dropped", "database", name)
			err = nil
		}
	}
	if err != nil || db.member.Keyring().HasLog(log) {
		return err
	}
	return os.RemoveAll(db.folder.oblivious(log))
}

// isUnusable reports whether a database is one that a thief has made up, or whose keys they have
// spoilt. No rekey could end while the keyring has it.
func (db *DB) isUnusable(ctx context.Context, name string) bool {
	err := db.withOwned(ctx, name, func(_ *keyring.Member, log *txn.DB) error {
		_, err := log.Policy(ctx)
		return err
	})
	return errors.Is(err, ErrCorrupt) || errors.Is(err, ErrDenied) || errors.Is(err, ErrNotFound)
}

// Usage is what an account's databases take with their history, in sealed bytes.
type Usage struct {
	Used  int64 `json:"used"`
	Quota int64 `json:"quota"` // 0 is no limit
}

// Usage returns what the account stores, and how much it may.
func (db *DB) Usage(ctx context.Context) (Usage, error) {
	reply, err := wire.Call(ctx, db.conn, &wire.Usage{})
	if err != nil {
		return Usage{}, err
	}
	return Usage{Used: reply.Used, Quota: reply.Quota}, nil
}
