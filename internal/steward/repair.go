package steward

import (
	"context"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// stepBlocks is about how many blocks repair looks at, and moves, at a time.
const stepBlocks = 2048

// A survey compares what members hold with the ledger. It goes from one digest
// for each member, to one for each shard, to the ids in the shards that differ.
// So it needs no record of who missed what, and costs little while all is well.
type survey struct {
	*Steward
	view    *holder.View
	ledger  *placement.Census
	marks   map[peer.ID]wire.Mark // of the members that answered
	differs [placement.Shards][]difference
	// whole is set for a shard that has all the holders it should, and they answer.
	whole [placement.Shards]bool

	lacking int64 // blocks
}

// A difference is a member that holds other blocks of a shard than it should.
type difference struct {
	member peer.ID
	holds  placement.Digest
}

// A step is the work that some shards need.
type step struct {
	missing, strays, garbage map[peer.ID][]blocks.ID
}

// survey calls take for each step, and counts the blocks that lack a copy.
func (s *Steward) survey(ctx context.Context, take func(*survey, *step)) (*survey, error) {
	v := &survey{Steward: s, view: s.view.Load(), marks: map[peer.ID]wire.Mark{}}
	var err error
	if v.ledger, err = s.machine.Census(); err != nil {
		return nil, err
	}
	v.compare(ctx)
	var shards []placement.Shard
	var size int64
	for i, differences := range &v.differs {
		if !v.whole[i] {
			v.lacking += v.ledger[i].Count
		}
		most := int64(0)
		for _, d := range differences {
			most = max(most, d.holds.Count, v.ledger[i].Count)
		}
		if size += min(most, stepBlocks); len(differences) > 0 {
			shards = append(shards, placement.Shard(i))
		}
		if len(shards) > 0 && (size >= stepBlocks || i == placement.Shards-1) {
			next, err := v.plan(ctx, shards)
			if err != nil {
				return nil, err
			}
			take(v, next)
			shards, size = nil, 0
		}
	}
	return v, ctx.Err()
}

func (v *survey) compare(ctx context.Context) {
	expected := map[peer.ID]*placement.Digest{}
	for _, member := range v.view.Members {
		if member.Standing != wire.Away && !v.look(member.ID).down {
			expected[member.ID] = new(placement.Digest)
		}
	}
	for i, digest := range v.ledger {
		if digest.Count > 0 {
			for _, member := range v.view.Holders(placement.Shard(i)) {
				if sum := expected[member]; sum != nil {
					sum.Merge(digest)
				}
			}
		}
	}
	inventories := chore.Each(expected, func(member peer.ID, sum *placement.Digest) *wire.InventoryReply {
		reply, err := ask(ctx, v.Steward, member, &wire.Inventory{Expect: sum})
		if v.putOff(ctx, "repair", err); err != nil {
			return nil
		}
		return reply
	})
	for member, inventory := range inventories {
		if inventory != nil {
			if v.marks[member] = inventory.Mark; !inventory.Expected {
				v.note(member, inventory.Shards)
			}
		}
	}
	staying := v.view.Select(func(m wire.Member) bool { return m.Standing != wire.Leaving })
	enough := v.view.Map.Replicas() >= max(1, min(v.view.Roster.Replicas, len(staying)))
	for i, digest := range v.ledger {
		v.whole[i] = enough && digest.Count > 0 && !slices.ContainsFunc(v.view.Holders(placement.Shard(i)), func(member peer.ID) bool {
			return inventories[member] == nil
		})
	}
}

func (v *survey) note(member peer.ID, shards []wire.ShardDigest) {
	var held placement.Census
	for _, s := range shards {
		held[s.Shard%placement.Shards] = s.Digest
	}
	for i, holds := range &held {
		var should placement.Digest
		if v.ledger[i].Count > 0 && v.belongs(placement.Shard(i), member) {
			should = v.ledger[i]
		}
		if holds != should {
			v.differs[i] = append(v.differs[i], difference{member, holds})
		}
	}
}

func (v *survey) belongs(shard placement.Shard, member peer.ID) bool {
	return slices.Contains(v.view.Holders(shard), member)
}

func (v *survey) plan(ctx context.Context, shards []placement.Shard) (*step, error) {
	entered, lists := map[placement.Shard][]blocks.ID{}, map[peer.ID][]placement.Shard{}
	err := v.machine.Read(func(r *state.Reader) error {
		for _, shard := range shards {
			r.Blocks(shard.Span(), func(id blocks.ID) bool {
				entered[shard] = append(entered[shard], id)
				return true
			})
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, shard := range shards {
		entered[shard] = v.unshielded(entered[shard])
		for _, d := range v.differs[shard] {
			if d.holds.Count > 0 && d.holds != v.ledger[shard] {
				lists[d.member] = append(lists[d.member], shard)
			}
		}
	}
	held := chore.Each(lists, func(member peer.ID, shards []placement.Shard) map[blocks.ID]bool {
		ids := map[blocks.ID]bool{}
		if reply, err := ask(ctx, v.Steward, member, &wire.List{Shards: shards}); err == nil {
			for _, id := range reply.IDs {
				ids[id] = true
			}
		}
		return ids
	})

	next := &step{map[peer.ID][]blocks.ID{}, map[peer.ID][]blocks.ID{}, map[peer.ID][]blocks.ID{}}
	lacking := map[blocks.ID]bool{}
	for _, shard := range shards {
		for _, d := range v.differs[shard] {
			belongs := v.belongs(shard, d.member)
			for _, id := range entered[shard] {
				switch has := d.holds == v.ledger[shard] || held[d.member][id]; {
				case belongs && !has:
					if next.missing[d.member] = append(next.missing[d.member], id); v.whole[shard] {
						lacking[id] = true
					}
				case has && !belongs:
					next.strays[d.member] = append(next.strays[d.member], id)
				}
				delete(held[d.member], id)
			}
		}
	}
	for member, rest := range held {
		next.garbage[member] = slices.Collect(maps.Keys(rest))
	}
	v.lacking += int64(len(lacking))
	return next, ctx.Err()
}

// mend drops a stray only after each of its holders has vouched for a good copy.
func (v *survey) mend(ctx context.Context, next *step) {
	if v.view != v.Steward.view.Load() {
		return // the next survey has been rung for
	}
	chore.Each(next.garbage, func(member peer.ID, ids []blocks.ID) bool {
		v.putOff(ctx, "deleting blocks", v.dropGarbage(ctx, member, ids, v.marks[member]))
		return true
	})
	from, pulls := slices.Collect(maps.Keys(next.strays)), next.missing
	for member, ids := range next.strays {
		next.strays[member] = slices.DeleteFunc(ids, func(id blocks.ID) bool { return !v.whole[placement.ShardOf(id)] })
		for _, id := range next.strays[member] {
			for _, target := range v.view.Holders(placement.ShardOf(id)) {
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
	holding := map[peer.ID]bool{}
	v, err := s.survey(ctx, func(v *survey, next *step) {
		for member := range next.strays {
			holding[member] = true
		}
		v.mend(ctx, next)
	})
	if err == nil && v.lacking == 0 {
		voters, _ := s.Term.Servers()
		err = s.amend(ctx, nil, func(r *wire.Roster) error {
			for _, id := range v.view.Select(func(m wire.Member) bool { return m.Standing == wire.Leaving }) {
				if !holding[id] && !slices.Contains(voters, id) && r.Epoch == v.view.Epoch {
					s.Log.Info("a member is drained and removed", "peer", id)
					expel(r, id)
				}
			}
			return nil
		})
	}
	s.putOff(ctx, "repair", err)
}

// Survey looks at the swarm afresh.
func (s *Steward) Survey(ctx context.Context) (*wire.Survey, error) {
	members := map[peer.ID]bool{}
	for _, member := range s.Roster().Members {
		members[member.ID] = s.look(member.ID).down
	}
	chore.Each(members, func(id peer.ID, down bool) bool {
		if !down {
			s.probe(ctx, id)
		}
		return true
	})
	v, err := s.survey(ctx, func(*survey, *step) {})
	if err != nil {
		return nil, err
	}
	found := &wire.Survey{Leader: s.self, UnderReplicated: v.lacking}
	found.Voters, _ = s.Term.Servers()
	for _, digest := range v.ledger {
		found.Blocks += digest.Count
	}
	for _, member := range v.view.Members {
		if h := s.look(member.ID); !h.down && h.report != nil {
			found.Reached = append(found.Reached, wire.Reached{ID: member.ID, ProbeReply: *h.report})
			found.UnderReplicated = min(found.Blocks, found.UnderReplicated+max(0, h.report.Rotten))
		}
	}
	return found, s.Term.Confirm(ctx)
}
