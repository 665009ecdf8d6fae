package oram

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/seal"
)

// Ren et al., section 3.3: each level's buckets are evicted to in turn.
func TestEvictionOrderIsReverseBit(t *testing.T) {
	for i, want := range []leaf{0, 4, 2, 6, 1, 5, 3, 7, 0} {
		if got := shape(3).evicted(uint32(i)); got != want {
			t.Errorf("eviction %d takes path %d, want %d", i, got, want)
		}
	}
}

func TestJournalTellsATornEntryFromDamage(t *testing.T) {
	j, h := journal{dir: t.TempDir()}, head{lease: seal.NewKey()}
	st := step{slots: []position{{2, 7}}}
	if err := errors.Join(j.start(h.lease, 0), j.append(st.encode(nil)), j.append(st.encode(nil))); err != nil {
		t.Fatal(err)
	}
	j.close()
	file, err := os.ReadFile(filepath.Join(j.dir, journalDir, journalName(h.lease, 0)))
	if err != nil {
		t.Fatal(err)
	}
	for i := range file {
		if steps, err := decodeJournal(file[:i], j.aead); err != nil || len(steps) != 2*i/len(file) {
			t.Errorf("cut to %d bytes: %d steps, %v", i, len(steps), err)
		}
		file[i] ^= 1
		if _, err := decodeJournal(file, j.aead); !errors.Is(err, errJournal) {
			t.Errorf("with byte %d changed: %v", i, err)
		}
		file[i] ^= 1
	}
}

func FuzzState(f *testing.F) {
	t := newTree(minBlockSize)
	t.reshape(1)
	for i := range byte(40) {
		t.add(pieceKey{id: blocks.ID{i}}, 1, inMemory([]byte{i}))
	}
	for _, filled := range t.fill() {
		filled.bucket.id = blocks.ID{1}
	}
	state, _ := t.capture(t.outline(true)).encode()
	if _, err := decodeState(state, minBlockSize); err != nil {
		f.Fatal(err)
	}
	read := t.planRead(t.pieces[pieceKey{}])
	f.Add(state, read.encode(nil))
	f.Add([]byte{}, []byte((&head{blockSize: minBlockSize}).encode()))
	f.Fuzz(func(_ *testing.T, state, entry []byte) {
		_, _ = decodeHead(entry)
		t, err := decodeState(state, minBlockSize)
		steps, _ := decodeSteps(entry)
		for _, st := range steps {
			if err == nil && t.fits(st) {
				t.apply(st, newFlight())
			}
		}
	})
}
