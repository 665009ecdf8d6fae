package seal

import (
	"crypto/rand"
	"fmt"
	"slices"
)

const envelopeHeader = 1 + 16

// A Purpose binds an envelope to its use, so that it opens nowhere else.
type Purpose struct {
	Label   string // also names the envelope in errors
	Context []byte
}

// Envelope seals plaintext under a key derived from k, the purpose and a fresh salt.
func (k *Key) Envelope(p Purpose, plaintext []byte) []byte {
	header := make([]byte, envelopeHeader)
	header[0] = format
	rand.Read(header[1:])
	key := k.envelopeKey(p, header)
	return key.encrypt(header, Compress(plaintext))
}

// OpenEnvelope returns an envelope's plaintext, of at most limit bytes.
func (k *Key) OpenEnvelope(p Purpose, envelope []byte, limit int) (plaintext []byte, err error) {
	if err = checkHeader(envelope, envelopeHeader); err == nil {
		key := k.envelopeKey(p, envelope[:envelopeHeader])
		plaintext, err = key.decrypt(envelope, envelopeHeader, limit)
	}
	if err != nil {
		return nil, fmt.Errorf("the %s does not open: %w", p.Label, err)
	}
	return plaintext, nil
}

func (k *Key) envelopeKey(p Purpose, header []byte) Key {
	return k.Derive("envelope: "+p.Label, slices.Concat(header, p.Context))
}
