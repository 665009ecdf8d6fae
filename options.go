package zdb

import (
	"context"
	"log/slog"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/wire"
)

// DefaultCacheSize is the size of the block cache unless [CacheSize] sets it.
const DefaultCacheSize = 32 << 20

const defaultDatabase = "main"

// An Option configures [Open], [Init] or [Login].
type Option func(*settings.Client)

// Passphrase unlocks the account, or protects a new one.
func Passphrase(passphrase string) Option {
	return PassphraseFunc(func(context.Context, bool) (string, error) { return passphrase, nil })
}

// PassphraseFunc is [Passphrase] for a program that asks its user. ask is called
// once the node has answered; isNew says that the passphrase is being chosen.
func PassphraseFunc(ask func(ctx context.Context, isNew bool) (string, error)) Option {
	return func(s *settings.Client) { s.Passphrase = ask }
}

// Join keeps the data on the swarm that a token from "zdbnode invite" names.
// The folder remembers the swarm, so later calls need no token.
func Join(token string) Option { return func(s *settings.Client) { s.Token = token } }

// User names the account. A folder that has one remembers it. The default for a
// new account is the user's name on this machine.
func User(name string) Option { return func(s *settings.Client) { s.User = name } }

// Database picks one of the account's databases. The default is "main".
func Database(name string) Option { return func(s *settings.Client) { s.Database = name } }

// MustExist makes [Open] fail with [ErrNotFound] rather than make an account.
func MustExist() Option { return func(s *settings.Client) { s.MustExist = true } }

// CacheSize bounds the cache of blocks, in sealed bytes. Opened, they take
// about five times as much memory. The folder keeps their ciphertext for the
// next run.
func CacheSize(bytes int64) Option { return func(s *settings.Client) { s.CacheSize = bytes } }

// Logger receives what happens in the background. It never gets a key, a name
// of a field or a value. The default is silence.
func Logger(logger *slog.Logger) Option { return func(s *settings.Client) { s.Log = logger } }

// FinalStats calls report with the connection's totals when it ends: at
// [DB.Close], or when opening fails.
func FinalStats(report func(Stats)) Option {
	return func(s *settings.Client) { s.Report = func(t wire.Traffic) { report(Stats(t)) } }
}

func gather(options []Option) (*settings.Client, error) {
	s := &settings.Client{Database: defaultDatabase, CacheSize: DefaultCacheSize, PassphraseCost: uint8(keyring.DefaultCost)}
	for _, option := range options {
		option(s)
	}
	if s.Log == nil {
		s.Log = slog.New(slog.DiscardHandler)
	}
	switch {
	case s.Passphrase == nil:
		return nil, fault.Invalid.Errorf("no passphrase was given; pass the Passphrase option")
	case s.CacheSize < 0:
		return nil, fault.Invalid.Errorf("a cache cannot have %d bytes; give 0 or more", s.CacheSize)
	}
	return s, nil
}
