package spill

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"runtime"
)

const (
	firstPageSize = 4 << 10
	pageDoublings = 8 // pages grow to 1 MiB
	entrySize     = 16
	// wordBytes is how much of a key an entry caches. The word's last byte
	// tells a key that ends from one that goes on with zeros.
	wordBytes = 7
	// insertionLimit is the size below which a radix pass does not pay.
	insertionLimit = 24
)

// arena holds pairs in a few large pages and sorts small entries that point
// into them, so the garbage collector has next to nothing to trace.
//
//	record = uvarint(len(key)) uvarint(len(value)) key value
type arena struct {
	pages   [][]byte
	current int // index of the page being filled
	entries []entry
	scratch []entry
	used    int // bytes, counting entries and their scratch space
}

type entry struct {
	word         uint64
	page, offset uint32
}

func (a *arena) add(key, value []byte) {
	need := 2*binary.MaxVarintLen32 + len(key) + len(value)
	for a.current < len(a.pages) && cap(a.pages[a.current])-len(a.pages[a.current]) < need {
		a.used += cap(a.pages[a.current]) - len(a.pages[a.current])
		a.current++
	}
	if a.current == len(a.pages) {
		a.pages = append(a.pages, make([]byte, 0, max(need, firstPageSize<<min(a.current, pageDoublings))))
	}
	page := a.pages[a.current]
	start := len(page)
	page = binary.AppendUvarint(page, uint64(len(key)))
	page = binary.AppendUvarint(page, uint64(len(value)))
	page = append(append(page, key...), value...)
	a.pages[a.current] = page
	if len(a.entries) == cap(a.entries) {
		// append grows large slices by a quarter, which copies them many times.
		a.entries = append(make([]entry, 0, max(64, 2*len(a.entries))), a.entries...)
	}
	a.entries = append(a.entries, entry{page: uint32(a.current), offset: uint32(start)})
	a.used += len(page) - start + 2*entrySize
}

// reset empties the arena and keeps its pages, but for those made for one
// outsize pair.
func (a *arena) reset() {
	kept := a.pages[:0]
	for _, page := range a.pages {
		if cap(page) <= firstPageSize<<pageDoublings {
			kept = append(kept, page[:0])
		}
	}
	clear(a.pages[len(kept):])
	a.pages, a.entries, a.current, a.used = kept, a.entries[:0], 0, 0
}

// at returns an entry's key and value, and the whole record that holds them.
func (a *arena) at(e entry) (key, value, record []byte) {
	record = a.pages[e.page][e.offset:]
	keyLen, n := binary.Uvarint(record)
	valueLen, m := binary.Uvarint(record[n:])
	middle := n + m + int(keyLen)
	end := middle + int(valueLen)
	return record[n+m : middle : middle], record[middle:end:end], record[:end]
}

// inOrder is at for a walk over the sorted entries.
func (a *arena) inOrder(i int) (key, value, record []byte) {
	a.touchAhead(a.entries, i)
	return a.at(a.entries[i])
}

// touchAhead reads records a group at a time as a walk comes to them. They lie
// anywhere, and so their cache misses overlap.
func (a *arena) touchAhead(entries []entry, i int) {
	const group = 32
	if i%group == 0 {
		var sum byte
		for _, e := range entries[i:min(i+group, len(entries))] {
			sum += a.pages[e.page][e.offset]
		}
		runtime.KeepAlive(sum)
	}
}

func (a *arena) key(e entry) []byte {
	key, _, _ := a.at(e)
	return key
}

// sort orders the entries by key, stably. It is a most-significant-digit radix
// sort on cached words: database keys share long prefixes, which a comparison
// sort would fetch from the pages again and again.
func (a *arena) sort() {
	if cap(a.scratch) < len(a.entries) {
		a.scratch = make([]entry, len(a.entries))
	}
	a.loadWords(a.entries, 0)
	a.radixSort(a.entries, 0)
}

func (a *arena) loadWords(entries []entry, depth int) {
	for i := range entries {
		a.touchAhead(entries, i)
		rest := a.key(entries[i])[depth:]
		if len(rest) > wordBytes {
			entries[i].word = binary.BigEndian.Uint64(rest) | 0xff
			continue
		}
		word := [8]byte{wordBytes: byte(len(rest))}
		copy(word[:], rest)
		entries[i].word = binary.BigEndian.Uint64(word[:])
	}
}

func (e entry) keyGoesOn() bool { return byte(e.word) > wordBytes }

// radixSort sorts entries whose keys agree up to depth, and whose words were
// loaded from there.
func (a *arena) radixSort(entries []entry, depth int) {
	if len(entries) <= insertionLimit {
		a.insertionSort(entries, depth)
		return
	}
	differing := differingBits(entries)
	for differing == 0 {
		if !entries[0].keyGoesOn() {
			return
		}
		depth += wordBytes
		a.loadWords(entries, depth)
		differing = differingBits(entries)
	}
	shift := max(0, bits.Len64(differing)-8)
	var next [256]uint32
	for _, e := range entries {
		next[byte(e.word>>shift)]++
	}
	var start uint32
	for digit, count := range next {
		next[digit] = start
		start += count
	}
	for _, e := range entries {
		digit := byte(e.word >> shift)
		a.scratch[next[digit]] = e
		next[digit]++
	}
	copy(entries, a.scratch)
	start = 0
	for _, end := range next {
		if end-start > 1 {
			a.radixSort(entries[start:end], depth)
		}
		start = end
	}
}

func differingBits(entries []entry) (differing uint64) {
	for _, e := range entries {
		differing |= e.word ^ entries[0].word
	}
	return differing
}

func (a *arena) insertionSort(entries []entry, depth int) {
	for i := 1; i < len(entries); i++ {
		e, j := entries[i], i
		for ; j > 0 && a.less(e, entries[j-1], depth); j-- {
			entries[j] = entries[j-1]
		}
		entries[j] = e
	}
}

func (a *arena) less(x, y entry, depth int) bool {
	if x.word != y.word || !x.keyGoesOn() {
		return x.word < y.word
	}
	return bytes.Compare(a.key(x)[depth:], a.key(y)[depth:]) < 0
}
