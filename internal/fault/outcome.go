package fault

import (
	"context"
	"errors"
	"fmt"
)

// These say what a caller can do about a failure. They stand beside its kind,
// and change no exit status.
var (
	// ErrClosed is what calls fail with once the database is closed.
	ErrClosed = Failed.Errorf("the database is closed")
	// ErrTryAgain marks a failure that stored nothing, and that a repeat may not meet.
	ErrTryAgain = errors.New("try again")
	// ErrUnconfirmed marks a write that may have taken effect. See [Unconfirmed].
	ErrUnconfirmed = errors.New("the outcome is unknown")
	// ErrMaybeServed marks a request that a node may have carried out, although
	// its error reads like a refusal.
	ErrMaybeServed = errors.New("the request may have been served")
)

// Mark returns err with the same message and kind, but [errors.Is] also finds mark in it.
func Mark(err, mark error) error { return &marked{error: err, mark: mark} }

type marked struct {
	error
	mark error
}

func (m *marked) Unwrap() []error { return []error{m.error, m.mark} }

// TryAgainf formats a failure that is [ErrTryAgain].
func TryAgainf(format string, args ...any) error {
	return Mark(Failed.Errorf(format, args...), ErrTryAgain)
}

// Unconfirmed returns the error of a write that was sent, and whose outcome the
// cause has kept from the writer.
func Unconfirmed(cause error) error { return &unconfirmed{cause} }

// unconfirmed has no Unwrap. It passes for all that its cause is except
// [ErrTryAgain], since a repeat could store the write twice.
type unconfirmed struct{ cause error }

func (u *unconfirmed) Error() string {
	return fmt.Sprintf("the commit is unconfirmed, and may have taken effect or may yet do so: %v", u.cause)
}

func (u *unconfirmed) Is(target error) bool {
	switch target {
	case ErrUnconfirmed:
		return true
	case ErrTryAgain:
		return false
	case Unreachable:
		// No node answered in time. Programs have long taken this kind to mean that a write may be stored.
		return errors.Is(u.cause, target) || errors.Is(u.cause, context.DeadlineExceeded)
	}
	return errors.Is(u.cause, target)
}

func (u *unconfirmed) As(target any) bool { return errors.As(u.cause, target) }

// WithoutDoubt undoes [Unconfirmed], for a failure that goes to others than the
// writer. Their own writes were not sent.
func WithoutDoubt(err error) error {
	if u, found := errors.AsType[*unconfirmed](err); found {
		return u.cause
	}
	return err
}
