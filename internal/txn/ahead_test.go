package txn_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
)

// countingGetter counts the blocks that it is asked for, and can fail once.
type countingGetter struct {
	blocks.Getter
	asked    atomic.Int64
	failNext atomic.Bool
}

func (g *countingGetter) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	if g.failNext.Swap(false) {
		return nil, errors.New("the link broke")
	}
	g.asked.Add(int64(len(ids)))
	return g.Getter.Get(ctx, ids)
}

func TestALongScanReadsAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = 99_999
		ctx := t.Context()
		node := txntest.NewNode(t)
		config := node.Connect(txn.Config{})
		getter := &countingGetter{Getter: config.Conn}
		config.Blocks = getter
		db := node.Client(config)
		must(t, load(ctx, db, count, 1))
		window := txn.Window{Bytes: 256 << 10}

		// scan calls between after the first window's first entry, and in its middle.
		scan := func(between func(tx *txn.Tx, c *txn.Cursor, askedMeanwhile int64)) {
			must(t, db.View(ctx, func(tx *txn.Tx) error {
				c := tx.Cursor(txn.Range{From: keyOf(5)}, false)
				must(t, tx.Read(ctx, func(r *txn.Reader) { r.Fill(c, window) }))
				first, before := c.Buffered(), getter.asked.Load()
				for n := 5; ; n++ {
					e, ok, err := c.Next(ctx)
					if must(t, err); ok != (n < count) || ok && e.Key.Compare(keyOf(n)) != 0 {
						t.Fatalf("entry %d is %q, %v", n, e.Key, ok)
					} else if !ok {
						return nil
					}
					switch n - 5 {
					case 0:
						if synctest.Wait(); getter.asked.Load() != before {
							t.Error("one entry set off the next window")
						}
						between(tx, c, -1)
					case first / 2:
						synctest.Wait()
						between(tx, c, getter.asked.Load()-before)
					}
				}
			}))
		}
		scan(func(_ *txn.Tx, _ *txn.Cursor, asked int64) {
			if asked == 0 {
				t.Error("nothing was read ahead")
			}
		})
		// A fill overtakes what was read ahead, and no entry comes twice.
		scan(func(tx *txn.Tx, c *txn.Cursor, asked int64) {
			if asked >= 0 {
				must(t, tx.Read(ctx, func(r *txn.Reader) { r.Fill(c, window) }))
			}
		})
		// A window that failed is read again, and no entry is left out.
		scan(func(_ *txn.Tx, _ *txn.Cursor, asked int64) { getter.failNext.Store(asked < 0) })
	})
}
