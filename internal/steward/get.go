package steward

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// Get reads blocks from wherever they are.
func (s *Steward) Get(ctx context.Context, req *wire.Get) (*wire.GetReply, error) {
	reply, err := ask(ctx, s, s.self, &wire.Get{IDs: req.IDs})
	if err != nil {
		return nil, err
	}
	wanted := func() (ids []blocks.ID, err error) {
		err = s.machine.Read(func(r *state.Reader) error {
			for i, id := range req.IDs {
				if reply.Blocks[i] == nil && r.HasBlock(id) {
					ids = append(ids, id)
				}
			}
			return nil
		})
		return ids, err
	}
	// A block that repair moves may be missed at both its places, but not twice.
	for _, seek := range []bool{false, true} {
		ids, err := wanted()
		if err != nil {
			return nil, err
		}
		if len(ids) > 0 {
			rpc.AboutToWait(ctx)
		}
		found := s.Holder.Fetch(ctx, ids, nil, seek)
		local, err := ask(ctx, s, s.self, &wire.Get{IDs: ids})
		if err != nil {
			return nil, err
		}
		for i, id := range ids {
			if local.Blocks[i] != nil {
				found[id] = local.Blocks[i]
			}
		}
		for i, id := range req.IDs {
			if reply.Blocks[i] == nil {
				reply.Blocks[i] = found[id]
			}
		}
		if !slices.ContainsFunc(reply.Blocks, func(b blocks.Block) bool { return b == nil }) {
			return reply, nil
		}
	}
	// To say that a block is missing is to say that data is lost, so make sure.
	rpc.AboutToWait(ctx)
	lost, err := wanted()
	if err := cmp.Or(err, ctx.Err(), s.Term.Confirm(ctx)); err != nil {
		return nil, err
	}
	if len(lost) > 0 && !s.allAnswer(ctx) {
		return nil, fault.Unreachable.Errorf("the peers that hold the block %s do not answer: see `zdbnode status`", lost[0])
	}
	return reply, nil
}

func (s *Steward) allAnswer(ctx context.Context) bool {
	members := map[peer.ID]bool{}
	for _, member := range s.Roster().Members {
		members[member.ID] = s.look(member.ID).down
	}
	answers := chore.Each(members, func(id peer.ID, down bool) bool {
		if down {
			return false
		}
		_, err := ask(ctx, s, id, &wire.Inventory{})
		return err == nil
	})
	return !slices.Contains(slices.Collect(maps.Values(answers)), false)
}
