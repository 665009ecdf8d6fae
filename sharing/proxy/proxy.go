// Package proxy is the node's part in sharing. It holds a [Grant] for each
// reader and a database's [GateKey], and can open nothing with them.
//
// It is apart from package sharing, which explains the algebra, so that a node
// links no code that handles a user's key.
package proxy

import (
	"time"

	"github.com/cloudflare/circl/ecc/bls12381"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/pairing"
)

// A Capsule is g1^k. It holds one key for the owner of a share.
type Capsule [48]byte

// A Transformed is Z^(abk): a capsule as one reader can open it.
type Transformed [576]byte

// A Key is the re-encryption key g2^(ab), from one share to one reader.
type Key [96]byte

// A Grant lets a node transform a share's capsules for one reader.
type Grant struct {
	Key Key
	// Expires is the first moment at which the grant is void, or zero for never.
	Expires time.Time
}

// Expired reports whether the grant is void at now.
func (g *Grant) Expired(now time.Time) bool { return !g.Expires.IsZero() && !now.Before(g.Expires) }

// Transform turns a capsule into one that the grant's reader opens.
//
// It works on any capsule. The caller must pass only those that it stores for
// the grant's share, never one that the reader supplies.
func (g *Grant) Transform(c Capsule, now time.Time) (*Transformed, error) {
	if g.Expired(now) {
		return nil, fault.Denied.Errorf("the grant expired at %s", g.Expires.UTC().Format(time.RFC3339))
	}
	key, ok := pairing.G2(g.Key)
	if !ok {
		return nil, fault.Corrupt.Errorf("the re-encryption key is not an element of its group")
	}
	point, ok := pairing.G1(c)
	if !ok {
		return nil, fault.Corrupt.Errorf("the capsule is not an element of its group")
	}
	return (*Transformed)(pairing.EncodeGt(bls12381.Pair(point, key))), nil
}
