package holder

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/wire"
)

const mendEvery = 10 * time.Second

var scrubKey = []byte{disk.SpaceNode, 's'}

// scrubbed is stored, so that a node that restarts often still gets through.
type scrubbed struct {
	Ended time.Time  // the last pass
	Next  depot.Mark // within this one
}

// sound checks a block, and has a rotten one mended.
func (h *Holder) sound(e depot.Entry) bool {
	if e.Block.ID() == e.ID {
		return true
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.rotten[e.ID] {
		h.Log.Warn("a block is rotten", "block", e.ID)
		h.rotten[e.ID] = true
		h.rot.Ring()
	}
	return false
}

func (h *Holder) scrub(ctx context.Context) {
	var progress scrubbed
	if row, found, _ := h.Disk.Get(scrubKey); !found || codec.Decode(row, &progress) != nil {
		progress = scrubbed{Ended: time.Now()}
	}
	for {
		if h.Disk.Room(0) == nil {
			_ = h.Disk.Set(scrubKey, codec.Append(nil, progress)) // at worst some is read twice
		}
		if !chore.Sleep(ctx, min(time.Until(progress.Ended.Add(h.ScrubEvery)), h.ScrubEvery)) {
			return
		}
		entries, next, err := h.Depot.Walk(progress.Next)
		if err != nil {
			h.Log.Error("the scrub cannot read some blocks", "error", err)
		}
		for _, e := range entries {
			if h.sound(e); h.limiter.WaitN(ctx, len(e.Block)) != nil {
				return
			}
		}
		if progress.Ended = time.Now().Add(-h.ScrubEvery); next == progress.Next {
			progress.Ended, next = time.Now(), 0
		}
		progress.Next = next
	}
}

// mend fetches good copies of rotten blocks. One that nobody has stays as it
// is: the fault may be in the reading.
func (h *Holder) mend(ctx context.Context) {
	h.mu.Lock()
	ids := slices.Collect(maps.Keys(h.rotten))
	h.mu.Unlock()
	held := slices.DeleteFunc(slices.Clone(ids), func(id blocks.ID) bool {
		size, err := h.Depot.Size(id)
		return err == nil && size == 0
	})
	reply, err := h.pull(ctx, &wire.Pull{IDs: held})
	if err != nil {
		if ctx.Err() == nil {
			h.Log.Error("cannot mend rotten blocks", "error", err)
		}
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range ids {
		delete(h.rotten, id)
	}
	for _, id := range reply.Lacking {
		h.rotten[id] = true
	}
}
