package catalog

import (
	"testing"

	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
)

func TestReadsShareNoStaleOrAlteredDefinition(t *testing.T) {
	ctx := t.Context()
	err := txntest.Open(t, txn.Config{}).Update(ctx, func(tx *txn.Tx) error {
		read := func() (c *Collection) {
			var failure error
			if err := tx.Read(ctx, func(r *txn.Reader) { c, failure = Read(r, "books") }); err != nil || failure != nil {
				t.Fatal(err, failure)
			}
			return c
		}
		want, stored := sample(t)
		tx.Insert(want.Key(), stored)
		for range 10 { // a pool may forget at any time
			c := read()
			if !c.Indexes[1].Unique || c.Referrers[0] != "loans" {
				t.Fatalf("an earlier caller's changes show: %+v", c)
			}
			c.Indexes[1].Unique, c.Referrers[0] = false, "altered"
		}
		want.Referrers = nil
		stored, err := want.Encode()
		tx.Replace(want.Key(), stored)
		if c := read(); len(c.Referrers) > 0 {
			t.Errorf("the old definition came back: %+v", c)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}
