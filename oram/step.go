package oram

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/scan"
)

// A step is a request with its purpose, as the journal holds it. A read takes
// one slot from each bucket on a piece's path. A drain takes realSlots from one
// bucket, among them all its pieces.
//
//	drain(1) id(32) part length held count (node slot(1))...
type step struct {
	drain bool
	piece pieceKey
	// held is the content of a piece that is taken from a pending bucket. Should
	// that bucket be saved, no request would fetch it again.
	held  []byte
	slots []position
}

type position struct {
	node node
	slot uint8
}

func (st *step) encode(dst []byte) []byte {
	dst = append(append(dst, flag(st.drain)), st.piece.id[:]...)
	dst = scan.AppendField(binary.AppendUvarint(dst, uint64(st.piece.part)), st.held)
	dst = binary.AppendUvarint(dst, uint64(len(st.slots)))
	for _, at := range st.slots {
		dst = append(binary.AppendUvarint(dst, uint64(at.node)), at.slot)
	}
	return dst
}

func flag(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// errJournal means that the journal cannot say which slots were read.
var errJournal = errors.New("the journal is missing or damaged")

func decodeSteps(entry []byte) (steps []step, err error) {
	s := scan.New(entry)
	for s.Len() > 0 {
		st := step{drain: s.Byte() == 1}
		s.Fill(st.piece.id[:])
		st.piece.part, st.held = uint16(s.Uint(1<<16-1)), s.Field()
		st.slots = make([]position, s.Count(2))
		for i := range st.slots {
			st.slots[i] = position{node(s.Uint(2<<maxDepth - 1)), s.Byte()}
		}
		steps = append(steps, st)
	}
	if s.Failed() {
		return nil, errJournal
	}
	return steps, nil
}

// planRead chooses the slots that fetch p. None of the buckets is worn.
func (t *tree) planRead(p *piece) step {
	st := step{piece: p.pieceKey}
	for n := range t.shape.up(t.shape.bottom(p.leaf)) {
		if b := t.buckets[n]; b != nil && !b.pending {
			slot := b.anyDummy(t.random)
			if p.node == n {
				slot = p.slot
			}
			st.slots = append(st.slots, position{n, slot})
		}
	}
	return st
}

// planDrain chooses the slots that empty a bucket, in an order that hides the real ones.
func (t *tree) planDrain(n node) step {
	reals, dummies := t.buckets[n].unread()
	t.random.Shuffle(len(dummies), func(i, j int) { dummies[i], dummies[j] = dummies[j], dummies[i] })
	slots := slices.Concat(reals, dummies)[:realSlots]
	slices.Sort(slots)
	st := step{drain: true}
	for _, slot := range slots {
		st.slots = append(st.slots, position{n, slot})
	}
	return st
}

// fits reports whether a step from the journal can follow the tree's state.
func (t *tree) fits(st step) bool {
	for _, at := range st.slots {
		if int(at.node) >= len(t.buckets) || t.buckets[at.node] == nil || at.slot >= bucketSlots || t.buckets[at.node].used.has(at.slot) {
			return false
		}
	}
	fetches := func(p *piece) bool { return slices.Contains(st.slots, position{p.node, p.slot}) }
	if st.drain {
		return len(st.slots) == realSlots &&
			!slices.ContainsFunc(t.buckets[st.slots[0].node].pieces[:], func(p *piece) bool { return p != nil && !fetches(p) })
	}
	p := t.pieces[st.piece]
	return p != nil && (p.content != nil || fetches(p) || len(st.held) == t.length(p))
}

// apply adds a step's requests to a flight, and moves its pieces to the stash.
func (t *tree) apply(st step, f *flight) {
	if !st.drain {
		t.applyRead(st, f)
		return
	}
	n := st.slots[0].node
	b := t.buckets[n]
	for _, at := range st.slots {
		read := probe{slots: []probed{{b, at.slot}}}
		if p := b.pieces[at.slot]; p != nil {
			p.content = &content{size: t.length(p)}
			read.into = p.content
		}
		f.add(read)
	}
	t.empty(n, f)
}

func (t *tree) applyRead(st step, f *flight) {
	p := t.pieces[st.piece]
	var read probe
	for _, at := range st.slots {
		b := t.buckets[at.node]
		read.slots = append(read.slots, probed{b, at.slot})
		if b.used.add(at.slot); b.worn() {
			t.worn[at.node] = struct{}{}
		}
		t.unsaved.nodes[at.node] = struct{}{}
	}
	if len(read.slots) > 0 {
		// The request is made first, since its order must not show the real slot.
		f.add(read)
	}
	if i := slices.Index(st.slots, position{p.node, p.slot}); i >= 0 {
		p.content = &content{size: t.length(p)}
		f.probes[len(f.probes)-1].into = p.content
		read.slots[0], read.slots[i] = read.slots[i], read.slots[0]
	} else if p.content == nil {
		p.content = inMemory(st.held)
	}
	t.arrive(p)
	p.leaf = leafAfterRead(t, p.leaf)
}
