package zdb_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

func TestAFailedReadFailsItsTransaction(t *testing.T) {
	for kind, want := range map[fault.Kind]error{
		fault.NotFound: zdb.ErrCorrupt, fault.Invalid: zdb.ErrUnreachable, fault.Failed: zdb.ErrUnreachable, fault.Denied: zdb.ErrDenied,
	} {
		onRig(t, sim.Config{}, func(r *rig) {
			ada := r.enrol("ada", zdb.CacheSize(0))
			r.must(loadRows(r.ctx, ada, 0, 3000))
			careless := func(tx *zdb.Tx) bool {
				answer(r, func(*wire.Get, honest) (wire.Reply, error) { return nil, kind.Errorf("there is no document 1500") })
				defer r.node.SetHook(nil)
				_, err := rows(tx).Get(r.ctx, 1500)
				if errors.Is(err, zdb.ErrNotFound) {
					t.Errorf("a document that exists is not found: %v", err)
				}
				return err == nil
			}
			r.fails(ada.Update(r.ctx, func(tx *zdb.Tx) error {
				if careless(tx) {
					return nil
				}
				return errorOf(rows(tx).Put(r.ctx, row{ID: 1500, Text: "made because it seemed absent"}))
			}), want, "")
			r.fails(ada.View(r.ctx, func(tx *zdb.Tx) error { careless(tx); return nil }), want, "")
			r.has(ada, 1500, rowOf(1500).Text)
		})
	}
}

func TestTheNodeCannotCallAKeptVersionExpired(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		r.must(ada.Retain(r.ctx, 5*time.Minute))
		time.Sleep(time.Second)
		for _, text := range []string{"first", "second", "third"} {
			r.put(ada, 1, text)
		}
		claim := func(floor zdb.Version) error {
			r.node.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
				if past, is := req.(*wire.Past); is && past.Snapshot {
					return nil, fault.NotFound.Errorf("it is no longer kept")
				}
				reply, err := next(ctx, req)
				if kept, is := reply.(*wire.KeptReply); is {
					kept.Floor = max(kept.Floor, record.Version(floor))
				}
				return reply, err
			})
			defer r.node.SetHook(nil)
			return errorOf(rows(ada.At(3)).Get(r.ctx, 1))
		}
		for _, floor := range []zdb.Version{0, 4, 5, 100} {
			r.fails(claim(floor), zdb.ErrCorrupt, "should still keep")
		}
		time.Sleep(5 * time.Minute)
		r.fails(claim(4), zdb.ErrNotFound, "")
	})
}

func TestAnObliviousGetCostsTheSameForEveryID(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", zdb.Oblivious(), smallBlocks)
		r.must(loadRows(r.ctx, ada, 100, 3000))
		for id := 1000; id < 1200; id++ { // These end up in the recent tree.
			r.put(ada, id, rowOf(-id).Text)
		}
		time.Sleep(time.Second)
		r.put(ada, 777, "in the tail")
		r.must(errorOf(rows(ada).Delete(r.ctx, 778)))
		var reads atomic.Int64
		answer(r, func(req *wire.Mix, serve honest) (wire.Reply, error) {
			for _, read := range req.Reads {
				if len(read) > 1 { // An eviction reads one slot at a time.
					reads.Add(1)
				}
			}
			return serve()
		})
		cost := func(id int) int64 {
			time.Sleep(time.Second)
			reads.Store(0)
			if _, err := rows(ada).Get(r.ctx, id); !errors.Is(err, zdb.ErrNotFound) {
				r.must(err)
			}
			return reads.Load()
		}
		ids := []int{500, 777, 778, 1001, 1100, 1199, 2999, 0, 99999}
		for _, id := range ids {
			cost(id) // Branches are cached.
		}
		for _, id := range ids {
			if got, want := cost(id), cost(2000); got != want || got == 0 {
				t.Errorf("a get of %d reads %d blocks, and one of an old document %d", id, got, want)
			}
		}
	})
}
