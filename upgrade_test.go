package zdb_test

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

func (r *rig) plan(t terminal) zdb.UpgradePlan {
	r.Helper()
	plan, err := t.PlanUpgrade(r.ctx)
	r.must(err)
	return plan
}

// upgradeInSteps stops an upgrade after one request, then after two, and so on until it is done.
func (r *rig) upgradeInSteps(t terminal, between func()) {
	for requests := int64(1); r.plan(t).Needed(); requests++ {
		ctx, stop := context.WithCancel(r.ctx)
		var seen atomic.Int64
		r.node.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
			if seen.Add(1) == requests {
				stop()
			}
			return next(ctx, req)
		})
		if err := t.Upgrade(ctx); !errors.Is(err, context.Canceled) {
			r.must(err)
		}
		stop()
		time.Sleep(time.Second)
		between()
	}
}

func TestAnUpgradeCanBeStoppedAtAnyStepAndKeepsAll(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", formatOne)
		r.enrol("bob")
		r.enrol("cy")
		for name, options := range map[string]zdb.DatabaseOptions{"once": {WriteOnce: true}, "hidden": {Oblivious: true}} {
			r.must(ada.CreateDatabase(r.ctx, name, options))
			other := r.login("ada", zdb.Database(name))
			r.put(other, 1, name)
			r.must(other.Close())
		}
		r.put(ada, 1, "first")
		tag, err := ada.AddTag(r.ctx, "first", 0)
		r.must(errors.Join(err, errorOf(ada.AddWriter(r.ctx, "bob", ""))))
		frozen, live := r.shareRows(ada, "cy", zdb.ShareOptions{Snapshot: true}), r.shareRows(ada, "cy", zdb.ShareOptions{})
		writer, reader := r.login("bob", zdb.Database("ada/main")), r.login("cy", zdb.ReadShare(live))
		r.fails(errorOf(ada.RekeyIdentity(r.ctx, nil)), fault.Failed, "zdb upgrade")

		ada, err = r.reopen(ada)
		r.must(err)
		plan := r.plan(ada)
		r.equal("the plan", plan.Databases[0], zdb.DatabaseUpgrade{Name: "main", Writers: []string{"bob"}, Readers: []string{"cy"}, Tags: []zdb.Tag{tag}})
		r.equal("its databases", len(plan.Databases), 3)
		r.upgradeInSteps(ada, func() { r.put(writer, 1, "meanwhile") })

		fresh := r.login("ada")
		tags, err := fresh.Tags(r.ctx)
		r.must(err)
		r.equal("the tags", tags, []zdb.Tag{tag})
		r.has(fresh.At(tag.Version), 1, "first")
		r.put(writer, 2, "later")
		r.has(reader, 2, "later")
		r.has(r.login("cy", zdb.ReadShare(frozen)), 1, "first")
		r.newIdentity(fresh)
		for _, name := range []string{"once", "hidden"} {
			other := r.login("ada", zdb.Database(name))
			r.has(other, 1, name)
			r.must(errorOf(other.Check(r.ctx, nil)))
		}
	})
}

func TestANodeThatClaimsFormatOneDrawsAWarningOrIsNotBelieved(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		answer(r, func(*wire.Formats, honest) (wire.Reply, error) { return nil, fault.Denied.Errorf("no such request") })
		r.must(ada.CreateDatabase(r.ctx, "second", zdb.DatabaseOptions{}))
		r.equal("the new database needs an upgrade", r.plan(ada).Needed(), false)
		r.equal("warnings", r.warnings.take(), "")

		bob := r.enrol("bob")
		r.must(bob.CreateDatabase(r.ctx, "second", zdb.DatabaseOptions{}))
		r.equal("warnings", strings.Count(r.warnings.take(), "has format 1"), 2)
		r.fails(bob.Upgrade(r.ctx), fault.Failed, "serves only format 1")
	})
}

func TestTheNodeCannotMoveHideOrBringBackATag(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", smallBlocks)
		r.enrol("bob")
		r.must(errorOf(ada.AddWriter(r.ctx, "bob", "")))
		var lists [][]wire.Tag
		answer(r, func(_ *wire.Kept, serve honest) (wire.Reply, error) {
			reply, err := serve()
			lists = append(lists, reply.(*wire.KeptReply).Tags)
			return reply, err
		})
		for _, text := range []string{"old", "new"} {
			r.put(ada, 1, text)
			_ = ada.RemoveTag(r.ctx, "good") // At first there is none.
			r.must(errorOf(ada.AddTag(r.ctx, "good", 0)))
		}
		// The records that changed the tags are then behind a checkpoint, and pruned.
		r.must(errors.Join(ada.Retain(r.ctx, 0), errorOf(ada.AddTag(r.ctx, "more", 0)), loadRows(r.ctx, ada, 2, 500), ada.Retain(r.ctx, 0)))
		r.node.SetHook(nil)
		devices := []terminal{ada, r.login("ada"), r.login("bob", zdb.Database("ada/main"))}
		for _, d := range devices {
			version, err := d.Tagged(r.ctx, "good")
			r.must(err)
			r.has(d.At(version), 1, "new")
		}
		for _, old := range lists {
			answer(r, func(*wire.Kept, honest) (wire.Reply, error) { return &wire.KeptReply{Tags: old}, nil })
			for _, d := range devices {
				r.fails(errorOf(d.Tagged(r.ctx, "good")), zdb.ErrCorrupt, "list of tags")
			}
		}
		answer(r, func(_ *wire.Sync, serve honest) (wire.Reply, error) {
			reply, err := serve()
			reply.(*wire.Missed).Manifest = nil
			return reply, err
		})
		r.fails(errorOf(r.login("ada").Tags(r.ctx)), zdb.ErrCorrupt, "not signed")
	})
}
