package zdb

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/wire"
)

// DefaultCacheSize is the size of the block cache unless [CacheSize] sets it.
const DefaultCacheSize = 32 << 20

const defaultDatabase = "main"

// An Option configures [Open], [Init], [Login] or [Restore]. Of two that set the
// same thing, the later counts. Each [Credential] is one too.
type Option interface{ option }

type option = settings.Option

// Join keeps the data on the swarm that a token from "zdbnode invite" names.
// The folder remembers the swarm, so later calls need no token.
func Join(token string) Option {
	return settings.Func(func(s *settings.Client) { s.Token = token })
}

// User names the account. A folder that has one remembers it. The default for a
// new account is the user's name on this machine.
func User(name string) Option {
	return settings.Func(func(s *settings.Client) { s.User = name })
}

// Database picks one of the account's databases, or as OWNER/NAME one of which
// it is a writer. The default is "main".
func Database(name string) Option {
	return settings.Func(func(s *settings.Client) { s.Database = name })
}

// OwnerFingerprint is the fingerprint that the owner of another user's database
// must have. Without it, they must have the one first seen.
func OwnerFingerprint(fingerprint string) Option {
	return settings.Func(func(s *settings.Client) { s.Fingerprint = fingerprint })
}

// AcceptRollback makes this device forget the latest state that it has seen,
// and take the node's as it is. It is for a node that was put back to an older
// copy on purpose: all that was committed since that copy is lost.
func AcceptRollback() Option {
	return settings.Func(func(s *settings.Client) { s.AcceptRollback = true })
}

// MustExist makes [Open] fail with [ErrNotFound] rather than make an account.
func MustExist() Option {
	return settings.Func(func(s *settings.Client) { s.MustExist = true })
}

// CacheSize bounds the cache of blocks, in sealed bytes. Opened, they take
// about five times as much memory. The folder keeps their ciphertext for the
// next run.
func CacheSize(bytes int64) Option {
	return settings.Func(func(s *settings.Client) { s.CacheSize = bytes })
}

// BlockSize pins the sealed size of new blocks, from 256 bytes to 64 KiB. Without it,
// or with 0, they follow the measured round trip and bandwidth.
func BlockSize(bytes int) Option {
	return settings.Func(func(s *settings.Client) { s.BlockSize = cmp.Or(bytes, s.BlockSize) })
}

// Logger receives what happens in the background, and a warning if the device's
// clock differs from the swarm's. It never gets a key, a name of a field or a
// value. The default is silence.
func Logger(logger *slog.Logger) Option {
	return settings.Func(func(s *settings.Client) { s.Log = logger })
}

// FinalStats calls report with the connection's totals when it ends: at
// [DB.Close], or when opening fails.
func FinalStats(report func(Stats)) Option {
	return settings.Func(func(s *settings.Client) { s.Report = func(t wire.Traffic) { report(Stats(t)) } })
}

func gather(options []Option) (*settings.Client, error) {
	s := &settings.Client{Database: defaultDatabase, CacheSize: DefaultCacheSize, PassphraseCost: uint8(keyring.DefaultCost)}
	for _, o := range options {
		if o == nil {
			return nil, fault.Invalid.Errorf("an option is nil")
		}
		s.Apply(o)
	}
	if s.Log == nil {
		s.Log = slog.New(slog.DiscardHandler)
	}
	if s.Warn == nil {
		s.Warn = warnOnceInLog(s)
	}
	if s.Now == nil {
		s.Now = time.Now
	}
	switch {
	case len(s.Credentials) == 0:
		return nil, fault.Invalid.Errorf("no way in was given; pass Passphrase or another Credential")
	case s.BlockSize != 0 && (s.BlockSize < btree.MinBlockSize || s.BlockSize > btree.MaxBlockSize):
		return nil, fault.Invalid.Errorf("a block cannot have %d bytes; give %d to %d", s.BlockSize, btree.MinBlockSize, btree.MaxBlockSize)
	case s.CacheSize < 0:
		return nil, fault.Invalid.Errorf("a cache cannot have %d bytes; give 0 or more", s.CacheSize)
	}
	return s, nil
}
