package seal

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/sharing/proxy"
)

// The keys were computed apart from this package, with Python's hmac and hashlib.
func TestKeyVectors(t *testing.T) {
	link, root := Link{Secret: Key{1}}, Key{3}
	for want, got := range map[string]Key{
		"f11d337102739458667c6045b94d2d2853f94d526096109bd751c8f8c8866d50": link.key((&GateKey{2}).Value(proxy.NewTicket(link.Secret))),
		"7ff67f1bbb5a9a6b420823a19d8765a746ec159e4a34275b23f541c36124f7cd": root.envelopeKey(Purpose{Label: "test", Context: []byte("context")}, make([]byte, envelopeHeader)),
	} {
		if hex.EncodeToString(got[:]) != want {
			t.Errorf("derived %x, want %s", got, want)
		}
	}
}

func TestBlock(t *testing.T) {
	gate, plaintext := GateKey{1}, bytes.Repeat([]byte("a patient's record "), 50)
	link, block := Block(&gate, Compress(plaintext))
	if opened, err := link.Open(&gate, block); err != nil || !bytes.Equal(opened, plaintext) {
		t.Fatalf("Open: %v", err)
	}
	if _, again := Block(&gate, Compress(plaintext)); bytes.Equal(block[1:40], again[1:40]) {
		t.Error("equal plaintexts sealed alike")
	}

	key := link.key(gate.Value(proxy.NewTicket(link.Secret)))
	// named makes the link fit, as a writer could.
	named := func(b blocks.Block) error {
		_, err := (&Link{ID: b.ID(), Secret: link.Secret}).Open(&gate, b)
		return err
	}
	_, forged := link.Open(&gate, key.encrypt([]byte{format}, Compress([]byte("forged by a former reader"))))
	_, wrongGate := link.Open(&GateKey{2}, block)
	for want, err := range map[string]error{
		"does not match its hash": forged,
		"under another key":       wrongGate,
		"cut short":               named(block[:5]),
		"unknown format 9":        named(append(blocks.Block{9}, block[1:]...)),
		"over the limit":          named(key.encrypt([]byte{format}, Compress(make([]byte, MaxBlockPlaintext+1)))),
		"do not decompress":       named(key.encrypt([]byte{format}, slices.Concat(Compress(plaintext), Compress(plaintext)))),
	} {
		if !errors.Is(err, fault.Corrupt) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEnvelopeOpensOnlyForItsPurpose(t *testing.T) {
	key, purpose := NewKey(), Purpose{Label: "note", Context: []byte("one")}
	for _, plaintext := range []string{"", "short", strings.Repeat("long ", 9999)} {
		sealed := key.Envelope(purpose, []byte(plaintext))
		if opened, err := key.OpenEnvelope(purpose, sealed, len(plaintext)); err != nil || string(opened) != plaintext {
			t.Errorf("%d bytes: %v", len(plaintext), err)
		}
		for _, other := range []Purpose{{"note", []byte("two")}, {"memo", []byte("one")}} {
			if _, err := key.OpenEnvelope(other, sealed, 1<<20); !errors.Is(err, fault.Corrupt) {
				t.Errorf("opened as %v: %v", other, err)
			}
		}
	}
}

func TestPadme(t *testing.T) {
	sizes := map[int]bool{}
	for size := minSealed; size < 1<<16; size++ {
		padded := padme(size)
		if sizes[padded] = true; padded < size || padded > size+size*12/100 {
			t.Fatalf("padme(%d) = %d", size, padded)
		}
	}
	if len(sizes) > 150 || padme(1) != padme(minSealed) {
		t.Errorf("there are %d sizes up to 64 KiB, the least %d", len(sizes), padme(1))
	}
}

func FuzzDecompress(f *testing.F) {
	body := Compress(bytes.Repeat([]byte("seed"), 99))
	padded := make([]byte, body.framedSize()+9)
	body.frame(padded)
	f.Add(padded)
	f.Fuzz(func(t *testing.T, padded []byte) {
		if plaintext, err := decompress(padded, 4096); len(plaintext) > 4096 || (err != nil && !errors.Is(err, fault.Corrupt)) {
			t.Errorf("%d bytes, %v", len(plaintext), err)
		}
	})
}
