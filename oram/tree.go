package oram

import (
	crand "crypto/rand"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/seal"
)

// A pieceKey names the part of a block that one slot holds.
type pieceKey struct {
	id   blocks.ID
	part uint16
}

// A piece is an entry of the position map.
type piece struct {
	pieceKey
	size    uint32 // of the whole block
	retired uint64 // one more than its stamp, or 0
	leaf    leaf
	node    node // 0 in the stash
	slot    uint8

	content *content // set in the stash and in a pending bucket
	home    node     // the bucket that it was drained from and has a claim on
	saved   bool     // the saved state has its content
}

// A tree is the client's knowledge of where everything is. It does no I/O.
type tree struct {
	blockSize int
	shape     shape
	evictions uint32 // so far, in this shape
	owed      int    // accesses that no eviction has made up for

	pieces  map[pieceKey]*piece
	stash   map[*piece]struct{}
	buckets []*bucket         // by node; nil while its pieces are in the stash
	drained map[node]*flight  // those nodes, with what fetches the pieces if it may be under way
	worn    map[node]struct{} // buckets that are due for an early reshuffle

	unsaved unsaved
	random  *rand.Rand
}

// unsaved is what has changed since the last save. The two bounds follow from
// what the peers have seen, so padding to them tells nothing.
type unsaved struct {
	pieces map[*piece]struct{}
	nodes  map[node]struct{}
	freed  []blocks.ID

	maxPieces   int // changed
	maxArrivals int // new in the stash, besides those of drained buckets
}

func newTree(blockSize int) *tree {
	var seed [32]byte
	crand.Read(seed[:])
	t := &tree{blockSize: blockSize, pieces: map[pieceKey]*piece{}, stash: map[*piece]struct{}{}, random: rand.New(rand.NewChaCha8(seed))}
	t.markSaved()
	t.reshape(0)
	return t
}

func (t *tree) markSaved() {
	t.unsaved = unsaved{pieces: map[*piece]struct{}{}, nodes: map[node]struct{}{}}
}

func (t *tree) slotSize() int { return t.blockSize + tagSize }

func (t *tree) parts(size int) int { return (size + t.blockSize - 1) / t.blockSize }

func (t *tree) length(p *piece) int { return min(t.blockSize, int(p.size)-int(p.part)*t.blockSize) }

// piecesOf returns nothing for a block that is not stored.
func (t *tree) piecesOf(id blocks.ID) (all []*piece) {
	for p := t.pieces[pieceKey{id: id}]; p != nil; p = t.pieces[pieceKey{id, p.part + 1}] {
		all = append(all, p)
	}
	return all
}

func (t *tree) anyLeaf() leaf { return leaf(t.random.IntN(t.shape.leaves())) }

// leafAfterRead is a variable so that a test can show what leaks without it.
var leafAfterRead = func(t *tree, _ leaf) leaf { return t.anyLeaf() }

// reshape starts a tree with no buckets. All pieces are in the stash.
func (t *tree) reshape(s shape) {
	t.shape, t.evictions = s, 0
	t.buckets, t.drained, t.worn = make([]*bucket, s.end()), map[node]*flight{}, map[node]struct{}{}
	for n := s.first(); n < s.end(); n++ {
		t.drained[n] = nil
	}
	for p := range t.stash {
		p.leaf, p.home = t.anyLeaf(), 0
	}
}

// unplace moves a piece to the stash.
func (t *tree) unplace(p *piece) {
	if p.node != 0 {
		t.buckets[p.node].pieces[p.slot] = nil
	}
	p.node, p.slot = 0, 0
	t.stash[p] = struct{}{}
	t.unsaved.pieces[p] = struct{}{}
}

// arrive counts an access, which leaves a piece in the stash.
func (t *tree) arrive(p *piece) {
	t.unplace(p)
	p.home = 0
	t.owed++
	t.unsaved.maxPieces++
	t.unsaved.maxArrivals++
}

func (t *tree) add(key pieceKey, size int, c *content) {
	p := &piece{pieceKey: key, size: uint32(size), leaf: t.anyLeaf(), content: c}
	t.pieces[key] = p
	t.arrive(p)
}

func (t *tree) stamp(p *piece, retired uint64) {
	p.retired = retired
	t.unsaved.pieces[p] = struct{}{}
	t.unsaved.maxPieces++
}

func (t *tree) expired(before uint64) (expired []*piece) {
	if before == 0 {
		return nil
	}
	for _, p := range t.pieces {
		if p.retired != 0 && p.retired <= before {
			expired = append(expired, p)
		}
	}
	return expired
}

// drop forgets a piece. Its slot stays unread until its bucket is drained.
func (t *tree) drop(p *piece) {
	t.unplace(p)
	delete(t.stash, p)
	delete(t.pieces, p.pieceKey)
	t.unsaved.maxPieces++
}

// empty gives up a bucket. Its pieces go to the stash, and need their content.
func (t *tree) empty(n node, by *flight) {
	b := t.buckets[n]
	for _, p := range b.pieces {
		if p != nil {
			t.unplace(p)
			p.home = n
		}
	}
	t.buckets[n], t.drained[n] = nil, by
	delete(t.worn, n)
	t.unsaved.nodes[n] = struct{}{}
	t.unsaved.freed = append(t.unsaved.freed, b.id)
	t.unsaved.maxPieces += realSlots
}

// due returns the buckets that so many evictions rewrite, and the worn ones.
// Evicting along all the paths at once writes each bucket only once, and leaves
// no piece higher than evicting along one after another would.
func (t *tree) due(evictions int) []node {
	nodes := maps.Clone(t.worn)
	for i := range uint32(min(evictions, t.shape.leaves())) {
		for n := range t.shape.up(t.shape.bottom(t.shape.evicted(t.evictions + i))) {
			nodes[n] = struct{}{}
		}
	}
	return slices.Sorted(maps.Keys(nodes))
}

// A filling is a new bucket, with what its slots are to hold.
type filling struct {
	node     node
	bucket   *bucket
	contents [bucketSlots]*content
}

// fill makes pending buckets for the drained nodes whose pieces have arrived,
// with every piece of the stash as deep as it can go.
func (t *tree) fill() (filled []*filling) {
	waiting := map[node][]*piece{}
	for n, by := range t.drained {
		if by == nil || by.landed {
			waiting[n] = nil
		}
	}
	offer := func(p *piece, from node) {
		for n := range t.shape.up(from) {
			if queue, open := waiting[n]; open {
				waiting[n] = append(queue, p)
				return
			}
		}
	}
	for p := range t.stash {
		if p.content.ready {
			offer(p, t.shape.bottom(p.leaf))
		}
	}
	for _, n := range slices.Backward(slices.Sorted(maps.Keys(waiting))) {
		// Those that were here go first, so only accesses add to the stash.
		var own, others []*piece
		for _, p := range waiting[n] {
			if p.home == n {
				own = append(own, p)
			} else {
				others = append(others, p)
			}
		}
		queue := slices.Concat(own, others)
		count := min(len(queue), realSlots)
		filled = append(filled, t.place(n, queue[:count]))
		for _, p := range queue[count:] {
			offer(p, n/2)
		}
	}
	return filled
}

func (t *tree) place(n node, pieces []*piece) *filling {
	b := &bucket{key: seal.NewKey(), pending: true}
	f := &filling{node: n, bucket: b}
	for i, slot := range t.random.Perm(bucketSlots)[:len(pieces)] {
		p := pieces[i]
		p.node, p.slot, p.home, p.saved = n, uint8(slot), 0, false
		b.pieces[slot], f.contents[slot] = p, p.content
		b.real.add(p.slot)
		delete(t.stash, p)
		t.unsaved.pieces[p] = struct{}{}
	}
	t.buckets[n] = b
	delete(t.drained, n)
	t.unsaved.nodes[n] = struct{}{}
	t.unsaved.maxPieces += realSlots
	return f
}

// install lets reads use buckets that a saved state now names.
func (t *tree) install(filled []*filling) {
	for _, f := range filled {
		f.bucket.pending = false
		for _, p := range f.bucket.pieces {
			if p != nil {
				p.content = nil
			}
		}
	}
}
