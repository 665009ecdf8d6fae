package holder

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/wire"
)

const (
	// spares is how far past its holders a block is looked for. Those peers held
	// it before others joined, or took it while a holder was down.
	spares  = 2
	doubted = 10 * time.Second
)

// Note records whether a peer has just answered as it should. One that has not is asked last.
func (h *Holder) Note(id peer.ID, answered bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if answered {
		delete(h.failed, id)
	} else {
		h.failed[id] = time.Now()
	}
}

// Fetch returns those of the blocks that other members have, checked. It asks
// their holders and the peers in from, and then with seek everyone, by Bitswap.
func (h *Holder) Fetch(ctx context.Context, ids []blocks.ID, from []peer.ID, seek bool) map[blocks.ID]blocks.Block {
	view := h.View()
	found, sources := map[blocks.ID]blocks.Block{}, map[blocks.ID][]peer.ID{}
	for _, id := range ids {
		sources[id] = h.sources(view, id, from)
	}
	for gone := map[peer.ID]bool{}; ctx.Err() == nil; {
		asks := map[peer.ID][]blocks.ID{}
		for id, peers := range sources {
			if peers = slices.DeleteFunc(peers, func(p peer.ID) bool { return gone[p] }); len(peers) > 0 && found[id] == nil {
				asks[peers[0]], sources[id] = append(asks[peers[0]], id), peers[1:]
			} else {
				delete(sources, id)
			}
		}
		if len(asks) == 0 {
			break
		}
		for source, got := range chore.Each(asks, func(source peer.ID, ids []blocks.ID) map[blocks.ID]blocks.Block { return h.ask(ctx, source, ids) }) {
			gone[source] = got == nil
			maps.Copy(found, got)
		}
	}
	if strays := slices.DeleteFunc(slices.Clone(ids), func(id blocks.ID) bool { return found[id] != nil }); seek && len(strays) > 0 && len(view.Members) > 1 {
		h.seek(ctx, strays, found)
	}
	return found
}

func (h *Holder) sources(view *View, id blocks.ID, from []peer.ID) []peer.ID {
	rank, replicas := view.Rank(placement.ShardOf(id)), view.Map.Replicas()
	first := int(id[len(id)-1]) % max(replicas, 1) // spreads the load over the holders
	leaving := view.Select(func(m wire.Member) bool { return m.Standing == wire.Leaving })
	// A pinning node that a recovery dropped may have last copies, and keeps in touch if it runs.
	dropped := slices.DeleteFunc(view.Dropped(), func(id peer.ID) bool { return h.Host.Network().Connectedness(id) != network.Connected })
	var sure, unsure []peer.ID
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, source := range slices.Concat(rank[first:replicas], rank[:first], from, leaving, dropped, rank[replicas:min(len(rank), replicas+spares)]) {
		switch {
		case source == h.Host.ID() || slices.Contains(sure, source) || slices.Contains(unsure, source):
		case time.Since(h.failed[source]) < doubted:
			unsure = append(unsure, source)
		default:
			sure = append(sure, source)
		}
	}
	return append(sure, unsure...)
}

// ask returns nil if the peer fails.
func (h *Holder) ask(ctx context.Context, source peer.ID, ids []blocks.ID) map[blocks.ID]blocks.Block {
	link, err := h.Pool.Link(ctx, source)
	var waits []func(context.Context) (wire.Reply, error)
	for part := range slices.Chunk(ids, wire.MaxGet) {
		if err == nil {
			waits = append(waits, link.Start(&wire.Get{IDs: part}))
		}
	}
	found := map[blocks.ID]blocks.Block{}
	for i, wait := range waits {
		var reply wire.Reply
		if reply, err = wait(ctx); err != nil {
			break
		}
		asked := ids[i*wire.MaxGet:]
		for j, block := range reply.(*wire.GetReply).Blocks {
			if j < len(asked) && block.ID() == asked[j] {
				found[asked[j]] = block
			} else if len(block) > 0 {
				h.Log.Warn("a peer sent a wrong block", "peer", source)
				h.Note(source, false)
			}
		}
	}
	if err != nil {
		if ctx.Err() == nil {
			h.Note(source, false)
		}
		return nil
	}
	return found
}
