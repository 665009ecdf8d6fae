package keyring

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/seal"
)

// Whoever has one way in can rewrite the keyring, and so the entries of the other ways.
// If a thief put their own address into one, every later master key would be wrapped for
// them. Three things show that. The way's signature no longer fits, its ID is another,
// and a device that has seen the entry before remembers it. The last two also hold when
// the thief strips the signature, which an entry from an earlier zdb lacks too.

// shortID is the length of the IDs that an earlier zdb showed. They begin the present ones.
const shortID = 8

// disabled stands for the signature of an entry that was found altered.
var disabled = []byte{0}

func (w WayIn) message() []byte {
	w.Signature = nil
	return codec.Append([]byte("zdb way in's entry\x00"), w)
}

// ID returns a name for people to pick the way by. It is a hash of the whole entry.
func (w WayIn) ID() string {
	key := sha256.Sum256(append([]byte("zdb way id\x00"), w.Verifier[:]...))
	entry := sha256.Sum256(w.message())
	if w.Altered() { // Each process disables it with another address.
		entry = sha256.Sum256(key[:])
	}
	return hex.EncodeToString(key[:shortID/2]) + hex.EncodeToString(entry[:12])
}

// Altered reports whether the entry was found not to be as its way made it. Then it opens nothing.
func (w WayIn) Altered() bool { return bytes.Equal(w.Signature, disabled) }

func (w WayIn) signed() bool { return w.Verifier.Verify(w.message(), w.Signature) }

// disable returns the entry with an address whose key nobody has. It stays in the list,
// so that its owner learns of it.
func (w WayIn) disable() WayIn {
	w.Address = newMailbox(seal.NewKey()).address()
	w.Signature = disabled
	return w
}

// endorse returns an entry of this way with the way's true keys, and signed.
func (w *Way) endorse(entry WayIn) WayIn {
	entry.Params = w.public.Params
	entry.Address = w.public.Address
	entry.Outer = w.public.Outer
	entry.Signature = w.Sign(entry.message())
	return entry
}
