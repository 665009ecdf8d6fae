package fulltext

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
)

// A posting says that a document holds a term:
//
//	key     prefix term 00 ratio id
//	value   the frequency as a varint, or nothing if it is 1
//
// The ratio is distinct/frequency, so keys run by falling weight and then by
// id, which is the order of the results of a search for that term.
//
//	ratio   whole part × 2 + (1 if there is a fraction), [32 bits of fraction]
//
// The first number takes one byte if it is below wideRatio. Otherwise it is
// wideRatio + its width, and then its bytes, the highest first.
type posting struct {
	weight
	id []byte // as value.AppendKey writes it
}

const (
	termEnd   = 0x00
	wideRatio = 0xf8
	// maxFrequency caps how often a term counts. Up to it, 32 bits tell any two
	// fractions apart.
	maxFrequency = math.MaxUint16
)

// A weight is how much a term says about a document.
type weight struct {
	frequency uint16 // of the term in the document
	distinct  uint32 // terms in the document
}

// heaviest is a weight that no posting exceeds.
var heaviest = weight{frequency: maxFrequency, distinct: 1}

func (w weight) float() float64 { return math.Sqrt(float64(w.frequency) / float64(w.distinct)) }

func addFrequencies(a, b uint16) uint16 { return uint16(min(int(a)+int(b), maxFrequency)) }

func (w weight) appendKey(dst []byte) []byte {
	head, remainder := uint64(w.distinct/uint32(w.frequency))*2, uint64(w.distinct%uint32(w.frequency))
	if remainder != 0 {
		head++
	}
	if head < wideRatio {
		dst = append(dst, byte(head))
	} else {
		digits := bytes.TrimLeft(binary.BigEndian.AppendUint64(make([]byte, 0, 8), head), "\x00")
		dst = append(append(dst, wideRatio+byte(len(digits))), digits...)
	}
	if remainder != 0 {
		dst = binary.BigEndian.AppendUint32(dst, uint32(remainder<<32/uint64(w.frequency)))
	}
	return dst
}

func (w weight) appendValue(dst []byte) []byte {
	if w.frequency == 1 {
		return dst
	}
	return binary.AppendUvarint(dst, uint64(w.frequency))
}

func (ix Index) appendTerm(dst btree.Key, term string) btree.Key {
	return append(append(append(dst, ix.prefix...), term...), termEnd)
}

// ranges returns the keys of the postings of each term that p stands for.
func (ix Index) ranges(p pattern) []btree.Range {
	key := ix.appendTerm(nil, p.text)
	if p.prefix {
		key = key[:len(key)-1]
	}
	ranges := []btree.Range{btree.Prefix(key)}
	for _, stem := range p.stems {
		ranges = append(ranges, btree.Prefix(ix.appendTerm(nil, stem)))
	}
	return ranges
}

func damaged(how string) error {
	return fault.Corrupt.Errorf("the text index %s; drop it and add it again", how)
}

var errMalformed = damaged("has a malformed entry")

// decode reads an entry of the index. The result shares the entry's bytes.
func (ix Index) decode(e btree.Entry) (posting, error) {
	_, ratio, _ := bytes.Cut(bytes.TrimPrefix(e.Key, ix.prefix), []byte{termEnd})
	frequency := uint64(1)
	if len(e.Value) > 0 {
		frequency, _ = binary.Uvarint(e.Value)
	}
	if len(ratio) == 0 || frequency == 0 || frequency > maxFrequency {
		return posting{}, errMalformed
	}
	head, rest := uint64(ratio[0]), ratio[1:]
	if head >= wideRatio {
		width := min(int(head-wideRatio), len(rest))
		head = 0
		for _, b := range rest[:width] {
			head = head<<8 | uint64(b)
		}
		rest = rest[width:]
	}
	distinct := head / 2 * frequency
	if head%2 == 1 && len(rest) >= 4 {
		distinct += (uint64(binary.BigEndian.Uint32(rest))*frequency + 1<<31) >> 32
	}
	// Only what is written back the same way was read right.
	w := weight{frequency: uint16(frequency), distinct: uint32(distinct)}
	id, same := bytes.CutPrefix(ratio, w.appendKey(make([]byte, 0, 16)))
	if !same || w.distinct == 0 || len(id) == 0 || !bytes.Equal(e.Value, w.appendValue(make([]byte, 0, 4))) {
		return posting{}, errMalformed
	}
	return posting{w, id}, nil
}
