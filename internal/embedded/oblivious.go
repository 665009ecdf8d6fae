package embedded

import (
	"context"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// Mix implements [wire.Conn].
func (c *Conn) Mix(ctx context.Context, slotSize int, reads []wire.SlotRead, accept func(int, []byte) bool) error {
	if err := c.begin(ctx); err != nil {
		return err
	}
	defer c.running.Done()
	for i, read := range reads {
		reply, err := (&wire.Mix{SlotSize: slotSize, Reads: reads[i : i+1]}).Answer(c.node.keeper.depot.Slot)
		switch {
		case err != nil:
			return err
		case reply.Blocks[0] == nil:
			return blocks.Missing(read[0].Bucket)
		case !accept(i, reply.Blocks[0]):
			return fault.Corrupt.Errorf("the block %s or one beside it is damaged", read[0].Bucket)
		}
	}
	return nil
}
