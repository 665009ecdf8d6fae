package remote

import (
	"context"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/wire"
)

// mixed is what makes a want one read of a [Conn.Mix].
type mixed struct {
	slotSize int
	slots    wire.SlotRead
	accept   func(answer []byte) bool
}

// Mix implements [wire.Conn]. Holders are chosen, hedged and passed over as in Get.
func (c *Conn) Mix(ctx context.Context, slotSize int, reads []wire.SlotRead, accept func(int, []byte) bool) error {
	wants := make([]*want, len(reads))
	for i, read := range reads {
		wants[i] = &want{id: read[0].Bucket, mix: &mixed{slotSize, read, func(answer []byte) bool { return accept(i, answer) }}}
	}
	return c.read(ctx, wants)
}

func (w *want) accepts(answer blocks.Block) bool {
	if w.mix != nil {
		return w.mix.accept(answer)
	}
	return answer.ID() == w.id
}

// requestFor takes wants that are all for blocks, or all for slots.
func requestFor(wants []*want, anywhere bool) wire.Asks[*wire.GetReply] {
	if first := wants[0].mix; first != nil {
		req := &wire.Mix{SlotSize: first.slotSize, Anywhere: anywhere}
		for _, w := range wants {
			req.Reads = append(req.Reads, w.mix.slots)
		}
		return req
	}
	req := &wire.Get{Anywhere: anywhere}
	for _, w := range wants {
		req.IDs = append(req.IDs, w.id)
	}
	return req
}
