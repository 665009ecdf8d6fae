// Package rawcid names blocks as IPFS does.
package rawcid

import (
	"crypto/sha256"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

// Of returns a block's hash as a CIDv1 with the raw codec.
func Of(hash [sha256.Size]byte) cid.Cid {
	return cid.NewCidV1(cid.Raw, append([]byte{multihash.SHA2_256, sha256.Size}, hash[:]...))
}
