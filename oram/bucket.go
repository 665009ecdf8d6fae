package oram

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"math/bits"
	"math/rand/v2"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/seal"
)

const tagSize = 16

// A bucket is what the client knows of one that the peers hold. There it is
//
//	slot... trailer
//	slot: GCM(piece zeros...) under the bucket's key, with its index as the nonce
//
// A dummy holds only zeros, so the client can compute it. The key is fresh for
// every bucket written. The format's number is that of the state which names it.
type bucket struct {
	id  blocks.ID
	key seal.Key
	// real has the slots that are no dummies, also those whose piece has left.
	real, used marks
	pieces     [bucketSlots]*piece
	// pending is set until a saved state names the bucket. Reads pass it by.
	pending bool
}

// worn reports whether another read might find no dummy left.
func (b *bucket) worn() bool { return b.used.count() >= dummySlots }

// unread returns the slots not yet read.
func (b *bucket) unread() (reals, dummies []uint8) {
	dummies = make([]uint8, 0, bucketSlots)
	for slot := range uint8(bucketSlots) {
		switch {
		case b.used.has(slot):
		case b.real.has(slot):
			reals = append(reals, slot)
		default:
			dummies = append(dummies, slot)
		}
	}
	return reals, dummies
}

func (b *bucket) anyDummy(random *rand.Rand) uint8 {
	for {
		if slot := uint8(random.IntN(bucketSlots)); !b.used.has(slot) && !b.real.has(slot) {
			return slot
		}
	}
}

// marks is a set of slots.
type marks [2]uint64

func (m *marks) add(slot uint8)      { m[slot/64] |= 1 << (slot % 64) }
func (m *marks) has(slot uint8) bool { return m[slot/64]>>(slot%64)&1 != 0 }
func (m *marks) count() int          { return bits.OnesCount64(m[0]) + bits.OnesCount64(m[1]) }

func newAEAD(key *seal.Key, mode func(cipher.Block) (cipher.AEAD, error)) cipher.AEAD {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // The key's size is right.
	}
	aead, err := mode(block)
	if err != nil {
		panic(err) // AES has GCM's block size.
	}
	return aead
}

// A slotCipher seals and opens the slots of one bucket.
type slotCipher struct{ cipher.AEAD }

func (b *bucket) cipher() slotCipher { return slotCipher{newAEAD(&b.key, cipher.NewGCM)} }

func slotNonce(slot uint8) []byte { return []byte{11: slot} }

// seal fills dst, which is one slot long.
func (c slotCipher) seal(dst []byte, slot uint8, data []byte) {
	padded := dst[:len(dst)-tagSize]
	clear(padded[copy(padded, data):])
	c.Seal(padded[:0], slotNonce(slot), padded, nil)
}

// open overwrites sealed.
func (c slotCipher) open(sealed []byte, slot uint8) (padded []byte, ok bool) {
	padded, err := c.Open(sealed[:0], slotNonce(slot), sealed, nil)
	return padded, err == nil
}

// A probe is one read: the slots whose XOR comes back.
type probe struct {
	slots []probed // all but the first are dummies
	into  *content // nil if the first is of no use either
}

type probed struct {
	bucket *bucket
	slot   uint8
}

// open takes the dummies out of an answer and authenticates the slot that is
// left. It does the same work whether or not that one is real, and a change to
// any slot fails it, so a peer learns nothing from what it gets away with.
func (p *probe) open(answer []byte, slotSize int) (padded []byte, ok bool) {
	if len(answer) != slotSize {
		return nil, false
	}
	rest := append([]byte(nil), answer...)
	if len(p.slots) > 1 {
		dummy := make([]byte, slotSize)
		for _, other := range p.slots[1:] {
			other.bucket.cipher().seal(dummy, other.slot, nil)
			subtle.XORBytes(rest, rest, dummy)
		}
	}
	return p.slots[0].bucket.cipher().open(rest, p.slots[0].slot)
}
