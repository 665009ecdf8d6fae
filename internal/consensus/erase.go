package consensus

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/state"
)

var (
	errLogBehind = errors.New("the node has yet to catch up with the leader")
	errBacklog   = errors.New("another node is catching up with this one")
)

func (g *Group) eraseWhenRung(ctx context.Context) {
	for g.store.indebted.Heard(ctx) {
		for g.erase(ctx) != nil && chore.Sleep(ctx, g.Timeout/2) {
			g.Log.Debug("erasing pruned records is put off")
		}
	}
}

// AwaitErasure returns once this node has applied Raft's log up to an index,
// and all that was erased up to there has left its disk.
func (g *Group) AwaitErasure(ctx context.Context, applied uint64) error {
	for {
		err := errLogBehind
		if g.Machine.Applied() >= applied {
			err = g.erase(ctx)
		}
		if err == nil {
			return nil
		}
		if !chore.Sleep(ctx, 20*time.Millisecond) {
			return err
		}
	}
}

// erase pays the state's debts. Raft's log has the erased records too, so all of it is cut.
func (g *Group) erase(ctx context.Context) error {
	if err := g.erasing.Enter(ctx); err != nil {
		return err
	}
	defer g.erasing.Leave()
	debts, err := g.Machine.Debts()
	if err != nil || debts.None() {
		return err
	}
	if g.store.latest().Index < debts.Applied {
		if err := g.raft.Snapshot().Error(); err != nil && !errors.Is(err, raft.ErrNothingNewToSnapshot) {
			return err
		}
	}
	if g.store.latest().Index < debts.Applied {
		return errLogBehind
	}
	if g.store.backlogs.firstNeeded() < g.store.latest().Index {
		return errBacklog
	}
	if err := g.store.cut(); err != nil {
		return err
	}
	return g.Machine.Erase(ctx, debts, state.Span{Start: entryKey(0), End: entriesEnd})
}
