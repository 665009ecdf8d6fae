package txn_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/wire"
)

// A change by condition reads, and calls its caller back, before it streams.
func TestBulkWorkMayWriteOnTheDatabaseBeforeItStreams(t *testing.T) {
	for _, nodeKeepsLeases := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			ctx := t.Context()
			db := tapped(txntest.NewNode(t), txn.Config{}, func(req wire.Request, send func() (wire.Reply, error)) (wire.Reply, error) {
				if appending, is := req.(*wire.Append); is && !nodeKeepsLeases {
					appending.KeepLease = false
				}
				return send()
			})
			start := time.Now()
			bulkAround := func(nested string) error {
				return db.Bulk(ctx, func(tx *txn.Tx) error {
					_, _, err := tx.Get(ctx, txn.Key("read"))
					must(t, err)
					set(t, db, nested, "first")
					set(t, db, nested, "second")
					return tx.Stream(ctx, func(yield func(txn.Change, error) bool) {
						yield(txn.Change{Key: txn.Key("streamed"), Value: txn.Value(nested)}, nil)
					})
				})
			}
			must(t, bulkAround("audit"))
			if err := bulkAround("read"); !errors.Is(err, fault.Invalid) {
				t.Errorf("after a write to what it read: %v", err)
			}
			expect(t, db, "audit", "second")
			expect(t, db, "streamed", "audit")
			if waited := time.Since(start); waited > 0 {
				t.Errorf("it waited %v", waited)
			}
		})
	}
}
