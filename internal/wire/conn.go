// Package wire is the protocol between clients and nodes: its messages, and
// the connection that carries them.
package wire

import (
	"context"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// A Conn is a client's way to the swarm, or to the node embedded in its
// process. It is safe for concurrent use.
//
// It reconnects by itself, logs in again, and repeats the requests that were
// in flight, so every request is safe to repeat. When no node answers for some
// seconds, they fail with fault.Unreachable.
type Conn interface {
	// Get reads any number of blocks in one round trip, from whoever holds them.
	blocks.Getter

	// Mix answers any number of reads in one round trip, from whoever holds their
	// buckets. It passes answers to accept, one at a time, and asks another peer
	// for the same slots if one is refused.
	Mix(ctx context.Context, slotSize int, reads []SlotRead, accept func(i int, answer []byte) bool) error

	// Start sends a request without waiting. Requests that are started before
	// any of them is awaited share one round trip, also with a call of Get.
	// The node may serve them in any order.
	Start(ctx context.Context, req Request) Pending

	// Login proves a way into an account and makes it the connection's user.
	// The proof signs the node's id and a challenge that only this connection
	// can use.
	Login(ctx context.Context, user string, way record.Signer) (*LoginReply, error)

	// Traffic returns the totals since the connection was made.
	Traffic() Traffic

	Close() error
}

// ErrClosed is what calls fail with once their Conn is closed.
var ErrClosed = fault.ErrClosed

// Pending waits for the reply to a request. It is called at most once.
type Pending func() (Reply, error)

// Traffic is what a connection has cost.
type Traffic struct {
	RoundTrips int64 // sequential waits on the network
	BytesIn    int64
	BytesOut   int64
}

// A Request is a pointer to one of this package's requests.
type Request interface{ request() }

// A Reply is a pointer to one of this package's replies.
type Reply interface{ reply() }

// Asks is a request that is answered with an R.
type Asks[R Reply] interface {
	Request
	answeredBy(R)
}

// Send is [Conn.Start] with the reply's type.
func Send[R Reply](ctx context.Context, conn Conn, req Asks[R]) func() (R, error) {
	pending := conn.Start(ctx, req)
	return func() (R, error) {
		reply, err := pending()
		typed, ok := reply.(R)
		if err == nil && !ok {
			err = fault.Corrupt.Errorf("the node answered %T with %T", req, reply)
		}
		return typed, err
	}
}

// Call sends a request and waits for its reply.
func Call[R Reply](ctx context.Context, conn Conn, req Asks[R]) (R, error) {
	return Send(ctx, conn, req)()
}

// asks and answers are embedded to mark requests and replies.
type (
	asks[R Reply] struct{}
	answers       struct{}
)

func (asks[R]) request()     {}
func (asks[R]) answeredBy(R) {}
func (answers) reply()       {}

// Done is the reply that says only that a request succeeded.
type Done struct{ answers }
