package txn

import (
	"errors"
	"testing"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
)

func TestShareCannotBeDatedAhead(t *testing.T) {
	for epoch, want := range []error{nil, errAnnex} {
		s := &snapshot{head: chain.Head{Authority: &record.Authority{}}, keys: seal.Epochs{}.Next()}
		header := record.Header{Kind: record.KindBulk, Annex: s.sealAnnex(annex{Table: shareTable{{Epoch: record.Epoch(epoch)}}})}
		if err := s.followShares([]*record.Record{{Header: header}}); !errors.Is(err, want) {
			t.Errorf("a share of epoch %d in a record of epoch 0: %v", epoch, err)
		}
	}
}

func FuzzAnnex(f *testing.F) {
	table := shareTable{{Label: "rows", Ranges: []Range{{From: Key{1}}}}}
	for _, a := range []annex{{Table: table}, {Table: table, Steps: []shareStep{{Share: 0}}}, {Steps: []shareStep{{Share: 1}}}} {
		f.Add(codec.Append([]byte{payloadFormat}, a))
	}
	f.Fuzz(func(t *testing.T, plaintext []byte) {
		next, err := shareTable{{}}.with(plaintext, record.KindBulk)
		if err != nil {
			return
		}
		again, err := shareTable{}.with(codec.Append([]byte{payloadFormat}, annex{Table: next}), record.KindBulk)
		if err != nil || len(again) != len(next) {
			t.Fatalf("a table of %d shares reads back as %d: %v", len(next), len(again), err)
		}
	})
}
