package placement_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/placement"
)

func TestShardsSpreadEvenlyAndMoveOnlyToANewPeer(t *testing.T) {
	var peers []peer.ID
	for i := range 51 {
		peers = append(peers, peer.ID(fmt.Sprint("peer ", i)))
	}
	before, after := placement.NewMap(peers[:50], 3), placement.NewMap(peers, 3)
	load := map[peer.ID]int{}
	for shard := range placement.Shard(placement.Shards) {
		for _, holder := range after.Holders(shard) {
			if load[holder]++; holder != peers[50] && !slices.Contains(before.Holders(shard), holder) {
				t.Fatalf("shard %d moved between old peers", shard)
			}
		}
	}
	const mean = 3.0 * placement.Shards / 51
	for _, id := range peers {
		if share := float64(load[id]) / mean; share < 0.88 || share > 1.12 {
			t.Errorf("%q holds %.2f times the mean", string(id), share)
		}
	}
}

func TestSpansCoverTheirShards(t *testing.T) {
	for shard := range placement.Shard(placement.Shards) {
		span := shard.Span()
		if placement.ShardOf(span.First) != shard || placement.ShardOf(span.Last) != shard || span.Last[1]&3 != 3 || span.First[1]&3 != 0 {
			t.Fatalf("shard %d spans %x", shard, span)
		}
	}
	if all := placement.Everything(); all.First != (blocks.ID{}) || all.Last[0] != 0xff || all.Last[1] != 0xff {
		t.Errorf("everything spans %x", all)
	}
}
