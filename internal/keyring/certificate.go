package keyring

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"math/big"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

const minRSABits = 2048

// A Certificate is a credential made of an X.509 certificate and its private
// key, in PEM. The way's secret is derived from the key. Its parameters are:
// format kind salt(16) hash-of-the-certificate(32)
type Certificate struct{ CertificatePEM, KeyPEM []byte }

// Kind implements [Credential].
func (Certificate) Kind() Kind { return KindCertificate }

func (c Certificate) parse() (pair tls.Certificate, hash [sha256.Size]byte, secret seal.Key, err error) {
	if bytes.Contains(c.KeyPEM, []byte("ENCRYPTED")) {
		return pair, hash, secret, fault.Invalid.Errorf("the private key is encrypted; pass it decrypted, as from `openssl pkey`")
	}
	if pair, err = tls.X509KeyPair(c.CertificatePEM, c.KeyPEM); err != nil {
		return pair, hash, secret, fault.Invalid.Errorf("the certificate and key are not a pair in PEM: %w", err)
	}
	// One key has several encodings, so the secret comes from its essence.
	var essence []byte
	switch key := pair.PrivateKey.(type) {
	case ed25519.PrivateKey:
		essence = key.Seed()
	case *ecdsa.PrivateKey:
		essence, err = key.Bytes()
	case *rsa.PrivateKey:
		if essence = slices.MinFunc(key.Primes, (*big.Int).Cmp).Bytes(); key.N.BitLen() < minRSABits {
			err = fault.Invalid.Errorf("an RSA key of %d bits is too weak; use %d or more", key.N.BitLen(), minRSABits)
		}
	default:
		err = fault.Invalid.Errorf("the private key is not RSA, ECDSA or Ed25519")
	}
	return pair, sha256.Sum256(pair.Certificate[0]), sha256.Sum256(append([]byte("zdb certificate key\x00"), essence...)), err
}

func (c Certificate) create(context.Context, Scope) (*Way, error) {
	pair, hash, secret, err := c.parse()
	if err != nil {
		return nil, err
	}
	way := newWay(saltedParams(KindCertificate, hash[:]...), secret)
	var digest crypto.SignerOpts = crypto.SHA256
	if _, whole := pair.PrivateKey.(ed25519.PrivateKey); whole {
		digest = crypto.Hash(0)
	}
	signature, err := crypto.SignMessage(pair.PrivateKey.(crypto.Signer), rand.Reader, wire.VoucherMessage(way.PublicKey()), digest)
	way.public.Voucher, way.public.Label = &wire.Voucher{Chain: pair.Certificate, Signature: signature}, pair.Leaf.Subject.String()
	return way, err
}

func (c Certificate) derive(_ context.Context, _ Scope, params wire.WayParams) (*Way, error) {
	_, hash, secret, err := c.parse()
	if err != nil || !bytes.HasSuffix(params, hash[:]) {
		return nil, err
	}
	return newWay(params, secret), nil
}
