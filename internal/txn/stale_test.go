package txn_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
)

// A write that calls its caller back confirms first, and is not inside an Attempt.
func TestConfirmBoundsTheAgeOfWhatAWriterHasRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := txntest.NewNode(t)
		db := node.Client(txn.Config{})
		set(t, db, "a", "old")
		set(t, node.Client(txn.Config{}), "a", "new")
		time.Sleep(txn.MaxSnapshotAge + time.Millisecond)
		var shown []string
		must(t, db.Update(t.Context(), func(tx *txn.Tx) error {
			value, _, err := tx.Get(t.Context(), txn.Key("a"))
			must(t, err)
			if err := tx.Confirm(t.Context()); err != nil {
				return err
			}
			shown = append(shown, string(value))
			return nil
		}))
		if len(shown) != 1 || shown[0] != "new" {
			t.Errorf("the caller was shown %q", shown)
		}
	})
}
