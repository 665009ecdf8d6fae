package zdb

import "github.com/zdb/zdb/internal/fault"

// The kinds of failure, for [errors.Is]. The zdb command exits with the status
// beside each, and with 1 for any other.
var (
	// ErrInvalid (2) is a malformed query, document or option.
	ErrInvalid error = fault.Invalid
	// ErrNotFound (3) is a document, version or database that does not exist.
	ErrNotFound error = fault.NotFound
	// ErrDenied (4) is a wrong passphrase or swarm key, or a request that the user may not make.
	ErrDenied error = fault.Denied
	// ErrUnreachable (5) means that no node answered. A write that fails so may
	// still have been committed.
	ErrUnreachable error = fault.Unreachable
	// ErrCorrupt (6) is data that was altered, is missing, or is behind what this device has seen.
	ErrCorrupt error = fault.Corrupt
)
