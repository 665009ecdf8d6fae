package embedded

import (
	"context"
	"math"
	"slices"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/state"
)

// keeper holds every block in the one depot.
type keeper struct {
	depot    *depot.Depot
	machine  *state.Machine
	entering sync.RWMutex // shared while blocks are stored but not yet in the ledger
}

func (k *keeper) Keep(_ context.Context, entries []depot.Entry, enter func() error) error {
	k.entering.RLock()
	defer k.entering.RUnlock()
	if len(entries) > 0 {
		if err := k.depot.Put(entries); err != nil {
			return err
		}
	}
	return enter()
}

func (k *keeper) Discard(_ context.Context, ids []blocks.ID) error {
	k.entering.Lock()
	defer k.entering.Unlock()
	err := k.machine.Read(func(r *state.Reader) error {
		ids = slices.DeleteFunc(slices.Clone(ids), r.HasBlock)
		return nil
	})
	if err != nil {
		return err
	}
	return k.depot.Drop(ids, math.MaxUint64)
}

// dropLeftovers deletes the blocks that a crash left outside the ledger.
func (k *keeper) dropLeftovers(ctx context.Context) error {
	var entered int64
	err := k.machine.Read(func(r *state.Reader) error {
		entered = r.BlockCount()
		return nil
	})
	const page = 1 << 16
	for span := placement.Everything(); err == nil && k.depot.Summary().Blocks > entered; {
		var ids []blocks.ID
		if ids, err = k.depot.List(span, page); err == nil {
			err = k.Discard(ctx, ids)
		}
		if len(ids) < page {
			break
		}
		span.First = ids[page-1]
	}
	return err
}
