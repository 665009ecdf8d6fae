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
	full    map[peer.ID]bool // those that take no blocks
	// enough is set if so many members are active that each shard has all its holders.
	enough bool
	// heard is set for a shard whose holders all answer.
	heard [placement.Shards]bool

	lacking int64 // blocks without all their copies
	// unsafe counts the blocks that no member may leave with: those that repair has
	// yet to copy, that may lack a copy, or that lack most of theirs.
	unsafe int64
}

// A difference is a member that holds other blocks of a shard than it should.
type difference struct {
	member peer.ID
	holds  placement.Digest
}

// A step is the work that some shards need.
type step struct {
	missing, strays, garbage map[peer.ID][]blocks.ID
	// keepers has the members that are to hold a stray's block, if that gives it all its copies.
	keepers map[blocks.ID][]peer.ID
}

// survey calls take for each step, and counts the blocks that lack a copy.
func (s *Steward) survey(ctx context.Context, take func(*survey, *step)) (*survey, error) {
	v := &survey{Steward: s, view: s.view.Load(), marks: map[peer.ID]wire.Mark{}, full: map[peer.ID]bool{}}
	var err error
	if v.ledger, err = s.machine.Census(); err != nil {
		return nil, err
	}
	v.compare(ctx)
	var shards []placement.Shard
	var size int64
	for i, differences := range &v.differs {
		if !v.whole(placement.Shard(i)) {
			v.lacking += v.ledger[i].Count
		}
		if !v.heard[i] {
			v.unsafe += v.ledger[i].Count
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
		if h := v.look(member.ID); member.Standing != wire.Away && !h.down {
			v.full[member.ID] = h.full()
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
	v.enough = v.view.Map.Replicas() >= max(1, min(v.view.Roster.Replicas, len(staying)))
	for i, digest := range v.ledger {
		v.heard[i] = digest.Count > 0 && v.view.Map.Replicas() > 0 && !slices.ContainsFunc(v.view.Holders(placement.Shard(i)), func(member peer.ID) bool {
			return inventories[member] == nil
		})
	}
}

func (v *survey) whole(shard placement.Shard) bool { return v.enough && v.heard[shard] }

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

	next := &step{map[peer.ID][]blocks.ID{}, map[peer.ID][]blocks.ID{}, map[peer.ID][]blocks.ID{}, map[blocks.ID][]peer.ID{}}
	for _, shard := range shards {
		for _, id := range entered[shard] {
			v.place(next, id, func(member peer.ID) bool {
				i := slices.IndexFunc(v.differs[shard], func(d difference) bool { return d.member == member })
				if i < 0 {
					return v.belongs(shard, member)
				}
				return v.differs[shard][i].holds == v.ledger[shard] || held[member][id]
			})
			for _, d := range v.differs[shard] {
				delete(held[d.member], id)
			}
		}
	}
	for member, rest := range held {
		next.garbage[member] = slices.Collect(maps.Keys(rest))
	}
	return next, ctx.Err()
}

// place adds to a step what one block needs, given who has it.
func (v *survey) place(next *step, id blocks.ID, has func(peer.ID) bool) {
	shard := placement.ShardOf(id)
	keepers := v.keepers(shard, has)
	copies := 0
	for _, member := range keepers {
		if has(member) {
			copies++
		} else {
			next.missing[member] = append(next.missing[member], id)
		}
	}
	replicas := v.view.Map.Replicas()
	if v.whole(shard) && copies < replicas {
		v.lacking++
	}
	if v.heard[shard] && (copies < len(keepers) || copies <= replicas/2) {
		v.unsafe++
	}
	for _, d := range v.differs[shard] {
		if has(d.member) && !slices.Contains(keepers, d.member) {
			next.strays[d.member] = append(next.strays[d.member], id)
			if v.whole(shard) && len(keepers) == replicas {
				next.keepers[id] = keepers
			}
		}
	}
}

// keepers returns the members that are to hold a block. Those are its holders,
// but for one that lacks the block and is full, another member stands in. That is
// one that has the block already, or else the next in rank that has room. Once the
// holder has room and has fetched the block, the stand-in's copy is a stray.
func (v *survey) keepers(shard placement.Shard, has func(peer.ID) bool) []peer.ID {
	replicas := v.view.Map.Replicas()
	keepers := slices.DeleteFunc(slices.Clone(v.view.Holders(shard)), func(member peer.ID) bool { return v.full[member] && !has(member) })
	hasRoom := func(member peer.ID) bool { return !v.full[member] }
	for _, fit := range []func(peer.ID) bool{has, hasRoom} {
		for _, member := range v.view.Rank(shard)[replicas:] {
			if _, answers := v.marks[member]; len(keepers) < replicas && answers && fit(member) && !slices.Contains(keepers, member) {
				keepers = append(keepers, member)
			}
		}
	}
	return keepers
}
