package zdb_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

func TestAFullAccountCanDeleteAndEraseWithinItsLoan(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		const count = 150_000
		r.must(loadRows(r.ctx, ada, 0, count))
		r.must(ada.Retain(r.ctx, 0))
		before, err := ada.Usage(r.ctx)
		r.must(err)
		r.must(errorOf(sim.Operate(r.ctx, r.swarm, &wire.SetUser{User: "ada", Quota: &before.Used})))
		// These lie in every leaf, so erasing them rewrites far more than the loan.
		r.fails(errorOf(rows(ada).DeleteWhere(r.ctx, zdb.Where("rank < 30000"))), zdb.ErrDenied, "delete less at a time")
		r.must(errorOf(rows(ada).DeleteWhere(r.ctx, zdb.Where("rank < 2000"))))
		r.must(ada.Retain(r.ctx, 0))
		r.must(ada.Rekey(r.ctx, nil))
		r.must(ada.Retain(r.ctx, 0))
		if after, err := ada.Usage(r.ctx); err != nil || after.Used >= before.Used || before.Used < 3<<20 {
			t.Errorf("the account used %d bytes, and now %d: %v", before.Used, after.Used, err)
		}
		r.must(errorOf(ada.Check(r.ctx, nil)))
	})
}

func TestAWriterWhoClaimsToDeleteLeavesTheOwnerRoom(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		r.enrol("bob")
		r.must(errorOf(sim.Operate(r.ctx, r.swarm, &wire.SetUser{User: "ada", Quota: new(int64(2_000_000))})))
		r.must(errors.Join(errorOf(ada.AddWriter(r.ctx, "bob", "")), ada.Retain(r.ctx, 0)))
		bob := r.login("bob", zdb.Database("ada/main"))
		r.node.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
			switch req := req.(type) {
			case *wire.Append:
				req.Upkeep = true
			case *wire.Upload:
				req.Upkeep = true
			}
			return next(ctx, req)
		})
		id := 1
		for _, fill := range []func(int) row{noise, noise} {
			for errorOf(rows(bob).Put(r.ctx, fill(id))) == nil {
				id++
			}
			time.Sleep(3 * time.Minute)
		}
		r.node.SetHook(nil)
		const limit = 2_000_000 + 1_448_154/2 // the quota, and half of its loan
		if usage, err := ada.Usage(r.ctx); err != nil || usage.Used > limit || usage.Used < 2_000_000 {
			t.Errorf("the account uses %d bytes: %v", usage.Used, err)
		}
		r.must(ada.RemoveWriter(r.ctx, "bob"))
		r.must(errorOf(rows(ada).DeleteWhere(r.ctx, zdb.All())))
		r.must(ada.Retain(r.ctx, 0))
		r.put(ada, 1, "there is room again")
	})
}

func TestPoliciesAreFoldedAsCommitsAre(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		// Together these are more than the node lets a tail hold.
		for range 16 {
			r.must(zdb.LogOf(ada.DB).Amend(r.ctx, func(p *record.Policy, _ seal.Epochs) error {
				p.Writers = append(p.Writers[:1], record.Writer{User: "x", Signer: record.PublicKey{1}, Keys: make([]byte, 500<<10)})
				return nil
			}))
			time.Sleep(time.Second)
		}
		r.put(ada, 1, "one")
	})
}

func TestAnObliviousDatabasesLoanLeavesTheOwnerRoomInOthers(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		r.put(ada, 1, "one")
		r.must(ada.CreateDatabase(r.ctx, "hidden", zdb.DatabaseOptions{Oblivious: true}))
		r.must(errorOf(sim.Operate(r.ctx, r.swarm, &wire.SetUser{User: "ada", Quota: new(int64(8_000_000))})))
		hidden := r.login("ada", zdb.Database("hidden"))
		id := 1
		for errorOf(rows(hidden).Put(r.ctx, noise(id))) == nil {
			id++
		}
		if usage, err := ada.Usage(r.ctx); err != nil || usage.Used < 11_000_000 {
			t.Fatalf("the account uses %d bytes, which the loan alone covers: %v", usage.Used, err)
		}
		r.must(errorOf(rows(ada).Delete(r.ctx, 1)))
	})
}
