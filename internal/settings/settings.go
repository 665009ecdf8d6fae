// Package settings holds what a client's options set. It is apart from the
// client so that simnet, tests and benchmarks can make options that are not public.
package settings

import (
	"context"
	"log/slog"

	"github.com/zdb/zdb/internal/remote"
	"github.com/zdb/zdb/internal/wire"
)

// Client is the sum of a client's options.
type Client struct {
	Passphrase func(ctx context.Context, isNew bool) (string, error)
	Token      string
	User       string
	Database   string
	MustExist  bool
	CacheSize  int64
	Log        *slog.Logger
	Report     func(wire.Traffic)

	// These have no public option.
	PassphraseCost uint8 // the base-2 logarithm of scrypt's N
	BlockSize      int
	TailLimit      int
	WriteBuffer    int
	Network        remote.Network
}
