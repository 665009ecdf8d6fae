// Package settings holds what a client's options set. It is apart from the
// client so that simnet, tests and benchmarks can make options that are not public.
package settings

import (
	"log/slog"
	"time"

	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/remote"
	"github.com/zdb/zdb/internal/wire"
)

// Client is the sum of a client's options.
type Client struct {
	Credentials    []keyring.Credential
	Token          string
	User           string
	Database       string
	Share          string // its id, in place of Database
	Fingerprint    string // of the database's owner
	AcceptRollback bool
	MustExist      bool
	Oblivious      bool
	BlockSize      int
	CacheSize      int64
	Log            *slog.Logger
	Warn           func(message string)
	Report         func(wire.Traffic)

	// These have no public option.
	Network        remote.Network
	PassphraseCost uint8 // the base-2 logarithm of scrypt's N
	TailLimit      int
	WriteBuffer    int
	NewestFormat   record.Format // to make anything in; 0 is no limit
	// Now is the device's wall clock. Nil means time.Now.
	Now func() time.Time
}

// An Option is what the client's public option type is made of. Its method is
// not exported, so that no other module can make one or reach a [Client].
type Option interface{ apply(*Client) }

// A Func is an [Option] that edits the settings.
type Func func(*Client)

func (f Func) apply(c *Client) { f(c) }

// Apply has an option take effect.
func (c *Client) Apply(o Option) { o.apply(c) }
