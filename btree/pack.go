package btree

import (
	"math"
	"slices"
	"sync"

	"github.com/zdb/zdb/internal/seal"
)

const (
	// maxNodeSize bounds a node's plaintext, however well it compresses.
	maxNodeSize = 256 << 10
	// shareBlocks is about how many blocks one core packs at a time.
	shareBlocks = 16
)

// A packed node, with the item that links to it.
type packed struct {
	item item
	page *page
}

// A share is the items that one core packs, and the ranks of their leaves.
type share struct {
	run
	leaves, lastLeaf rank
}

// A packBuffer is where a node is encoded and compressed before it is sealed.
type packBuffer struct {
	plaintext []byte
	body      seal.Compressed
}

var packBuffers = sync.Pool{New: func() any { return new(packBuffer) }}

// pack replaces each run by links to the nodes that hold it.
func (w *writer) pack(items []item, runs []run) []item {
	var shares []share
	shareSize := 3 * shareBlocks * w.forest.blockSize()
	for _, r := range runs {
		left := sizeOf(items[r.from:r.to])
		// A long stretch of new leaves is a bulk load, not a working set.
		leaves := w.leaves
		if leaves == ordinary && left > shareSize {
			leaves = uncached
		}
		for r.len() > 0 {
			count, size := prefix(items[r.from:r.to], left/max(left/shareSize, 1))
			shares = append(shares, share{run{r.from, r.from + count}, leaves, leaves})
			r.from, left = r.from+count, left-size
		}
		shares[len(shares)-1].lastLeaf = w.leaves // A load's next step goes on from there.
	}
	results := make([][]packed, len(shares))
	parallel(len(shares), func(i int) { results[i] = w.packShare(items, shares[i]) })
	var above []item
	next := 0
	for i, share := range shares {
		above, next = append(above, items[next:share.from]...), share.to
		for _, p := range results[i] {
			above = append(above, p.item)
			w.keep(p.page)
		}
	}
	return append(above, items[next:]...)
}

// prefix returns how many items fit in size, and theirs. It takes at least one
// entry or two children, so that each level is narrower than the one below.
func prefix(items []item, limit int) (count, size int) {
	least := 1 + int(min(items[0].height, 1))
	for count < len(items) && (count < least || size+items[count].size() <= limit) {
		size += items[count].size()
		count++
	}
	return count, size
}

// packShare cuts items into nodes of even sealed size. How well they compress
// is known only afterwards, so each node goes by the one before, and is cut
// again if that was far off.
func (w *writer) packShare(all []item, s share) (nodes []packed) {
	items, leaves := all[s.from:s.to], s.leaves
	target := float64(w.forest.target())
	ratio := 0.45
	if items[0].height > 0 {
		ratio = 0.85
	}
	buffers := packBuffers.Get().(*packBuffer)
	plaintext, body := buffers.plaintext, buffers.body
	defer func() {
		*buffers = packBuffer{plaintext, body}
		packBuffers.Put(buffers)
	}()
	for left := sizeOf(items); len(items) > 0; {
		propose := func() (count, size int) {
			parts := max(math.Ceil(float64(left)*ratio/target-0.1), math.Ceil(float64(left)/maxNodeSize), 1)
			return prefix(items, int(float64(left)/parts))
		}
		count, size := propose()
		for first := true; ; first = false {
			plaintext = encodeNode(plaintext[:0], int(items[0].height), items[:count])
			body = body.Reuse(plaintext)
			ratio = float64(len(body)) / float64(size)
			if fewer, fewerSize := w.forest.fewer(items[:count], size, body); fewer < count {
				count, size = fewer, fewerSize
				continue
			}
			fill := float64(len(body)) / target
			better, betterSize := propose()
			if (fill <= 1.25 || better >= count) && (fill >= 0.7 || !first || betterSize < size+size/4) {
				break
			}
			count, size = better, betterSize
		}
		if count == len(items) {
			leaves = s.lastLeaf
		}
		nodes = append(nodes, w.sealNode(items[:count], plaintext, body, leaves))
		items, left = items[count:], left-size
	}
	return nodes
}

func (w *writer) sealNode(items []item, plaintext []byte, body seal.Compressed, leaves rank) packed {
	l, p := w.seal(body)
	if p.rank = leaves; items[0].height > 0 {
		p.rank = branch
	}
	if p.rank != uncached {
		var err error
		if p.node, err = decodeNode(slices.Clone(plaintext)); err != nil {
			panic(err) // Storing a node that cannot be read would lose data.
		}
	}
	total := totals{bytes: int64(len(p.sealed))}
	for i := range items {
		total.count(items[i])
	}
	return packed{item{key: items[0].key, value: newChild(l, total), height: items[0].height + 1}, p}
}
