// Package pairing decodes elements of the three groups of BLS12-381 from bytes
// that nobody vouches for. Each decoder accepts only an element of the group of
// prime order, other than the identity.
//
// The library does less: it accepts the identity, which would make a key
// constant, and any element of the field as one of Gt, where an element of
// small order would leak the secret that it is raised to.
package pairing

import (
	"github.com/cloudflare/circl/ecc/bls12381"
	"github.com/cloudflare/circl/ecc/bls12381/ff"
)

// The sizes of encoded elements. Points are compressed.
const (
	G1Size = bls12381.G1SizeCompressed
	G2Size = bls12381.G2SizeCompressed
	GtSize = bls12381.GtSize
)

// G1 decodes an element of the first source group.
func G1(encoded [G1Size]byte) (p *bls12381.G1, ok bool) {
	p = new(bls12381.G1)
	return p, p.SetBytes(encoded[:]) == nil && !p.IsIdentity()
}

// G2 decodes an element of the second source group.
func G2(encoded [G2Size]byte) (q *bls12381.G2, ok bool) {
	q = new(bls12381.G2)
	return q, q.SetBytes(encoded[:]) == nil && !q.IsIdentity()
}

// Gt decodes an element of the target group.
func Gt(encoded *[GtSize]byte) (z *bls12381.Gt, ok bool) {
	// The power is taken in the whole field: the shortcuts of the target group
	// hold only for its elements.
	var x, power, one ff.Fp12
	if x.UnmarshalBinary(encoded[:]) != nil {
		return nil, false
	}
	one.SetOne()
	power.Exp(&x, bls12381.Order())
	if power.IsEqual(&one) != 1 || x.IsEqual(&one) == 1 {
		return nil, false
	}
	z = new(bls12381.Gt)
	return z, z.UnmarshalBinary(encoded[:]) == nil
}

// EncodeGt is the inverse of [Gt].
func EncodeGt(z *bls12381.Gt) *[GtSize]byte {
	encoded, err := z.MarshalBinary()
	if err != nil {
		panic(err) // Every element has an encoding.
	}
	return (*[GtSize]byte)(encoded)
}
