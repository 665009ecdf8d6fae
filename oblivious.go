package zdb

import (
	"context"
	"path/filepath"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/settings"
)

// Oblivious makes a new account's first database oblivious, as
// [DatabaseOptions] describes. An existing database keeps its mode and needs no
// option; with this one, opening fails unless it is oblivious.
func Oblivious() Option {
	return settings.Func(func(s *settings.Client) { s.Oblivious = true })
}

func (f folder) oblivious(log record.LogID) string {
	return filepath.Join(string(f), "oram", log.String())
}

func (db *DB) requireOblivious(ctx context.Context) error {
	policy, err := db.log.Policy(ctx)
	if err == nil && !policy.Oblivious {
		return fault.Invalid.Errorf("the database %q exists and is not oblivious; copy it into one that is, with `zdb db copy NAME --oram`", db.member.Name)
	}
	return err
}
