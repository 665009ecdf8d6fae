package chain

import (
	"errors"
	"testing"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
)

func headOf(leaves ...byte) (h Head) {
	for _, leaf := range leaves {
		h.frontier = h.frontier.Append(history.Hash{leaf})
	}
	return h
}

func TestMemoryOnlyMovesOn(t *testing.T) {
	m := Memory(t.TempDir())
	if err := errors.Join(m.Remember(headOf(1, 2, 3)), m.Remember(headOf(1, 2))); err != nil {
		t.Fatal(err)
	}
	if err := m.Remember(headOf(1, 2, 4)); !errors.Is(err, fault.Corrupt) {
		t.Errorf("two processes saw different histories: %v", err)
	}
	if h, err := m.Recall(record.LogID{}); err != nil || h.Root() != headOf(1, 2, 3).Root() {
		t.Errorf("recalled version %d: %v", h.Version(), err)
	}
}

func FuzzHead(f *testing.F) {
	f.Add(headOf(1, 2, 3).encode())
	f.Fuzz(func(t *testing.T, stored []byte) {
		if h, ok := decodeHead(record.LogID{}, stored); ok && h.frontier.Append(history.Hash{}).Size() != uint64(h.Version())+1 {
			t.Error("the head cannot grow")
		}
	})
}
