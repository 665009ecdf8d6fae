// Package fault classifies errors. A kind keeps its number across the network
// and decides a command's exit status.
package fault

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// Kind is a class of failure. It is an error itself, for use with [errors.Is].
type Kind uint8

// Each kind's number is the exit status of a command that fails with it.
const (
	Failed      Kind = 1
	Invalid     Kind = 2
	NotFound    Kind = 3
	Denied      Kind = 4
	Unreachable Kind = 5
	Corrupt     Kind = 6
)

func (k Kind) Error() string {
	switch k {
	case Invalid:
		return "invalid request"
	case NotFound:
		return "not found"
	case Denied:
		return "denied"
	case Unreachable:
		return "swarm unreachable"
	case Corrupt:
		return "tampering, rollback or corruption"
	default:
		return "failed"
	}
}

// AfterRollback is the next step for a node that is behind what a device has seen.
const AfterRollback = "if its operator put it back to an older copy and you accept the loss, run `zdb accept-rollback`"

// Errorf formats an error of this kind. The message is shown to users as it
// stands, so it should name the cause and the next step.
func (k Kind) Errorf(format string, args ...any) error {
	return &classified{kind: k, error: fmt.Errorf(format, args...)}
}

// KindOf returns the outermost kind in err's chain, or Failed if it has none.
func KindOf(err error) Kind {
	kind := Failed
	errors.As(err, &kind)
	return kind
}

type classified struct {
	error
	kind Kind
}

func (c *classified) Unwrap() []error { return []error{c.kind, c.error} }

// Printable makes another machine's words fit for a terminal or a log.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, fmt.Sprintf("%.1000s", text))
}
