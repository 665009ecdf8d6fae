package zdb_test

import (
	"context"
	"slices"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/simnet"
)

func TestRekeyDropsOldWrappingKeysAtItsEnd(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 100))
		stored := func() []seal.Key { return zdb.SessionOf(w.login("ada").DB).Keyring().Wraps }
		old := stored()[0]
		ctx, stop := context.WithCancel(w.ctx)
		w.fails(ada.Rekey(ctx, func(zdb.Progress) { stop() }), context.Canceled, "")
		w.equal("an unfinished rekey keeps the old key", slices.Contains(stored(), old), true)
		w.must(ada.Rekey(w.ctx, nil))
		if wraps := stored(); len(wraps) != 1 || wraps[0] == old {
			t.Errorf("%d wrapping keys are left; the old one among them: %v", len(wraps), slices.Contains(wraps, old))
		}
		w.holds(w.login("ada"), 100)
	})
}

// A node that serves a keyring from before a writer was added could give that writer any keys.
func TestNewKeysGoToNoUnpinnedWriter(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		for _, user := range []string{"bob", "cy"} {
			w.enrol(user)
			w.must(errorOf(ada.AddWriter(w.ctx, user, "")))
		}
		w.must(zdb.SessionOf(ada.DB).Amend(w.ctx, func(k *keyring.Keyring) error {
			k.Contacts = slices.DeleteFunc(k.Contacts, func(p keyring.Pin) bool { return p.User == "bob" })
			return nil
		}))
		w.fails(ada.RemoveWriter(w.ctx, "cy"), zdb.ErrCorrupt, `no fingerprint for the writer "bob"`)
		w.fails(ada.Rekey(w.ctx, nil), zdb.ErrCorrupt, `no fingerprint for the writer "bob"`)
		w.must(ada.RemoveWriter(w.ctx, "bob"))
		w.must(ada.Rekey(w.ctx, nil))
	})
}
