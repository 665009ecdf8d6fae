package oram

import (
	"bytes"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/scan"
)

// A saved state is a full copy followed by changes. Both are segments:
//
//	shape(1) evictions(4) owed(4) buckets(4) pieces(4) padding(8) bucket... piece... content... zeros
//	bucket: node(4) id(32) key(32) real(16) used(16), with a zero id if it is drained
//	piece:  id(32) part(2) size(4) retired(8) leaf(4) node(4) slot(1) mark(1)
//
// A piece's mark says that it was dropped, or that its content follows.
const (
	segmentHeader = 1 + 4*4 + 8
	bucketRow     = 4 + 32 + 32 + 16 + 16
	pieceRow      = 32 + 2 + 4 + 8 + 4 + 4 + 1 + 1

	markContent = 1
	markDropped = 2
)

// An outline is the size of a segment, from what the peers know already.
type outline struct {
	full                              bool
	buckets, pieces, slots, blockSize int
}

func (o outline) size() int {
	return segmentHeader + o.buckets*bucketRow + o.pieces*pieceRow + o.slots*o.blockSize
}

func (t *tree) outline(full bool) outline {
	drained := realSlots * len(t.drained)
	o := outline{full: full, blockSize: t.blockSize, slots: min(t.shape.heldLimit()+t.owed+drained, len(t.pieces))}
	if full {
		o.buckets, o.pieces = t.shape.buckets(), len(t.pieces)
	} else {
		o.buckets, o.pieces, o.slots = len(t.unsaved.nodes), t.unsaved.maxPieces, min(o.slots, t.unsaved.maxArrivals+drained)
	}
	return o
}

// A segment is captured at one moment, and encoded once its new buckets have
// their ids and its contents have arrived.
type segment struct {
	size     int
	header   []byte
	buckets  []capturedBucket
	pieces   []byte
	contents []*content
}

type capturedBucket struct {
	node   node
	bucket *bucket
	used   marks
}

func (t *tree) capture(o outline) *segment {
	g := &segment{size: o.size()}
	nodes, pieces := slices.Collect(maps.Keys(t.unsaved.nodes)), slices.Collect(maps.Keys(t.unsaved.pieces))
	if o.full {
		nodes, pieces = nil, slices.Collect(maps.Values(t.pieces))
		for n := t.shape.first(); n < t.shape.end(); n++ {
			nodes = append(nodes, n)
		}
	}
	for _, n := range nodes {
		captured := capturedBucket{node: n, bucket: &bucket{}}
		if b := t.buckets[n]; b != nil {
			captured.bucket, captured.used = b, b.used
		}
		g.buckets = append(g.buckets, captured)
	}
	for _, p := range pieces {
		var mark byte
		switch {
		case t.pieces[p.pieceKey] != p:
			mark = markDropped
		case p.node == 0 && (o.full || !p.saved):
			mark, p.saved, g.contents = markContent, true, append(g.contents, p.content)
		}
		g.pieces = append(p.appendRow(g.pieces), mark)
	}
	g.header = []byte{byte(t.shape)}
	for _, n := range []uint32{t.evictions, uint32(t.owed), uint32(len(nodes)), uint32(len(pieces))} {
		g.header = binary.BigEndian.AppendUint32(g.header, n)
	}
	return g
}

func (p *piece) appendRow(dst []byte) []byte {
	be := binary.BigEndian
	dst = be.AppendUint32(be.AppendUint16(append(dst, p.id[:]...), p.part), p.size)
	dst = be.AppendUint32(be.AppendUint32(be.AppendUint64(dst, p.retired), uint32(p.leaf)), uint32(p.node))
	return append(dst, p.slot)
}

func (g *segment) encode() ([]byte, error) {
	dst := make([]byte, segmentHeader, g.size)
	copy(dst, g.header)
	for _, c := range g.buckets {
		dst = append(append(binary.BigEndian.AppendUint32(dst, uint32(c.node)), c.bucket.id[:]...), c.bucket.key[:]...)
		for _, word := range slices.Concat(c.bucket.real[:], c.used[:]) {
			dst = binary.BigEndian.AppendUint64(dst, word)
		}
	}
	dst = append(dst, g.pieces...)
	for _, c := range g.contents {
		data, err := c.load()
		if err != nil {
			return nil, err
		}
		dst = append(dst, data...)
	}
	// A stash over its limit makes the segment longer. That shows, but loses nothing.
	padding := max(g.size-len(dst), 0)
	binary.BigEndian.PutUint64(dst[len(g.header):], uint64(padding))
	return append(dst, make([]byte, padding)...), nil
}

// number reads a big-endian number of so many bytes.
func number(s *scan.Scanner, size int) (n uint64) {
	for _, b := range s.Bytes(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func decodeState(state []byte, blockSize int) (*tree, error) {
	t, s := newTree(blockSize), scan.New(state)
	for first := true; s.Len() > 0; first = false {
		t.scanSegment(s, first)
	}
	if s.Failed() || !t.link() {
		return nil, errState
	}
	return t, nil
}

func (t *tree) scanSegment(s *scan.Scanner, full bool) {
	depth, evictions, owed := shape(s.Byte()), uint32(number(s, 4)), int(number(s, 4))
	buckets, pieces, padding := number(s, 4), number(s, 4), number(s, 8)
	if depth > maxDepth || buckets*bucketRow+pieces*pieceRow > uint64(s.Len()) || padding > uint64(s.Len()) ||
		(full && buckets != uint64(depth.buckets())) || (!full && depth != t.shape) {
		s.Fail()
		return
	}
	if full {
		t.reshape(depth)
	}
	t.evictions, t.owed = evictions, owed
	for range buckets {
		t.scanBucket(s)
	}
	var held []*piece
	for range pieces {
		p := &piece{saved: true}
		s.Fill(p.id[:])
		p.part, p.size, p.retired = uint16(number(s, 2)), uint32(number(s, 4)), number(s, 8)
		p.leaf, p.node, p.slot = leaf(number(s, 4)), node(number(s, 4)), s.Byte()
		if old := t.pieces[p.pieceKey]; old != nil && p.node == 0 {
			p.content = old.content
		}
		t.pieces[p.pieceKey] = p
		switch s.Byte() {
		case markContent:
			held = append(held, p)
		case markDropped:
			delete(t.pieces, p.pieceKey)
		}
	}
	for _, p := range held {
		p.content = inMemory(bytes.Clone(s.Bytes(t.length(p))))
	}
	s.Bytes(int(padding))
}

func (t *tree) scanBucket(s *scan.Scanner) {
	n, b := node(number(s, 4)), new(bucket)
	s.Fill(b.id[:])
	s.Fill(b.key[:])
	b.real, b.used = marks{number(s, 8), number(s, 8)}, marks{number(s, 8), number(s, 8)}
	switch {
	case n < t.shape.first() || n >= t.shape.end() || b.real.count() > realSlots || b.used.count() > dummySlots:
		s.Fail()
	case b.id == blocks.ID{}:
		t.buckets[n] = nil
	default:
		t.buckets[n] = b
	}
}

// link derives the rest of a decoded tree, and reports whether it is consistent.
func (t *tree) link() bool {
	for n, b := range t.buckets {
		if b == nil {
			continue
		}
		if delete(t.drained, node(n)); b.worn() {
			t.worn[node(n)] = struct{}{}
		}
	}
	for _, p := range t.pieces {
		if p.size > blocks.MaxSize || t.length(p) <= 0 || int(p.leaf) >= t.shape.leaves() {
			return false
		}
		if p.node == 0 {
			if t.stash[p] = struct{}{}; p.content == nil {
				return false
			}
			continue
		}
		if !slices.Contains(slices.Collect(t.shape.up(t.shape.bottom(p.leaf))), p.node) || p.slot >= bucketSlots {
			return false
		}
		b := t.buckets[p.node]
		if b == nil || !b.real.has(p.slot) || b.used.has(p.slot) || b.pieces[p.slot] != nil {
			return false
		}
		b.pieces[p.slot], p.saved = p, false
	}
	return true
}
