package pin

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"math/big"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

func FuzzVoucher(f *testing.F) {
	// Ed25519 signs alike each time, so every process of the fuzzer has the same certificate.
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Date(9000, 1, 1, 0, 0, 0, 0, time.UTC)}
	genuine, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
	if err != nil {
		f.Fatal(err)
	}
	root, err := x509.ParseCertificate(genuine)
	if err != nil {
		f.Fatal(err)
	}
	authorities, verifier := x509.NewCertPool(), record.PublicKey{1}
	authorities.AddCert(root)
	signed := ed25519.Sign(key, wire.VoucherMessage(verifier))
	f.Add(genuine, signed)
	f.Fuzz(func(t *testing.T, certificate, signature []byte) {
		err := verifyVoucher(wire.Way{Verifier: verifier, Voucher: &wire.Voucher{Chain: [][]byte{certificate}, Signature: signature}}, authorities, time.Now())
		if want := bytes.Equal(certificate, genuine) && bytes.Equal(signature, signed); (err == nil) != want {
			t.Errorf("genuine: %v, but got %v", want, err)
		}
	})
}
