package consensus

import (
	"context"
	"errors"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/chore"
)

// Raft bounds its log by a count of entries, and an entry can take megabytes. So once
// the log has grown by keptLogBytes, the entries from before the last such growth are deleted.
const keptLogBytes = 16 << 20

// A gauge measures what has been written to Raft's log since it was last trimmed.
type gauge struct {
	overfull chore.Bell

	mu    sync.Mutex
	bytes int
	// spare is the last index that is not among the latest keptLogBytes, and next
	// the one that will be when the log has grown by that much again.
	spare, next uint64
}

func (g *gauge) add(entries []*raft.Log) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, entry := range entries {
		g.bytes += len(entry.Data)
		if g.bytes < keptLogBytes {
			continue
		}
		g.bytes = 0
		g.spare = g.next
		g.next = entry.Index
		g.overfull.Ring()
	}
}

func (g *gauge) lastSpare() uint64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.spare
}

func (g *Group) trimWhenRung(ctx context.Context) {
	for g.store.gauge.overfull.Heard(ctx) {
		if err := g.trim(ctx); err != nil {
			g.Log.Debug("trimming Raft's log is put off", "error", err)
		}
	}
}

// trim deletes the spare entries that the state has applied.
func (g *Group) trim(ctx context.Context) error {
	if err := g.erasing.Enter(ctx); err != nil {
		return err
	}
	defer g.erasing.Leave()
	spare := g.store.gauge.lastSpare()
	if g.store.latest().Index < spare {
		if err := g.raft.Snapshot().Error(); err != nil && !errors.Is(err, raft.ErrNothingNewToSnapshot) {
			return err
		}
	}
	// The snapshot's own entry stays, for the reason that cutLog gives.
	if end := min(spare+1, g.store.latest().Index); end > 1 {
		return g.store.DeleteRange(0, end-1)
	}
	return nil
}
