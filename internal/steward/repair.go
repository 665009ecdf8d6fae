package steward

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/wire"
)

var errKept = errors.New("blocks that the swarm does not know are kept since its recovery: have its operator see `zdbnode status`")

// dropGarbage spares what may be of a commit that only a node has which a recovery dropped.
func (v *survey) dropGarbage(ctx context.Context, next *step) map[peer.ID]error {
	return chore.Each(next.garbage, func(member peer.ID, ids []blocks.ID) error {
		if len(ids) > 0 && len(v.view.Dropped()) > 0 {
			return errKept
		}
		return v.Steward.dropGarbage(ctx, member, ids, v.marks[member])
	})
}

// mend drops a stray only after each of its keepers has vouched for a good copy.
func (v *survey) mend(ctx context.Context, next *step) {
	if v.view != v.Steward.view.Load() {
		return // the next survey has been rung for
	}
	for _, err := range v.dropGarbage(ctx, next) {
		if !errors.Is(err, errKept) {
			v.putOff(ctx, "deleting blocks", err)
		}
	}
	from, pulls := slices.Collect(maps.Keys(next.strays)), next.missing
	for member, ids := range next.strays {
		next.strays[member] = slices.DeleteFunc(ids, func(id blocks.ID) bool { return next.keepers[id] == nil })
		for _, id := range next.strays[member] {
			for _, target := range next.keepers[id] {
				pulls[target] = append(pulls[target], id)
			}
		}
	}
	unsure := map[blocks.ID]bool{}
	for _, ids := range chore.Each(pulls, func(member peer.ID, ids []blocks.ID) []blocks.ID { return v.pull(ctx, member, ids, from) }) {
		for _, id := range ids {
			unsure[id] = true
		}
	}
	if v.view != v.Steward.view.Load() {
		return
	}
	chore.Each(next.strays, func(member peer.ID, ids []blocks.ID) bool {
		ids = slices.DeleteFunc(ids, func(id blocks.ID) bool { return unsure[id] })
		v.putOff(ctx, "moving blocks", v.drop(ctx, member, ids, v.marks[member]))
		return true
	})
}

// pull returns the blocks that the member may still lack.
func (v *survey) pull(ctx context.Context, member peer.ID, ids []blocks.ID, from []peer.ID) (lacking []blocks.ID) {
	slices.SortFunc(ids, blocks.ID.Compare)
	for part := range slices.Chunk(slices.Compact(ids), dropBlocks) {
		reply, err := ask(ctx, v.Steward, member, &wire.Pull{IDs: part, From: from})
		if v.putOff(ctx, "repair", err); err != nil {
			return ids
		}
		lacking = append(lacking, reply.Lacking...)
	}
	return lacking
}

// repair mends what it can, and drops the leaving members that are no longer needed.
func (s *Steward) repair(ctx context.Context) {
	start := time.Now()
	holding := map[peer.ID]bool{}
	idle := true
	v, err := s.survey(ctx, func(v *survey, next *step) {
		for member := range next.strays {
			holding[member] = true
		}
		idle = idle && len(next.missing)+len(next.keepers) == 0
		v.mend(ctx, next)
	})
	if err != nil {
		s.putOff(ctx, "repair", err)
		return
	}
	s.mu.Lock()
	s.lacking = v.lacking
	s.mu.Unlock()
	if v.unsafe == 0 {
		s.putOff(ctx, "removing a member", v.expelDrained(ctx, holding))
	}
	// While others stand in for a full member, every pass lists blocks, though none needs to move.
	if took := time.Since(start); idle && took > repairEvery/4 {
		chore.Sleep(ctx, min(4*took, time.Minute))
	}
}

func (v *survey) expelDrained(ctx context.Context, holding map[peer.ID]bool) error {
	voters, _ := v.Term.Servers()
	return v.amend(ctx, nil, func(r *wire.Roster) error {
		for _, id := range v.view.Select(func(m wire.Member) bool { return m.Standing == wire.Leaving }) {
			if !holding[id] && !slices.Contains(voters, id) && r.Epoch == v.view.Epoch {
				v.Log.Info("a member is drained and removed", "peer", id)
				expel(r, id)
			}
		}
		return nil
	})
}
