package btree

import (
	"encoding/binary"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/seal"
)

// An overflow stands in a leaf for a value that was cut into blocks. If the
// links to them are too many, they are cut into blocks in turn, depth times in all.
//
//	depth(1) value-size(4) sealed-size(4) link...
type overflow []byte

const (
	overflowHeader   = 1 + 4 + 4
	maxOverflowDepth = 16
)

func (o overflow) depth() int        { return int(o[0]) }
func (o overflow) valueSize() int    { return int(binary.BigEndian.Uint32(o[1:])) }
func (o overflow) sealedSize() int64 { return int64(binary.BigEndian.Uint32(o[5:])) }

func (o overflow) wellFormed() bool {
	return len(o) > overflowHeader && o.depth() >= 1 && o.depth() <= maxOverflowDepth &&
		o.valueSize() > 0 && o.valueSize() <= MaxValueSize
}

// inlineLimit is the size of the largest value that lies in a leaf.
func (f Forest) inlineLimit() int {
	if f.Uniform {
		return f.blockSize() * 5 / 8
	}
	return 2 * f.blockSize()
}

// spill cuts a large value into blocks of the size that nodes have.
func (w *writer) spill(value Value) overflow {
	o := make(overflow, overflowHeader)
	data, sealedSize := []byte(value), 0
	for o[0] == 0 || len(data) > w.forest.inlineLimit()/2 {
		pieces := w.cut(data)
		links, pages := make([]link, len(pieces)), make([]*page, len(pieces))
		parallel(len(pieces), func(i int) { links[i], pages[i] = w.seal(seal.Compress(pieces[i])) })
		for i, p := range pages {
			p.piece, p.rank = pieces[i], uncached
			w.keep(p)
			sealedSize += len(p.sealed)
		}
		data = slices.Concat(links...)
		o[0]++
	}
	binary.BigEndian.PutUint32(o[1:], uint32(len(value)))
	binary.BigEndian.PutUint32(o[5:], uint32(sealedSize))
	return append(o, data...)
}

// cut divides data into pieces that seal to about the block size, going by a
// sample of every stretch.
func (w *writer) cut(data []byte) (pieces [][]byte) {
	target := w.forest.target()
	for stretch := range slices.Chunk(data, 128*target) {
		sample := stretch[:min(len(stretch), 2*target)]
		size := min(max(target*len(sample)/len(seal.Compress(sample)), target), maxNodeSize)
		count := (len(stretch) + size - 1) / size
		pieces = slices.AppendSeq(pieces, slices.Chunk(stretch, (len(stretch)+count-1)/count))
	}
	return w.forest.trim(pieces)
}

// gather returns a large value, or nil on a miss.
func (d *Descent) gather(o overflow, r rank) Value {
	if o.sealedSize() > longScan {
		r = uncached
	}
	value := d.unfold(o, o.depth(), r, nil)
	if value != nil && len(value) != o.valueSize() {
		d.fail("a large value has the wrong size")
		return nil
	}
	return value
}

// pieces lists the blocks of a large value without reading the value itself.
func (d *Descent) pieces(o overflow) (ids []blocks.ID) {
	note := func(l link) { ids = append(ids, l.id()) }
	d.eachLink(d.unfold(o, o.depth()-1, uncached, note), note)
	return ids
}

// unfold replaces links by the blocks' contents, so many times.
func (d *Descent) unfold(o overflow, times int, r rank, note func(link)) []byte {
	data := []byte(o[overflowHeader:])
	for range times {
		var parts [][]byte
		size, misses := 0, d.misses
		d.eachLink(data, func(l link) {
			if note != nil {
				note(l)
			}
			if p := d.load(wish{link: l, rank: r, piece: true}); p != nil {
				parts, size = append(parts, p.piece), size+len(p.piece)
			}
		})
		if d.misses == misses && (size == 0 || size > o.valueSize()) {
			d.fail("a large value has the wrong size")
		}
		if d.misses > misses {
			return nil
		}
		data = slices.Concat(parts...)
	}
	return data
}

func (d *Descent) eachLink(links []byte, visit func(link)) {
	if len(links)%linkSize != 0 {
		d.fail("a large value's links do not parse")
		return
	}
	for l := range slices.Chunk(links, linkSize) {
		visit(l)
	}
}
