package zdb_test

import (
	"context"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

// The link goes silent before a call or in the middle of it. The longer limit
// ends while a lease is being renewed, and the second call meets what the first left.
func TestEveryCallReturnsAtItsDeadline(t *testing.T) {
	for name, options := range map[string][]zdb.Option{"plain": nil, "oblivious": {zdb.Oblivious()}} {
		simulate(t, simnet.Config{}, func(w *world) {
			ada := w.enrol("ada", options...)
			for _, call := range slices.Sorted(maps.Keys(everyCall)) {
				for silentAfter, limit := range map[time.Duration]time.Duration{0: 200 * time.Millisecond, 2 * paperLink.Latency: 3 * time.Second} {
					w.put(ada, 1, "one")
					silence := time.AfterFunc(silentAfter, ada.client.Isolate)
					for range 2 {
						start := time.Now()
						err := w.within(limit, func(ctx context.Context) error { return everyCall[call](ctx, ada.DB) })
						if took := time.Since(start); took > limit+paperLink.Latency {
							t.Errorf("%s, %s: a limit of %v took %v: %v", name, call, limit, took, err)
						}
					}
					silence.Stop()
					w.swarm.Heal()
					time.Sleep(20 * time.Second)
				}
			}
		})
	}
}
