package zdb_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/simnet"
)

func TestEveryRunOfARekeyDropsTheOldWrappingKeys(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 100))
		stored := func() []seal.Key { return zdb.SessionOf(w.login("ada").DB).Keyring().Wraps }
		seen := stored()
		for _, stopped := range []bool{true, false} {
			ctx, stop := context.WithCancel(w.ctx)
			err := ada.Rekey(ctx, func(zdb.Progress) {
				if stopped {
					stop()
				}
			})
			stop()
			w.equal("it was stopped", errors.Is(err, context.Canceled), stopped)
			wraps := stored()
			if len(wraps) != 1 || slices.Contains(seen, wraps[0]) {
				t.Fatalf("%d wrapping keys are left, or an old one", len(wraps))
			}
			seen = append(seen, wraps...)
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
		w.fails(ada.Rekey(w.ctx, nil), zdb.ErrCorrupt, `no fingerprint for the writer "bob"`)
		w.must(ada.RemoveWriter(w.ctx, "bob"))
		w.must(ada.Rekey(w.ctx, nil))
	})
}
