package link

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/wire"
)

// Background work goes in pieces of a third of what the link carries in a round
// trip, lanes of them at a time. Four keep the link full, and the fifth covers
// the node's disk. So a query finds about one piece queued before it, not megabytes.
const lanes = 5

type backgroundKey struct{}

// Background marks work that nobody waits for. Its blocks are paced.
func Background(ctx context.Context) context.Context {
	return context.WithValue(ctx, backgroundKey{}, true)
}

// pieceSize returns how many bytes one request of this work may move, or 0 for any.
func (c *Conn) pieceSize(ctx context.Context) int {
	e := c.Estimate()
	if ctx.Value(backgroundKey{}) == nil || e.RoundTrip < near {
		return 0
	}
	return max(int(e.inFlight()/3), 2*btree.DefaultBlockSize)
}

// pace sends count pieces through the lanes of one direction.
func (c *Conn) pace(ctx context.Context, dir direction, count int, send func(ctx context.Context, piece int) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var sending sync.WaitGroup
	for piece := 0; piece < count && ctx.Err() == nil; piece++ {
		select {
		case c.lanes[dir] <- struct{}{}:
			sending.Go(func() {
				if err := send(ctx, piece); err != nil {
					fail(err)
				}
				<-c.lanes[dir]
			})
			// Filling all lanes at once would queue them all.
			if piece < min(lanes, count)-1 {
				time.Sleep(c.Estimate().RoundTrip / 3)
			}
		case <-ctx.Done():
		}
	}
	sending.Wait()
	return context.Cause(ctx)
}

func (c *Conn) pacedGet(ctx context.Context, ids []blocks.ID, pieceSize int) ([]blocks.Block, error) {
	blockSize := cmp.Or(c.Estimate().BlockSize(), btree.DefaultBlockSize)
	pieces := slices.Collect(slices.Chunk(ids, max((pieceSize+blockSize/2)/blockSize, 1)))
	found := make([][]blocks.Block, len(pieces))
	if err := c.pace(ctx, down, len(pieces), func(ctx context.Context, i int) (err error) {
		found[i], err = c.timedGet(ctx, pieces[i])
		return err
	}); err != nil {
		return nil, err
	}
	return slices.Concat(found...), nil
}

func (c *Conn) pacedUpload(ctx context.Context, whole *wire.Upload, pieceSize int) error {
	var pieces []wire.Upload
	rest := *whole
	for len(rest.Blocks) > 0 {
		count, size := 1, len(rest.Blocks[0])
		for ; count < len(rest.Blocks) && size+len(rest.Blocks[count])/2 < pieceSize; count++ {
			size += len(rest.Blocks[count])
		}
		piece := rest
		piece.Blocks, rest.Blocks, rest.Lists = rest.Blocks[:count], rest.Blocks[count:], nil
		pieces = append(pieces, piece)
	}
	return c.pace(ctx, up, len(pieces), func(ctx context.Context, i int) error { return c.timedUpload(ctx, &pieces[i]) })
}
