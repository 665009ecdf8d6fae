package keyring

import (
	"bytes"
	"testing"

	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// FuzzWay plays a node that offers any parameters, wrapped key and keyring.
func FuzzWay(f *testing.F) {
	code := RecoveryCode("0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ")
	way, err := NewWay(f.Context(), Scope{}, code)
	if err != nil {
		f.Fatal(err)
	}
	k := New("ada")
	k.Ways = []WayIn{way.WayIn()}
	sealed, ways, err := k.Seal()
	if err != nil {
		f.Fatal(err)
	}
	f.Add([]byte(ways[0].Params), []byte(ways[0].Wrapped), []byte(sealed))
	f.Fuzz(func(t *testing.T, params, wrapped, keyring []byte) {
		_ = KindOf(params).String()
		_, _, err := Unlock(t.Context(), Scope{}, []Credential{code}, []wire.WayParams{params}, func(offered *Way) error {
			opened, err := offered.Open(wrapped, keyring)
			if err == nil && opened.User != k.User {
				t.Errorf("the keyring of %q was opened", opened.User)
			}
			return err
		})
		if bytes.Equal(params, ways[0].Params) && bytes.Equal(wrapped, ways[0].Wrapped) && bytes.Equal(keyring, sealed) && err != nil {
			t.Error(err)
		}
		if epochs, err := seal.DecodeEpochs(wrapped); err == nil && !bytes.Equal(epochs.Encode(), wrapped) {
			t.Error("a database's keys have two encodings")
		}
	})
}
