package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
)

type certified struct {
	*x509.Certificate
	key ed25519.PrivateKey
}

// certify makes an authority if by is nil.
func certify(t *testing.T, by *certified) *certified {
	public, key, err := ed25519.GenerateKey(nil)
	ok(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: rand.Text()}, NotAfter: time.Now().Add(time.Hour), IsCA: by == nil, BasicConstraintsValid: true}
	if by == nil {
		by = &certified{template, key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, by.Certificate, public, by.key)
	ok(t, err)
	made, err := x509.ParseCertificate(der)
	ok(t, err)
	return &certified{made, key}
}

func (c *certified) file() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})
}

func TestOnlyTheAuthoritysUsersEnrol(t *testing.T) {
	t.Parallel()
	authority, path := certify(t, nil), filepath.Join(t.TempDir(), "ca.pem")
	contains(t, zdbnode(t, fault.Invalid, "run", "--dir", t.TempDir(), "--ca", path), "--ca")
	ok(t, os.WriteFile(path, authority.Raw, 0o600))
	contains(t, zdbnode(t, fault.Invalid, "run", "--dir", t.TempDir(), "--ca", path), "no certificate in PEM")
	ok(t, os.WriteFile(path, authority.file(), 0o600))

	token := start(t, t.TempDir(), "--ca", path).invite(t, "user")
	enrol := func(way zdb.Option) error {
		db, err := zdb.Init(t.Context(), t.TempDir(), zdb.Join(token), zdb.User("ada"), way)
		if err != nil {
			return err
		}
		return db.Close()
	}
	issuedBy := func(by *certified) zdb.Option {
		user := certify(t, by)
		key, err := x509.MarshalPKCS8PrivateKey(user.key)
		ok(t, err)
		return zdb.Certificate(user.file(), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	}
	for name, way := range map[string]zdb.Option{"no certificate": zdb.RecoveryCode(zdb.NewRecoveryCode()), "another authority's": issuedBy(certify(t, nil))} {
		if err := enrol(way); !errors.Is(err, zdb.ErrDenied) {
			t.Fatalf("enrolling with %s gives %v", name, err)
		}
	}
	ok(t, enrol(issuedBy(authority)))
}
