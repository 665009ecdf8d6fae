package holder

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/wire"
)

const (
	mendEvery  = 5 * time.Second
	tryEvery   = 5 * time.Second
	checkEvery = time.Minute

	// maxMissing bounds the memory for the names of missing blocks. The rest wait their turn.
	maxMissing = 1 << 18
	// maxRecalled is how many rotten blocks a node remembers over a restart.
	maxRecalled = 1024
	// mendBlocks is how many blocks are mended before the count is brought up to date.
	mendBlocks = 4096
)

var rottenKey = []byte{disk.SpaceNode, 'r'}

// sound checks a block, and has a rotten one mended.
func (h *Holder) sound(e depot.Entry) bool {
	if e.Block.ID() == e.ID {
		return true
	}
	h.noteRotten(e.ID)
	return false
}

func (h *Holder) noteRotten(ids ...blocks.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	before := len(h.rotten)
	for _, id := range ids {
		h.rotten[id] = true
	}
	if len(h.rotten) > before {
		h.rot.Ring()
	}
}

// unmendable returns the rotten blocks of a member that takes no blocks. It does
// not claim to hold those, so that another member stands in.
func (h *Holder) unmendable() map[blocks.ID]bool {
	if h.Room() == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return maps.Clone(h.rotten)
}

// recallRotten keeps a restart from hiding blocks that could not be mended.
func (h *Holder) recallRotten() {
	var ids []blocks.ID
	if row, found, _ := h.Disk.Get(rottenKey); found && codec.Decode(row, &ids) == nil {
		h.noteRotten(ids...)
	}
}

func (h *Holder) check(context.Context) {
	h.findMissing()
	h.salvage()
}

// findMissing has the blocks mended whose packs are gone or cut short.
func (h *Holder) findMissing() {
	loss, err := h.Depot.Missing(maxMissing)
	if err != nil {
		h.Log.Error("cannot compare the packs with their index", "error", err)
		return
	}
	h.noteRotten(loss.IDs...)
	loss.IDs = nil
	h.mu.Lock()
	defer h.mu.Unlock()
	h.loss = loss
}

// mend fetches good copies of rotten blocks. One that nobody has stays as it
// is: the fault may be in the reading.
func (h *Holder) mend(ctx context.Context) {
	h.mu.Lock()
	ids := slices.Collect(maps.Keys(h.rotten))
	h.mu.Unlock()
	if len(ids) == 0 {
		return
	}
	// A read may have met the first block of a pack that is gone.
	h.findMissing()
	mended := 0
	for part := range slices.Chunk(ids, mendBlocks) {
		count, err := h.mendSome(ctx, part)
		mended += count
		if err != nil {
			h.Log.Debug("mending blocks is put off", "error", err)
		}
	}
	if mended > 0 {
		h.findMissing()
	}
	h.mu.Lock()
	left := slices.SortedFunc(maps.Keys(h.rotten), blocks.ID.Compare)
	h.mu.Unlock()
	h.remember(rottenKey, codec.Append(nil, left[:min(len(left), maxRecalled)]))
}

func (h *Holder) mendSome(ctx context.Context, ids []blocks.ID) (mended int, err error) {
	var held, dropped []blocks.ID
	for _, id := range ids {
		if size, err := h.Depot.Size(id); err == nil && size == 0 {
			dropped = append(dropped, id)
		} else {
			held = append(held, id)
		}
	}
	h.forgetRotten(dropped, nil)
	reply, err := h.pull(ctx, &wire.Pull{IDs: held})
	if err != nil {
		return len(dropped), err
	}
	h.forgetRotten(held, reply.Lacking)
	return len(ids) - len(reply.Lacking), nil
}

func (h *Holder) forgetRotten(ids, except []blocks.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range ids {
		delete(h.rotten, id)
	}
	for _, id := range except {
		h.rotten[id] = true
	}
}
