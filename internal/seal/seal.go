// Package seal turns plaintext into ciphertext that a node may hold. Plaintext
// ends here.
//
// Everything is compressed, padded and then encrypted with AES-256-GCM under a
// key that is derived for that one message, so the nonce can be constant.
//
//	block:    format         GCM(length zstd zeros...)
//	envelope: format salt(16) GCM(length zstd zeros...)
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"

	"github.com/zdb/zdb/internal/fault"
)

const (
	format  = 1
	tagSize = 16
)

var zeroNonce [12]byte

// A Key is 32 secret bytes.
type Key [32]byte

// NewKey returns a random key.
func NewKey() (k Key) {
	rand.Read(k[:])
	return k
}

// Derive returns the key for one purpose. Every purpose has a label of its own.
func (k *Key) Derive(label string, salt []byte) Key {
	derived, err := hkdf.Key(sha256.New, k[:], salt, "zdb "+label, len(Key{}))
	if err != nil {
		panic(err) // Only an output over 8 kB fails.
	}
	return Key(derived)
}

func (k *Key) aead() cipher.AEAD {
	block, err := aes.NewCipher(k[:])
	if err != nil {
		panic(err) // The key's size is right.
	}
	gcm, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // AES has GCM's block size.
	}
	return gcm
}

// encrypt returns header and the padded body, sealed under a key that seals nothing else.
func (k *Key) encrypt(header []byte, body Compressed) []byte {
	sealed := make([]byte, padme(len(header)+body.framedSize()+tagSize))
	copy(sealed, header)
	padded := sealed[len(header) : len(sealed)-tagSize]
	body.frame(padded)
	k.aead().Seal(padded[:0], zeroNonce[:], padded, header)
	return sealed
}

func (k *Key) decrypt(sealed []byte, headerSize, limit int) ([]byte, error) {
	padded, err := k.aead().Open(nil, zeroNonce[:], sealed[headerSize:], sealed[:headerSize])
	if err != nil {
		return nil, fault.Corrupt.Errorf("it was altered, or sealed under another key")
	}
	return decompress(padded, limit)
}

func checkHeader(sealed []byte, headerSize int) error {
	if len(sealed) < headerSize+tagSize {
		return fault.Corrupt.Errorf("it is cut short")
	}
	if sealed[0] != format {
		return fault.Corrupt.Errorf("it has the unknown format %d: it is damaged, or needs a newer zdb", sealed[0])
	}
	return nil
}
