package btree_test

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/sharing/proxy"
)

type sizing struct {
	blocks.Memory
	largest int
}

func (s *sizing) Put(ctx context.Context, batch []blocks.Block) error {
	for _, block := range batch {
		s.largest = max(s.largest, len(block))
	}
	return s.Memory.Put(ctx, batch)
}

func TestUniformBlocksFitASlot(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	var edits []btree.Edit
	for i := range uint32(2000) {
		key := append(binary.BigEndian.AppendUint32(nil, i), make([]byte, random.IntN(2)*(btree.MaxKeySize-4))...)
		value := make([]byte, random.IntN(1<<random.IntN(17)))
		// Only the end is noise, so that no sample predicts how well the rest compresses.
		_, _ = source.Read(key[4:])
		_, _ = source.Read(value[random.IntN(len(value)+1):])
		edits = append(edits, btree.Edit{Entry: btree.Entry{Key: key, Value: value}})
	}
	for _, uniform := range []bool{true, false} {
		store := new(sizing)
		forest := btree.Forest{Store: store, Gates: make([]proxy.GateKey, 1), Uniform: uniform}
		tree, err := forest.Update(t.Context(), btree.Tree{}, edits, new(btree.Diff))
		if err == nil {
			err = forest.Check(t.Context(), tree, func(blocks.ID) {})
		}
		if err != nil || (store.largest <= btree.DefaultBlockSize) != uniform {
			t.Errorf("uniform %t: the largest block has %d bytes; %v", uniform, store.largest, err)
		}
	}
}
