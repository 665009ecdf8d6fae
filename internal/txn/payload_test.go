package txn

import (
	"bytes"
	"testing"

	"github.com/zdb/zdb/btree"
)

func FuzzPayload(f *testing.F) {
	writes := layer{{Key: Key("a"), Value: Value("1"), Weight: btree.Added}, {Key: Key("b"), Weight: btree.Deleted}}
	f.Add(encodeDelta(writes))
	f.Add(trees{cursor: Key("c"), resident: writes}.encode())
	f.Fuzz(func(t *testing.T, plaintext []byte) {
		if writes, err := decodeDelta(plaintext); err == nil && !bytes.Equal(encodeDelta(writes), plaintext) {
			t.Error("a delta has two encodings")
		}
		if decoded, err := decodeTrees(plaintext); err == nil {
			if _, err := decodeTrees(decoded.encode()); err != nil {
				t.Error(err)
			}
		}
	})
}
