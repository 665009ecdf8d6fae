package sim_test

import (
	"context"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

// handingOver makes a leader say that it leads, but turn all requests away for a while.
func handingOver(span time.Duration) sim.Hook {
	end := time.Now().Add(span)
	return func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
		if _, hello := req.(*wire.Hello); !hello && time.Now().Before(end) {
			return nil, rpc.ErrNotLeader
		}
		return next(ctx, req)
	}
}

func TestARequestOutlastsAHandoverButNotForEver(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		w.leader().SetHook(handingOver(7 * time.Second))
		w.ok(w.ada.Delta(w.Context(), nil))

		w.leader().SetHook(handingOver(time.Hour))
		w.within(9*time.Second, func() { w.fails(w.ada.Delta(w.Context(), nil), fault.Unreachable) })

		ctx, cancel := context.WithTimeout(w.Context(), 5*time.Second)
		defer cancel()
		w.within(5*time.Second, func() { w.fails(w.ada.Delta(ctx, nil), context.DeadlineExceeded) })
	})
}
