package pin

import (
	"context"

	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A short request can have a long answer, which waits in memory until the other pinning
// nodes confirm that this one leads. So answers draw on two budgets, the user's and then
// the node's. A user's holds one longest answer and a bit, so at most one of their requests
// waits for the node's, and no user can crowd out the rest.
const (
	userAnswers = wire.MaxAnswer + 16<<20
	nodeAnswers = 4 * wire.MaxAnswer
)

// A call is one request that a session serves.
type call struct {
	*Session
	user *budget
	held int64 // of both budgets, for the answer
}

// build makes an answer within the budgets. Its size is unknown until then, so
// read runs with room for the longest, and must not wait.
func build[R wire.Reply](ctx context.Context, c *call, read func() (R, error)) (reply R, err error) {
	c.shrink(0)
	if c.user == nil {
		c.user = c.service.budgetOf(c.callerName())
	}
	if err := c.user.answers.Acquire(ctx, wire.MaxAnswer); err != nil {
		return reply, err
	}
	if err := c.service.answers.Acquire(ctx, wire.MaxAnswer); err != nil {
		c.user.answers.Release(wire.MaxAnswer)
		return reply, err
	}
	c.held = wire.MaxAnswer
	if reply, err = read(); err != nil {
		c.shrink(0)
		var none R
		return none, err
	}
	c.shrink(sizeOf(reply))
	return reply, nil
}

// shrink gives back what the call holds beyond size.
func (c *call) shrink(size int) {
	if spare := c.held - int64(size); spare > 0 {
		c.service.answers.Release(spare)
		c.user.answers.Release(spare)
		c.held -= spare
	}
}

// sizeOf returns about how many bytes the long parts of a reply take.
func sizeOf(reply wire.Reply) (size int) {
	const grantSize = 10 << 10 // at most, with its letter
	switch reply := reply.(type) {
	case *wire.Missed:
		size = total(reply.Policies) + total(reply.Records) + len(reply.Manifest)
	case *wire.PastReply:
		size = total(reply.Records)
	case *wire.WaysReply:
		size = total(reply.Params)
	case *wire.LedgerReply:
		size = len(reply.Live) * len(record.ChunkHash{})
	case *wire.GrantsReply:
		size = len(reply.Grants) * grantSize
	case *wire.ReceivedReply:
		for _, offer := range reply.Offers {
			size += grantSize + len(offer.Manifest) + len(offer.OwnerKeys.Keys.Mail) + len(offer.OwnerKeys.Keys.Sharing)
		}
	case *wire.KeptReply:
		for _, tag := range reply.Tags {
			size += len(tag.Name)
		}
	case *wire.LookupReply:
		size = len(reply.Keys.Mail) + len(reply.Keys.Sharing)
		for _, seat := range reply.Seats {
			size += len(seat.Keys)
		}
	}
	return size
}

func total[B ~[]byte](parts []B) (size int) {
	for _, part := range parts {
		size += len(part)
	}
	return size
}
