package daemon

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/holder"
)

func FuzzIdentity(f *testing.F) {
	for _, founder := range []bool{true, false} {
		self, err := newIdentity(founder, DefaultReplicas)
		if err != nil {
			f.Fatal(err)
		}
		self.Bound = map[string]string{"/ip4/127.0.0.1/tcp/0": "/ip4/127.0.0.1/tcp/4737"}
		f.Add(codec.Append(nil, self))
	}
	f.Fuzz(func(t *testing.T, row []byte) {
		self, key, err := decodeIdentity(row)
		if err != nil {
			return
		}
		if _, err := peer.IDFromPrivateKey(key); err != nil {
			t.Error(err)
		}
		if self.Roster != nil {
			holder.NewView(self.Roster).Holders(0)
		}
		if _, _, err := decodeIdentity(codec.Append(nil, self)); err != nil {
			t.Errorf("what was read cannot be saved and read again: %v", err)
		}
	})
}
