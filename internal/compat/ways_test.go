package compat

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/subtle"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"slices"
	"time"

	"github.com/zdb/zdb"
)

const code = "0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ"

// The passphrase has the real cost of scrypt, so the other ways do the daily work.
var (
	passphrase   = zdb.Passphrase("a pa\u0308ssphrase")
	recoveryCode = zdb.RecoveryCode(code)
)

// toyService stands in for a key service.
type toyService struct{}

func (toyService) Wrap(_ context.Context, secret []byte) ([]byte, error) {
	wrapped := slices.Repeat([]byte{0x5a}, len(secret))
	subtle.XORBytes(wrapped, wrapped, secret)
	return wrapped, nil
}

func (s toyService) Unwrap(ctx context.Context, wrapped []byte) ([]byte, error) {
	return s.Wrap(ctx, wrapped)
}

// A certificate is self-signed, and guards nothing but a fixture.
type certificate struct{ Certificate, Key []byte }

func newCertificates(r *rig) (made []certificate) {
	_, edwards, err := ed25519.GenerateKey(rand.Reader)
	r.must(err)
	for _, key := range []crypto.Signer{edwards, try(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)).in(r), try(rsa.GenerateKey(rand.Reader, 2048)).in(r)} {
		template := &x509.Certificate{Subject: pkix.Name{CommonName: "fixture"}, NotAfter: time.Now().Add(200 * year)}
		made = append(made, certificate{
			pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: try(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)).in(r)}),
			pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: try(x509.MarshalPKCS8PrivateKey(key)).in(r)}),
		})
	}
	return made
}

// otherWays returns the ways in besides the recovery code.
func otherWays(certificates []certificate) []zdb.Credential {
	ways := []zdb.Credential{passphrase, zdb.KeyService(toyService{})}
	for _, c := range certificates {
		ways = append(ways, zdb.Certificate(c.Certificate, c.Key))
	}
	return ways
}
