package holder

import (
	"context"

	"github.com/zdb/zdb/internal/depot"
)

// oldPacks are those of an index that was lost.
type oldPacks struct {
	listed   int      // yet to be read
	unlisted []string // cannot be read
}

// OldPacks returns the number of packs whose blocks are yet to be found again,
// and the names of those in which none can be.
func (h *Holder) OldPacks() (listed int, unlisted []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.old.listed, h.old.unlisted
}

func (h *Holder) countOldPacks() []depot.Mark {
	listed, unlisted, err := h.Depot.OldPacks()
	if err != nil {
		h.Log.Error("cannot list the packs", "error", err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.old = oldPacks{len(listed), unlisted}
	return listed
}

// salvage reads back the packs of a lost index, since they may hold a block's last copy.
func (h *Holder) salvage() {
	for _, pack := range h.countOldPacks() {
		if h.crew.Context().Err() != nil {
			return
		}
		if err := h.Depot.Salvage(pack); err != nil {
			h.Log.Debug("reading an old pack is put off", "error", err)
			continue
		}
		h.mu.Lock()
		h.old.listed--
		h.mu.Unlock()
	}
}

func (h *Holder) writeLists(ctx context.Context) {
	if err := h.Depot.WriteLists(ctx); err != nil {
		h.Log.Debug("some packs have no list of their blocks", "error", err)
	}
}
