package holder

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
)

var scrubKey = []byte{disk.SpaceNode, 's'}

// scrubbed is stored, so that a node that restarts often still gets through.
type scrubbed struct {
	Ended time.Time  // the last pass
	Next  depot.Mark // within this one
}

// scrub reads all blocks, over and over.
func (h *Holder) scrub(ctx context.Context) {
	var progress scrubbed
	row, found, _ := h.Disk.Get(scrubKey)
	if !found || codec.Decode(row, &progress) != nil || progress.Ended.After(h.Clock.Own()) {
		progress.Ended = h.Clock.Own()
	}
	for {
		h.remember(scrubKey, codec.Append(nil, progress))
		due := progress.Ended.Add(h.ScrubEvery).Sub(h.Clock.Own())
		if progress.Next == 0 && !chore.Sleep(ctx, min(due, h.ScrubEvery)) {
			return
		}
		entries, next, err := h.Depot.Walk(progress.Next)
		if err != nil {
			h.Log.Error("the scrub cannot read some blocks: check the disk", "error", err)
		}
		for _, e := range entries {
			h.sound(e)
			if h.limiter.WaitN(ctx, len(e.Block)) != nil {
				return
			}
		}
		if next == progress.Next {
			progress = scrubbed{Ended: h.Clock.Own()}
		} else {
			progress.Next = next
		}
	}
}

// remember stores a row whose loss costs only work.
func (h *Holder) remember(key, row []byte) {
	if h.Disk.Room(disk.StateDir, 0) == nil {
		_ = h.Disk.Set(key, row)
	}
}
