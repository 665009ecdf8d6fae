package zdb

import "github.com/zdb/zdb/internal/keyring"

// SessionOf lets tests look at an account's keyring.
func SessionOf(db *DB) *keyring.Session { return db.member.Session }
