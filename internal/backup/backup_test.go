package backup

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"slices"
	"testing"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
)

var code = []keyring.Credential{keyring.RecoveryCode("0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ")}

// sample has two databases with values of size zero bytes, which compress to little.
func sample(t testing.TB, size int) []byte {
	way, err := keyring.NewWay(t.Context(), keyring.Scope{}, code[0])
	if err != nil {
		t.Fatal(err)
	}
	k := keyring.New("ada")
	k.Ways = []keyring.WayIn{way.WayIn()}
	var file bytes.Buffer
	w, err := NewWriter(t.Context(), &file, k)
	for _, name := range []string{"main", "other"} {
		err = errors.Join(err, w.Database(keyring.DatabaseSpec{Name: name}),
			w.Entry(btree.Entry{Key: btree.Key("a"), Value: make(btree.Value, size)}), w.Entry(btree.Entry{Key: btree.Key(name)}))
	}
	if err = errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestDatabasesCanBeSkipped(t *testing.T) {
	a, err := Open(t.Context(), bytes.NewReader(sample(t, pieceSize)), code, 0)
	if err != nil || a.Entries != 4 {
		t.Fatal(a, err)
	}
	var keys []string
	err = a.Each(t.Context(), func(spec keyring.DatabaseSpec, entries iter.Seq2[btree.Entry, error]) error {
		if spec.Name == "other" {
			for e, err := range entries {
				if err != nil {
					return err
				}
				keys = append(keys, string(e.Key))
			}
		}
		return nil
	})
	if err != nil || !slices.Equal(keys, []string{"a", "other"}) {
		t.Errorf("read %q, %v", keys, err)
	}
}

// Whoever had a way in that was removed, or an earlier backup, knows the keyring of that time.
func TestEarlierKeyringOpensNoBackup(t *testing.T) {
	var file bytes.Buffer
	k := keyring.New("ada")
	earlier := *k
	w, err := NewWriter(t.Context(), &file, k)
	if err != nil || w.Close() != nil {
		t.Fatal("cannot write: ", err)
	}
	o, err := newOpener(bytes.NewReader(file.Bytes()))
	if err != nil {
		t.Fatal(err)
	}
	a := &Archive{ID: o.id, Keyring: &earlier, file: bytes.NewReader(file.Bytes())}
	if err := a.Each(t.Context(), nil); !errors.Is(err, fault.Corrupt) {
		t.Errorf("reading gives %v", err)
	}
}

func sections(file []byte) (all [][]byte) {
	for len(file) > 0 {
		size, n := binary.Uvarint(file)
		all, file = append(all, file[:n+int(size)]), file[n+int(size):]
	}
	return all
}

func TestEveryDamageIsRefused(t *testing.T) {
	file := sample(t, pieceSize)
	s, other := sections(file), sections(sample(t, pieceSize))
	if len(s) != 5 {
		t.Fatalf("the sample has %d sections", len(s))
	}
	// Within one long value, two blocks could change places and still parse.
	long := sections(sample(t, 3*pieceSize))
	long[3], long[4] = long[4], long[3]
	damaged := [][]byte{
		slices.Concat(long...),
		append(slices.Clone(file), 0),
		slices.Concat(file, s[4]),
		slices.Concat(s[0], s[1], s[2], s[3]),
		slices.Concat(s[0], s[1], s[3], s[2], s[4]),
		slices.Concat(s[0], s[1], s[2], s[4]),
		slices.Concat(s[0], s[1], s[2], other[3], s[4]),
		slices.Concat(other[0], s[1], s[2], s[3], s[4]),
	}
	for at := range file {
		// The header block is one hash, so a sample of its bytes will do.
		if at > 200 && at < len(s[0])+len(s[1]) && at%50 != 0 {
			continue
		}
		altered := slices.Clone(file)
		altered[at] ^= 1
		damaged = append(damaged, altered, file[:at])
	}
	for i, d := range damaged {
		if _, err := Open(t.Context(), bytes.NewReader(d), code, 0); !errors.Is(err, fault.Corrupt) {
			t.Errorf("damage %d: %v", i, err)
		}
	}
}

func FuzzOpen(f *testing.F) {
	f.Add(sample(f, 10))
	f.Fuzz(func(t *testing.T, file []byte) {
		a, err := Open(t.Context(), bytes.NewReader(file), code, 0)
		if (err == nil && a.Entries != 4) || (err != nil && !errors.Is(err, fault.Corrupt) && !errors.Is(err, fault.Denied)) {
			t.Errorf("%v, %v", a, err)
		}
	})
}
