package txn_test

import (
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
)

func TestAFrozenViewFollowsItsTransactionToTheHead(t *testing.T) {
	ctx := t.Context()
	node := txntest.NewNode(t)
	db := node.Client(txn.Config{WriteBuffer: 100})
	set(t, db, "theirs", "old")
	must(t, db.Update(ctx, func(tx *txn.Tx) error {
		spill := func(fill string) {
			must(t, put(ctx, tx, "mine", fill))
			must(t, put(ctx, tx, "since "+fill, strings.Repeat(fill, 200)))
			must(t, tx.Flush(ctx))
		}
		sees := func(view *txn.Tx, key, want string) {
			t.Helper()
			if got, _, err := view.Get(ctx, txn.Key(key)); err != nil || string(got) != want {
				t.Errorf("%s = %.3q, %v; want %q", key, got, err, want)
			}
		}
		must(t, put(ctx, tx, "mine", "a"))
		early := tx.Frozen()
		set(t, node.Client(txn.Config{}), "theirs", "new")
		spill("b")
		late := tx.Frozen()
		spill("c")
		// The commit comes after the other client's, so the old value would not be serializable.
		sees(early, "theirs", "new")
		sees(early, "mine", "a")
		sees(early, "since b", "")
		sees(late, "mine", "b")
		sees(late, "since c", "")
		sees(tx, "mine", "c")
		return nil
	}))
}
