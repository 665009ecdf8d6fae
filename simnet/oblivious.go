package simnet

import (
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/wire"
)

func bucketsOf(req *wire.Mix) (ids []blocks.ID) {
	for _, read := range req.Reads {
		for _, slot := range read {
			ids = append(ids, slot.Bucket)
		}
	}
	return ids
}

// answered returns the block that an item of a [wire.GetReply] stands for.
func answered(req wire.Request, i int) blocks.ID {
	if mix, ok := req.(*wire.Mix); ok {
		return mix.Reads[i][0].Bucket
	}
	return req.(*wire.Get).IDs[i]
}
