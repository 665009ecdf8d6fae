// Package holder is every member's part in keeping blocks: it serves and
// stores them, fetches them from other members, and mends those that rot.
package holder

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

// A View is a roster with the placement that follows from it.
type View struct {
	*wire.Roster
	*placement.Map
}

// NewView returns a roster's view.
func NewView(roster *wire.Roster) *View { return &View{roster, roster.Placement()} }

// Config is what a Holder is made of.
type Config struct {
	Disk       *disk.Disk
	Depot      *depot.Depot
	Host       *swarm.Host
	Pool       *rpc.Pool
	View       func() *View
	Clock      *clock.Clock
	Log        *slog.Logger
	Rate       int64 // bytes a second, for repair and scrub together
	ScrubEvery time.Duration
}

// A Holder is safe for concurrent use.
type Holder struct {
	Config
	exchange *bitswap.Bitswap
	limiter  *rate.Limiter
	crew     *chore.Crew
	rot      chore.Bell
	repaired atomic.Int64

	mu     sync.Mutex
	rotten map[blocks.ID]bool // damaged or gone
	loss   depot.Loss         // as of the last comparison of the packs with the index, without its ids
	old    oldPacks
	failed map[peer.ID]time.Time
}

// Start compares the packs with the index, and starts Bitswap, repair and the scrub.
func Start(config Config) *Holder {
	h := &Holder{
		Config:  config,
		limiter: rate.NewLimiter(rate.Limit(config.Rate), blocks.MaxSize),
		crew:    chore.NewCrew(),
		rot:     chore.NewBell(),
		rotten:  map[blocks.ID]bool{},
		failed:  map[peer.ID]time.Time{},
	}
	h.startBitswap()
	if h.Disk.Failure() != nil {
		return h // It can only serve what it has.
	}
	h.recallRotten()
	h.findMissing()
	h.countOldPacks()
	h.crew.Repeat(mendEvery, h.rot, h.mend)
	h.crew.Repeat(checkEvery, nil, h.check)
	h.crew.Repeat(tryEvery, nil, func(context.Context) { h.Depot.TryWrite() })
	h.crew.Go(h.writeLists)
	h.crew.Go(h.scrub)
	return h
}

// Close ends the work in the background.
func (h *Holder) Close() error {
	h.crew.Stop()
	return h.exchange.Close()
}

// Serve answers a request about this member's own blocks. Who may ask is the caller's to check.
func (h *Holder) Serve(ctx context.Context, req wire.Request) (wire.Reply, error) {
	if _, reads := req.(*wire.Get); !reads && h.Depot.Hung() != nil {
		return nil, fault.Failed.Errorf("a write to this member's disk hangs")
	}
	switch req := req.(type) {
	case *wire.Get:
		if len(req.IDs) > wire.MaxGet {
			return nil, fault.Invalid.Errorf("a request for %d blocks is over the limit of %d", len(req.IDs), wire.MaxGet)
		}
		found, err := h.read(req.IDs)
		return &wire.GetReply{Blocks: found}, err
	case *wire.Put:
		if err := h.Follows(req.Epoch); err != nil {
			return nil, err
		}
		entries, err := depot.Entries(req.Blocks)
		if err != nil {
			return nil, err
		}
		return &wire.Done{}, h.Depot.Put(entries)
	case *wire.Inventory:
		return h.inventory(req)
	case *wire.List:
		return h.list(req)
	case *wire.Pull:
		return h.pull(ctx, req)
	case *wire.Drop:
		if err := h.Follows(req.Epoch); err != nil {
			return nil, err
		}
		return &wire.Done{}, h.Depot.Drop(req.IDs, depot.Mark(req.Before))
	}
	return nil, wire.Refuse(req)
}

// Follows fails for a leader on the other side of a recovery. Such a leader has
// another ledger, and would delete blocks that this member's own leader needs.
// A leader of an earlier zdb sends no epoch.
func (h *Holder) Follows(epoch uint64) error {
	if epoch != 0 && wire.Generation(epoch) != wire.Generation(h.View().Epoch) {
		return fault.Failed.Errorf("this member follows other pinning nodes, from the other side of a recovery")
	}
	return nil
}

// Room fails if the member takes no blocks now.
func (h *Holder) Room() error {
	return cmp.Or(h.Disk.Failure(), h.Depot.Hung(), h.Depot.Room(0), h.Depot.Failure())
}

// Report says how the member's blocks fare.
func (h *Holder) Report() wire.ProbeReply {
	held := h.Depot.Summary()
	report := wire.ProbeReply{Free: -1, Full: h.Room() != nil, Repaired: h.repaired.Load()}
	for _, dir := range []string{disk.StateDir, disk.BlocksDir} {
		if free, known := h.Disk.Free(dir); known && (report.Free < 0 || free < report.Free) {
			report.Free = free
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	report.Blocks = max(held.Blocks-h.loss.Blocks, 0)
	report.Bytes = max(held.Bytes-h.loss.Bytes, 0)
	report.Rotten = max(int64(len(h.rotten)), h.loss.Blocks)
	return report
}

// read returns nil for a block that is not held, or rotten.
func (h *Holder) read(ids []blocks.ID) ([]blocks.Block, error) {
	found, err := h.Depot.Get(ids)
	if err != nil {
		return h.readSingly(ids)
	}
	for i, block := range found {
		if block != nil && !h.sound(depot.Entry{ID: ids[i], Block: block}) {
			found[i] = nil
		}
	}
	return found, nil
}

// readSingly takes a block that cannot be read for a rotten one, so that it spoils no others.
func (h *Holder) readSingly(ids []blocks.ID) ([]blocks.Block, error) {
	found := make([]blocks.Block, len(ids))
	for i, id := range ids {
		switch one, err := h.Depot.Get(ids[i : i+1]); {
		case errors.Is(err, fault.Corrupt): // The index is damaged, not the block.
			return nil, err
		case err != nil:
			h.noteRotten(id)
		case one[0] != nil && h.sound(depot.Entry{ID: id, Block: one[0]}):
			found[i] = one[0]
		}
	}
	return found, nil
}

func (h *Holder) inventory(req *wire.Inventory) (*wire.InventoryReply, error) {
	reply := &wire.InventoryReply{Mark: wire.Mark(h.Depot.Summary().Next)}
	if req.Expect == nil {
		return reply, nil
	}
	census, err := h.Depot.Census()
	if err != nil {
		return nil, err
	}
	census.Update(nil, slices.Collect(maps.Keys(h.unmendable())))
	var total placement.Digest
	for _, digest := range census {
		total.Merge(digest)
	}
	if reply.Expected = total == *req.Expect; reply.Expected {
		return reply, nil
	}
	for shard, digest := range census {
		if digest.Count > 0 {
			reply.Shards = append(reply.Shards, wire.ShardDigest{Shard: placement.Shard(shard), Digest: digest})
		}
	}
	return reply, nil
}

func (h *Holder) list(req *wire.List) (*wire.ListReply, error) {
	reply := &wire.ListReply{}
	lost := h.unmendable()
	for _, shard := range req.Shards {
		if room := codec.MaxItems - len(reply.IDs); room > 0 {
			ids, err := h.Depot.List(shard.Span(), room)
			if err != nil {
				return nil, err
			}
			reply.IDs = append(reply.IDs, slices.DeleteFunc(ids, func(id blocks.ID) bool { return lost[id] })...)
		}
	}
	return reply, nil
}

// pull checks the copies that it has too, since another may be dropped on its word.
func (h *Holder) pull(ctx context.Context, req *wire.Pull) (*wire.PullReply, error) {
	reply := &wire.PullReply{}
	seek := true
	for ids := range slices.Chunk(req.IDs, 4*wire.MaxGet) {
		found, err := h.read(ids)
		if err != nil {
			return nil, err
		}
		var absent []blocks.ID
		for i, block := range found {
			if block == nil {
				absent = append(absent, ids[i])
			}
		}
		if len(absent) > 0 {
			if err := h.Room(); err != nil {
				return nil, err
			}
		}
		fetched := h.Fetch(ctx, absent, req.From, seek)
		var entries []depot.Entry
		for _, id := range absent {
			if block := fetched[id]; block != nil {
				entries, found = append(entries, depot.Entry{ID: id, Block: block}), append(found, block)
			} else {
				reply.Lacking, seek = append(reply.Lacking, id), false // each search in vain takes seconds
			}
		}
		if len(entries) > 0 {
			if err := h.Depot.Put(entries); err != nil {
				return nil, err
			}
			h.repaired.Add(int64(len(entries)))
		}
		for _, block := range found {
			if err := h.limiter.WaitN(ctx, len(block)); err != nil {
				return nil, err
			}
		}
	}
	return reply, nil
}
