package keyring

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"math/big"
	"testing"

	"github.com/zdb/zdb/internal/fault"
)

// FuzzCredential makes ways in from any certificate file, key file and recovery code.
func FuzzCredential(f *testing.F) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(nil, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err != nil || keyErr != nil {
		f.Fatal(err, keyErr)
	}
	f.Add(certificate, private, "0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ")
	f.Fuzz(func(t *testing.T, certificate, key []byte, code string) {
		armoured := Certificate{
			pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
			pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
		}
		for _, c := range []Credential{armoured, Certificate{certificate, key}, RecoveryCode(code)} {
			if made, err := c.create(t.Context(), scope); err == nil {
				if given, err := c.derive(t.Context(), scope, made.public.Params); err != nil || given.PublicKey() != made.PublicKey() {
					t.Errorf("a %s does not open the way that it made: %v", c.Kind(), err)
				}
			} else if !errors.Is(err, fault.Invalid) && !errors.Is(err, fault.Denied) {
				t.Error(err)
			}
		}
	})
}
