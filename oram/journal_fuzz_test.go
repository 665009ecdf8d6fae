package oram

import (
	"errors"
	"testing"
)

func FuzzJournal(f *testing.F) {
	aead := journalAEAD(head{}.lease, 0)
	f.Add(append([]byte{0, 0, 0, 40, 0xff, 0xff, 0xff, 0xff - 40}, make([]byte, 50)...))
	f.Fuzz(func(t *testing.T, file []byte) {
		if steps, err := decodeJournal(file, aead); len(steps) > 0 || (err != nil && !errors.Is(err, errJournal)) {
			t.Errorf("a journal that nobody sealed gave %d steps, %v", len(steps), err)
		}
	})
}
