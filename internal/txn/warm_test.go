package txn_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
)

// FuzzTranscript starts a client on any cached tail, which is at worst a miss.
func FuzzTranscript(f *testing.F) {
	config := txntest.NewNode(f).Connect(txn.Config{TailDir: f.TempDir(), Heads: chain.Memory(f.TempDir())})
	path := filepath.Join(config.TailDir, config.Log.String())
	db, err := txn.Open(config)
	if err == nil {
		err = db.Update(f.Context(), func(tx *txn.Tx) error { return put(f.Context(), tx, "key", "value") })
	}
	if err != nil || db.Close(f.Context()) != nil {
		f.Fatal("cannot write: ", err)
	}
	saved, err := os.ReadFile(path)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(saved)
	f.Add(saved[:len(saved)/2])
	f.Fuzz(func(t *testing.T, stored []byte) {
		must(t, os.WriteFile(path, stored, 0o600))
		db, err := txn.Open(config)
		must(t, err)
		expect(t, db, "key", "value")
		must(t, db.Close(t.Context()))
	})
}
