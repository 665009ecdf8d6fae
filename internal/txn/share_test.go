package txn

import (
	"testing"

	"github.com/zdb/zdb/internal/codec"
)

func FuzzAnnex(f *testing.F) {
	table := shareTable{{Label: "rows", Ranges: []Range{{From: Key{1}}}}}
	for _, a := range []annex{{Table: table}, {Table: table, Steps: []shareStep{{Share: 0}}}, {Steps: []shareStep{{Share: 1}}}} {
		f.Add(codec.Append([]byte{payloadFormat}, a))
	}
	f.Fuzz(func(t *testing.T, plaintext []byte) {
		next, err := shareTable{{}}.with(plaintext)
		if err != nil {
			return
		}
		again, err := shareTable{}.with(codec.Append([]byte{payloadFormat}, annex{Table: next}))
		if err != nil || len(again) != len(next) {
			t.Fatalf("a table of %d shares reads back as %d: %v", len(next), len(again), err)
		}
	})
}
