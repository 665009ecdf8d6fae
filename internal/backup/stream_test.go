package backup

import (
	"bufio"
	"bytes"
	"errors"
	"testing"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/scan"
)

// FuzzPairs reaches what lies under the seal, which no change to a file does.
func FuzzPairs(f *testing.F) {
	var seed []byte
	for _, field := range [][]byte{nil, codec.Append(nil, keyring.DatabaseSpec{Name: "main"}), []byte("key"), []byte("value")} {
		seed = scan.AppendField(seed, field)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, stream []byte) {
		p := &pairs{ctx: t.Context(), stream: bufio.NewReader(bytes.NewReader(stream))}
		for p.advance(); p.err == nil; p.advance() {
			_ = codec.Decode(p.Value, new(keyring.DatabaseSpec))
		}
		if !errors.Is(p.err, errEnd) && !errors.Is(p.err, fault.Corrupt) {
			t.Error(p.err)
		}
	})
}
