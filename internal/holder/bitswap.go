package holder

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/client"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	ipfsblocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/rawcid"
)

// seekFor bounds a search, since Bitswap never says that nobody has a block.
const seekFor = 2 * time.Second

func (h *Holder) startBitswap() {
	h.exchange = bitswap.New(h.crew.Context(), bsnet.NewFromIpfsHost(h.Host), nil, blockstore{h},
		bitswap.WithTargetMessageSize(1<<20), // the default stalls on a few hundred wants
		bitswap.EngineBlockstoreWorkerCount(4),
		bitswap.WithoutDuplicatedBlockStats(),
		bitswap.WithClientOption(client.BroadcastControlEnable(false)))
}

// seek asks all connected peers for blocks.
func (h *Holder) seek(ctx context.Context, ids []blocks.ID, found map[blocks.ID]blocks.Block) {
	ctx, cancel := context.WithTimeout(ctx, seekFor)
	defer cancel()
	wanted := make([]cid.Cid, len(ids))
	for i, id := range ids {
		wanted[i] = rawcid.Of(id)
	}
	arrivals, err := h.exchange.GetBlocks(ctx, wanted)
	if err != nil {
		return
	}
	for arrival := range arrivals {
		block := blocks.Block(arrival.RawData())
		found[block.ID()] = block
	}
}

// blockstore shows Bitswap the depot. Nothing is stored or deleted that way.
type blockstore struct{ holder *Holder }

func idOf(c cid.Cid) (blocks.ID, error) {
	hash, err := multihash.Decode(c.Hash())
	if err != nil || hash.Code != multihash.SHA2_256 || len(hash.Digest) != len(blocks.ID{}) {
		return blocks.ID{}, ipld.ErrNotFound{Cid: c}
	}
	return blocks.ID(hash.Digest), nil
}

// use keeps the disk open during a call, which Bitswap may make while it closes.
func (s blockstore) use(c cid.Cid, call func(blocks.ID) (held bool, err error)) error {
	id, err := idOf(c)
	if err != nil || !s.holder.crew.Enter() {
		return ipld.ErrNotFound{Cid: c}
	}
	defer s.holder.crew.Leave()
	held, err := call(id)
	if err == nil && !held {
		return ipld.ErrNotFound{Cid: c}
	}
	return err
}

func (s blockstore) Get(_ context.Context, c cid.Cid) (ipfsblocks.Block, error) {
	var found []blocks.Block
	err := s.use(c, func(id blocks.ID) (_ bool, err error) {
		found, err = s.holder.read([]blocks.ID{id})
		return err == nil && found[0] != nil, err
	})
	if err != nil {
		return nil, err
	}
	return ipfsblocks.NewBlockWithCid(found[0], c)
}

func (s blockstore) GetSize(_ context.Context, c cid.Cid) (size int, err error) {
	err = s.use(c, func(id blocks.ID) (_ bool, err error) {
		size, err = s.holder.Depot.Size(id)
		return size > 0, err
	})
	return size, err
}

func (s blockstore) Has(ctx context.Context, c cid.Cid) (bool, error) {
	size, err := s.GetSize(ctx, c)
	if ipld.IsNotFound(err) {
		return false, nil
	}
	return size > 0, err
}

func (blockstore) Put(context.Context, ipfsblocks.Block) error       { return errors.ErrUnsupported }
func (blockstore) PutMany(context.Context, []ipfsblocks.Block) error { return errors.ErrUnsupported }
func (blockstore) DeleteBlock(context.Context, cid.Cid) error        { return errors.ErrUnsupported }
func (blockstore) AllKeysChan(context.Context) (<-chan cid.Cid, error) {
	return nil, errors.ErrUnsupported
}
