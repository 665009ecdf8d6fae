package keyring

import (
	"crypto/ed25519"
	"crypto/hpke"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing"
)

// An Identity is the seed of a user's key pairs.
type Identity seal.Key

// Seed returns the secret from which one key pair is made.
func (id Identity) Seed(label string) seal.Key {
	key := seal.Key(id)
	return key.Derive("identity: "+label, nil)
}

// Signer returns the key that signs the user's records.
func (id Identity) Signer() record.Signer { return newSigner(id.Seed("signing key")) }

// PublicKeys returns what the node publishes, beside the signer.
func (id Identity) PublicKeys() wire.PublicKeys {
	reader := id.ReaderKey().PublicKey()
	return wire.PublicKeys{Mail: newMailbox(id.Seed("mail key")).address(), Sharing: reader[:]}
}

// ReaderKey returns the key that opens what is shared with the user.
func (id Identity) ReaderKey() *sharing.ReaderKey {
	return sharing.NewReaderKey(sharing.Seed(id.Seed("sharing key")))
}

// Fingerprint returns a hash of the user's public keys, for people to compare.
func (id Identity) Fingerprint() string {
	return wire.Fingerprint(id.Signer().PublicKey(), id.PublicKeys())
}

// OpenMail opens what [Contact.Mail] sealed for this user. Anyone can seal
// mail, so it must come inside something that its sender signed.
func (id Identity) OpenMail(p seal.Purpose, sealed []byte) ([]byte, error) {
	return newMailbox(id.Seed("mail key")).open(p, sealed)
}

type signer struct{ key ed25519.PrivateKey }

func newSigner(seed seal.Key) signer { return signer{ed25519.NewKeyFromSeed(seed[:])} }

func (s signer) PublicKey() record.PublicKey {
	return record.PublicKey(s.key.Public().(ed25519.PublicKey))
}

func (s signer) Sign(message []byte) []byte { return ed25519.Sign(s.key, message) }

// A mailbox receives by HPKE with X-Wing, HKDF-SHA256 and AES-256-GCM.
type mailbox struct{ key hpke.PrivateKey }

func newMailbox(seed seal.Key) mailbox {
	key, err := hpke.MLKEM768X25519().NewPrivateKey(seed[:])
	if err != nil {
		panic(err) // Any 32 bytes are an X-Wing key.
	}
	return mailbox{key}
}

func (m mailbox) address() []byte { return m.key.PublicKey().Bytes() }

func mailInfo(p seal.Purpose) []byte {
	return append([]byte("zdb mail: "+p.Label+"\x00"), p.Context...)
}

func mail(address []byte, p seal.Purpose, plaintext []byte) ([]byte, error) {
	to, err := hpke.MLKEM768X25519().NewPublicKey(address)
	if err != nil {
		return nil, fault.Corrupt.Errorf("a public key is malformed: %w", err)
	}
	return hpke.Seal(to, hpke.HKDFSHA256(), hpke.AES256GCM(), mailInfo(p), plaintext)
}

func (m mailbox) open(p seal.Purpose, sealed []byte) ([]byte, error) {
	plaintext, err := hpke.Open(m.key, hpke.HKDFSHA256(), hpke.AES256GCM(), mailInfo(p), sealed)
	if err != nil {
		return nil, fault.Corrupt.Errorf("the %s does not open: it was altered, or sealed for another key", p.Label)
	}
	return plaintext, nil
}
