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
	// ErrUnreachable (5) means that no node answered. If a write may still have
	// been committed, its error is also [ErrUnconfirmed].
	ErrUnreachable error = fault.Unreachable
	// ErrCorrupt (6) is data that was altered, is missing, or is behind what this device has seen.
	ErrCorrupt error = fault.Corrupt
)

// What to do about a failure, for [errors.Is]. These come beside its kind, or
// beside the error of a context that has ended.
var (
	// ErrUnconfirmed is a write that was sent, and whose outcome is unknown. It is
	// stored whole or not at all, perhaps only later. So do not simply repeat it:
	// read what it would have stored, or repeat it with the same ids.
	ErrUnconfirmed = fault.ErrUnconfirmed
	// ErrTryAgain is a call that lost to another or met a busy node. It stored
	// nothing, and may succeed if it is repeated.
	ErrTryAgain = fault.ErrTryAgain
	// ErrClosed is a call on a [DB] that is closed.
	ErrClosed = fault.ErrClosed
)

// A DuplicateError says which rule an [ErrDuplicate] of a collection is about. Get it with [errors.As].
type DuplicateError interface {
	error
	// Collection returns the name of the collection.
	Collection() string
	// Index returns the Fields of the unique index, as [CollectionOf.Indexes] has
	// them, or "_id" for an id that is taken.
	Index() string
}
