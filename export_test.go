package zdb

import (
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/txn"
)

// SessionOf lets tests look at an account's keyring.
func SessionOf(db *DB) *keyring.Session { return db.member.Session }

// LogOf lets tests do what a modified client could.
func LogOf(db *DB) *txn.DB { return db.log }
