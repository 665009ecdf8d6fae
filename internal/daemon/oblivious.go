package daemon

import (
	"context"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/wire"
)

// mix answers from the depot. A leader stands in for holders that the client
// cannot reach, by fetching their buckets whole.
func (c *caller) mix(ctx context.Context, req *wire.Mix) (wire.Reply, error) {
	var lastID blocks.ID
	var last blocks.Block
	return req.Answer(func(id blocks.ID, offset, size int) ([]byte, error) {
		slot, err := c.holder.Depot.Slot(id, offset, size)
		if slot != nil || err != nil || !req.Anywhere {
			return slot, err
		}
		if last == nil || id != lastID {
			reply, err := c.lead(ctx, c.id, &wire.Get{IDs: []blocks.ID{id}, Anywhere: true})
			if err != nil {
				return nil, err
			}
			lastID, last = id, reply.(*wire.GetReply).Blocks[0]
		}
		if len(last) < offset+size {
			return nil, nil
		}
		return last[offset : offset+size], nil
	})
}
