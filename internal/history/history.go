// Package history proves that one state of a log extends another.
//
// A log's records are the leaves of an RFC 6962 tree. A client keeps only the
// tree's [Frontier]. To catch up it takes a bridge from the node: the roots of
// the complete subtrees that cover the records in between. If the extended
// frontier has the root that a writer signed, the log has only grown. A bridge
// has O(log n) hashes and needs no record, so it outlives pruning.
package history

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/scan"
)

// MaxSize bounds a log's length, far above any real one, so that sums of
// sizes cannot overflow.
const MaxSize = 1 << 60

// A Hash is a leaf, an inner node or the root of a history tree.
type Hash = tlog.Hash

// A Frontier is the right edge of a history tree. The zero value is the empty
// tree. Frontiers are immutable.
type Frontier struct {
	size  uint64
	peaks []Hash // the complete subtrees, one for each bit of size, largest first
}

// Size returns the number of leaves.
func (f Frontier) Size() uint64 { return f.size }

// Root returns the tree's hash, which is zero for the empty tree.
func (f Frontier) Root() Hash {
	if len(f.peaks) == 0 {
		return Hash{}
	}
	root := f.peaks[len(f.peaks)-1]
	for _, peak := range slices.Backward(f.peaks[:len(f.peaks)-1]) {
		root = tlog.NodeHash(peak, root)
	}
	return root
}

// Peaks returns the bridge from the empty tree to this one.
func (f Frontier) Peaks() []Hash { return slices.Clone(f.peaks) }

// Append returns the frontier with one more leaf.
func (f Frontier) Append(leaf Hash) Frontier { return f.graft(0, leaf) }

func (f Frontier) graft(level int, subtree Hash) Frontier {
	kept := len(f.peaks)
	for carry := f.size >> level; carry&1 == 1; carry >>= 1 {
		kept--
		subtree = tlog.NodeHash(f.peaks[kept], subtree)
	}
	return Frontier{size: f.size + 1<<level, peaks: append(f.peaks[:kept:kept], subtree)}
}

// Extend returns the frontier at size, given the [Bridge] to it. The result
// proves nothing until its root is compared with a signed one.
func (f Frontier) Extend(size uint64, bridge []Hash) (Frontier, error) {
	spans := cover(f.size, min(size, MaxSize))
	if size < f.size || size > MaxSize || len(spans) != len(bridge) {
		return Frontier{}, fault.Corrupt.Errorf("the node's proof does not lead from version %d to %d", f.size, size)
	}
	for i, s := range spans {
		f = f.graft(s.level, bridge[i])
	}
	return f, nil
}

// Bridge returns the hashes that extend a frontier of from leaves to one of to
// leaves. If from is not zero, the first is the leaf right after it: a writer
// that lost an answer learns from it whose record took that place.
func Bridge(from, to uint64, stored tlog.HashReader) ([]Hash, error) {
	spans := cover(from, to)
	if len(spans) == 0 {
		return nil, nil
	}
	indexes := make([]int64, len(spans))
	for i, s := range spans {
		indexes[i] = tlog.StoredHashIndex(s.level, int64(s.start>>s.level))
	}
	return stored.ReadHashes(indexes)
}

// A span is the complete subtree of 1<<level leaves from start on.
type span struct {
	start uint64
	level int
}

func cover(from, to uint64) []span {
	var spans []span
	for at := from; at < to; {
		level := min(bits.TrailingZeros64(at), bits.Len64(to-at)-1)
		if at == from && from > 0 {
			level = 0
		}
		spans = append(spans, span{at, level})
		at += 1 << level
	}
	return spans
}

// Encode appends the frontier's stored form to dst.
func (f Frontier) Encode(dst []byte) []byte {
	dst = binary.AppendUvarint(dst, f.size)
	for _, peak := range f.peaks {
		dst = append(dst, peak[:]...)
	}
	return dst
}

// ScanFrontier reads what [Frontier.Encode] wrote.
func ScanFrontier(s *scan.Scanner) Frontier {
	f := Frontier{size: s.Uint(MaxSize)}
	f.peaks = make([]Hash, bits.OnesCount64(f.size))
	for i := range f.peaks {
		s.Fill(f.peaks[i][:])
	}
	return f
}
