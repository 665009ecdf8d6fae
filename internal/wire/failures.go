package wire

import (
	"context"
	"errors"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// Failure returns the error that a node has sent. Only its kind and its words cross
// the network, so the words tell whether to try again.
func Failure(kind fault.Kind, message string) error {
	if kind == fault.Failed && strings.Contains(message, "try again") {
		return fault.TryAgainf("%s", message)
	}
	return kind.Errorf("%s", message)
}

// Refused reports whether a request's error says that it had no effect, and never will.
func Refused(err error) bool {
	switch {
	case errors.Is(err, fault.ErrMaybeServed):
		return false
	case errors.Is(err, fault.ErrTryAgain):
		return true
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded), errors.Is(err, ErrClosed):
		return false
	}
	return !errors.Is(err, fault.Unreachable) && !errors.Is(err, fault.Corrupt)
}

// Write is [Call] for a request that changes what the node stores. If that may have
// happened, its error is [fault.ErrUnconfirmed].
func Write[R Reply](ctx context.Context, conn Conn, req Asks[R]) (none R, _ error) {
	if err := ctx.Err(); err != nil {
		return none, err
	}
	reply, err := Call(ctx, conn, req)
	if err != nil && !Refused(err) {
		return none, fault.Unconfirmed(err)
	}
	return reply, err
}

// Sift returns the error that a client makes of a node's failure to serve a request.
//
// Callers act on an error's kind. "Not found" makes them create a document, and
// "invalid" makes them blame their input. A node can send any kind, so each request
// keeps only the kinds that describe the node's own state, or that the client goes
// on to verify.
func (op Op) Sift(kind fault.Kind, message string) error {
	switch {
	case op.Who == Pinning || op.Who == Operator:
	case kind == fault.NotFound && !op.mayLack():
		return fault.Corrupt.Errorf("the node answers %q with a claim that it cannot know to be true: %s", op.Name, message)
	case (kind == fault.Failed || kind == fault.Invalid) && op.onlyReads():
		return fault.Unreachable.Errorf("the node does not serve %q: %s", op.Name, message)
	case kind == fault.Invalid && !op.hasLimits():
		kind = fault.Failed
	}
	return Failure(kind, message)
}

// mayLack reports whether the request names a user or a version, which the node may not have.
func (op Op) mayLack() bool {
	switch op.NewRequest().(type) {
	case *Ways, *Login, *Lookup, *Past, *Audit:
		return true
	}
	return false
}

// onlyReads reports whether an honest node has no reason to refuse a caller who may ask.
func (op Op) onlyReads() bool {
	switch op.NewRequest().(type) {
	case *Enrol, *Login, *Join, *Amend, *Append, *Upload, *Collect, *Lock, *SetTag:
		return false
	}
	return true
}

// hasLimits reports whether the node enforces limits on what the user has asked for.
func (op Op) hasLimits() bool {
	switch op.NewRequest().(type) {
	case *Enrol, *Amend:
		return true
	}
	return false
}
