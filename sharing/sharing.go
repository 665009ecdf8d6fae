// Package sharing is the proxy re-encryption behind zdb's shares: the owner's
// part, [ShareKey], and the reader's, [ReaderKey]. The node's is package proxy.
// Applications share data through package zdb and need neither.
//
// The scheme is the "third attempt" of Ateniese, Fu, Green and Hohenberger
// (AFGH), "Improved Proxy Re-encryption Schemes with Applications to Secure
// Distributed Storage", as a key encapsulation on BLS12-381. With the pairing
// e, the generators g1 and g2, and Z = e(g1, g2):
//
//	a share's key    a
//	a reader's key   b, published as g2^b
//	grant            (g2^b)^a                     by the owner, once for each reader
//	encapsulate      g1^k, hiding (Z^a)^k         by a writer, with a fresh k
//	transform        e(g1^k, g2^(ab)) = Z^(abk)   by the node
//	open             (Z^(abk))^(1/b) = Z^(ak)     by the reader
//
// The key is HKDF-SHA-256 of Z^(ak) and the share's [Secret], salted with the
// capsule. The secret goes to readers by another way, so breaking the pairing
// alone opens nothing.
//
// A node and a reader together can compute g2^a, which opens every capsule
// under a. So each share has a key of its own, and gets a new one when a reader
// leaves.
//
// Nothing here is authenticated: a wrong input of the right group gives a wrong
// key. Use the key with an authenticated cipher, and sign the capsule.
package sharing

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/cloudflare/circl/ecc/bls12381"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/pairing"
	"github.com/zdb/zdb/sharing/proxy"
)

// A Seed is 32 secret random bytes, from which a key pair is derived.
type Seed [32]byte

// A Secret is mixed into every key of a share. Send it to each reader by a
// public-key scheme that does not rest on the pairing.
type Secret [32]byte

// A Key is what a capsule holds: a key for a symmetric cipher.
type Key [32]byte

// A PublicKey is a reader's g2^b.
type PublicKey [96]byte

// A ShareKey is the key pair of one share, until its readers change.
type ShareKey struct {
	a      *bls12381.Scalar
	za     *bls12381.Gt
	secret Secret
}

// NewShareKey derives a share's key pair and its secret.
func NewShareKey(seed Seed) *ShareKey {
	k := &ShareKey{a: scalar(seed, "share key"), secret: Secret(derive(seed[:], nil, "share secret", len(Secret{})))}
	ga := new(bls12381.G1)
	ga.ScalarMult(k.a, bls12381.G1Generator())
	k.za = bls12381.Pair(ga, bls12381.G2Generator())
	return k
}

// Secret returns what a reader needs besides a transformed capsule.
func (k *ShareKey) Secret() Secret { return k.secret }

// Grant returns what a node needs to serve a reader until expires, or for good
// if that is zero. Check first that the key is really that reader's.
func (k *ShareKey) Grant(reader PublicKey, expires time.Time) (proxy.Grant, error) {
	q, ok := pairing.G2(reader)
	if !ok {
		return proxy.Grant{}, fault.Corrupt.Errorf("the reader's public key is not an element of its group")
	}
	q.ScalarMult(k.a, q)
	return proxy.Grant{Key: proxy.Key(q.BytesCompressed()), Expires: expires}, nil
}

// Encapsulate returns a fresh key and the capsule that holds it.
func (k *ShareKey) Encapsulate() (Key, proxy.Capsule) {
	var coins Seed
	rand.Read(coins[:])
	return k.encapsulate(coins)
}

func (k *ShareKey) encapsulate(coins Seed) (Key, proxy.Capsule) {
	exponent, point, hidden := scalar(coins, "capsule"), new(bls12381.G1), new(bls12381.Gt)
	point.ScalarMult(exponent, bls12381.G1Generator())
	hidden.Exp(k.za, exponent)
	capsule := proxy.Capsule(point.BytesCompressed())
	return finish(hidden, k.secret, capsule), capsule
}

// Open returns the key in a capsule that was made under k.
func (k *ShareKey) Open(c proxy.Capsule) (Key, error) {
	point, ok := pairing.G1(c)
	if !ok {
		return Key{}, fault.Corrupt.Errorf("the capsule is not an element of its group")
	}
	point.ScalarMult(k.a, point)
	return finish(bls12381.Pair(point, bls12381.G2Generator()), k.secret, c), nil
}

// A ReaderKey is a user's key pair for all that is shared with them.
type ReaderKey struct{ b *bls12381.Scalar }

// NewReaderKey derives a reader's key pair.
func NewReaderKey(seed Seed) *ReaderKey { return &ReaderKey{b: scalar(seed, "reader key")} }

// PublicKey returns the key that owners make grants for.
func (k *ReaderKey) PublicKey() PublicKey {
	q := new(bls12381.G2)
	q.ScalarMult(k.b, bls12381.G2Generator())
	return PublicKey(q.BytesCompressed())
}

// Open returns the key in a capsule, given what a node made of it for this reader.
func (k *ReaderKey) Open(c proxy.Capsule, t *proxy.Transformed, secret Secret) (Key, error) {
	hidden, ok := pairing.Gt((*[pairing.GtSize]byte)(t))
	if !ok {
		return Key{}, fault.Corrupt.Errorf("the transformed capsule is not an element of its group")
	}
	inverse := new(bls12381.Scalar)
	inverse.Inv(k.b)
	hidden.Exp(hidden, inverse)
	return finish(hidden, secret, c), nil
}

func finish(hidden *bls12381.Gt, secret Secret, c proxy.Capsule) Key {
	return Key(derive(slices.Concat(pairing.EncodeGt(hidden)[:], secret[:]), c[:], "capsule key", len(Key{})))
}

// scalar reduces 512 bits, so that both its bias and the chance of zero are
// below 2^-250.
func scalar(seed Seed, label string) *bls12381.Scalar {
	s := new(bls12381.Scalar)
	s.SetBytes(derive(seed[:], nil, label, 64))
	return s
}

func derive(secret, salt []byte, label string, size int) []byte {
	derived, err := hkdf.Key(sha256.New, secret, salt, "zdb afgh 1 "+label, size)
	if err != nil {
		panic(err) // Only an output over 8 kB fails.
	}
	return derived
}
