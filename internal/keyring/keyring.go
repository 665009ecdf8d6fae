// Package keyring holds a user's keys.
//
// Each user has a random master key. It is wrapped once for every way into the
// account, and seals the keyring, which holds the user's identity and pins the
// ids of their databases. The node stores both and can open neither.
package keyring

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
)

const (
	format     = 1
	maxKeyring = 1 << 20
)

// A Keyring is a user's opened keys. It signs records as that user.
type Keyring struct {
	signer
	// Databases pins the log of each database, so that a node cannot serve another.
	Databases map[string]record.LogID

	user     string
	master   seal.Key
	identity seal.Key // the seed of the user's key pairs
}

// New returns fresh keys for a user.
func New(user string) *Keyring {
	k := &Keyring{user: user, master: seal.NewKey(), identity: seal.NewKey(), Databases: map[string]record.LogID{}}
	k.signer = newSigner(k.identity.Derive("signing key", nil))
	return k
}

// Fingerprint returns a hash of the user's public keys, for people to compare.
func (k *Keyring) Fingerprint() string {
	public := k.PublicKey()
	sum := sha256.Sum256(append([]byte("zdb fingerprint\x00"), public[:]...))
	return strings.ToLower(base32.StdEncoding.EncodeToString(sum[:20]))
}

func keyringPurpose(user string) seal.Purpose {
	return seal.Purpose{Label: "keyring", Context: []byte(user)}
}

// Seal returns the keyring as the node stores it. Inside is:
//
//	format identity(32) count (name log(32))...
func (k *Keyring) Seal() []byte {
	plaintext := binary.AppendUvarint(append([]byte{format}, k.identity[:]...), uint64(len(k.Databases)))
	for _, name := range slices.Sorted(maps.Keys(k.Databases)) {
		log := k.Databases[name]
		plaintext = append(scan.AppendField(plaintext, []byte(name)), log[:]...)
	}
	return k.master.Envelope(keyringPurpose(k.user), plaintext)
}

func (k *Keyring) decode(plaintext []byte) error {
	s := scan.New(plaintext)
	if s.Byte() != format {
		s.Fail()
	}
	s.Fill(k.identity[:])
	k.signer, k.Databases = newSigner(k.identity.Derive("signing key", nil)), map[string]record.LogID{}
	for range s.Count(1 + len(record.LogID{})) {
		name := string(s.Field())
		var log record.LogID
		s.Fill(log[:])
		k.Databases[name] = log
	}
	if !s.Done() {
		return fault.Corrupt.Errorf("the keyring is malformed, or has a format that needs a newer zdb")
	}
	return nil
}

var databaseKeys = seal.Purpose{Label: "database's keys"}

// NewDatabase pins a new database under name, and returns the first record of its log.
func (k *Keyring) NewDatabase(name string, h record.Header) (record.Encoded, error) {
	owner := record.Writer{Signer: k.PublicKey(), Keys: k.master.Envelope(databaseKeys, seal.Epochs{}.Next().Encode())}
	first := record.NewLog(h, record.Policy{Writers: []record.Writer{owner}, Retention: record.DefaultRetention}, k)
	authority, err := record.Genesis(first)
	if err != nil {
		return nil, err
	}
	k.Databases[name] = authority.Log
	return first.Encoded, nil
}

// OpenKeys opens the keys that a database's policy holds for this user.
func (k *Keyring) OpenKeys(sealed record.SealedKeys) (seal.Epochs, error) {
	plaintext, err := k.master.OpenEnvelope(databaseKeys, sealed, record.MaxSize)
	if err != nil {
		return seal.Epochs{}, err
	}
	return seal.DecodeEpochs(plaintext)
}

type signer struct{ key ed25519.PrivateKey }

func newSigner(seed seal.Key) signer { return signer{ed25519.NewKeyFromSeed(seed[:])} }

func (s signer) PublicKey() record.PublicKey {
	return record.PublicKey(s.key.Public().(ed25519.PublicKey))
}

func (s signer) Sign(message []byte) []byte { return ed25519.Sign(s.key, message) }
