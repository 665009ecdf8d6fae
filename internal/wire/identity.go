package wire

import (
	"crypto/sha256"
	"encoding/base32"
	"strings"

	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
)

// Fingerprint returns the hash of a user's public keys, for people to compare.
func Fingerprint(signer record.PublicKey, keys PublicKeys) string {
	input := append([]byte("zdb fingerprint\x00"), signer[:]...)
	sum := sha256.Sum256(scan.AppendField(scan.AppendField(input, keys.Mail), keys.Sharing))
	return strings.ToLower(base32.StdEncoding.EncodeToString(sum[:20]))
}

// A Retirement is a user's word that some keys are no longer theirs. A thief of those
// keys could sign it too, so it is a reason to stop using them, and names no others.
type Retirement struct {
	Signer    record.PublicKey
	Keys      PublicKeys
	Signature []byte // by Signer
}

// Retire returns the retirement of a user's keys.
func Retire(user string, signer record.Signer, keys PublicKeys) Retirement {
	r := Retirement{Signer: signer.PublicKey(), Keys: keys}
	r.Signature = signer.Sign(retirementMessage(user, r.Fingerprint()))
	return r
}

func retirementMessage(user, fingerprint string) []byte {
	return []byte("zdb retired keys\x00" + fingerprint + user)
}

// Fingerprint returns that of the retired keys.
func (r *Retirement) Fingerprint() string { return Fingerprint(r.Signer, r.Keys) }

// Retires reports whether the holder of the keys with a fingerprint has retired them. r may be nil.
func (r *Retirement) Retires(user, fingerprint string) bool {
	return r != nil && r.Fingerprint() == fingerprint && r.Signer.Verify(retirementMessage(user, fingerprint), r.Signature)
}

// A Succession gives an account new public keys.
type Succession struct {
	Retired   Retirement
	Signer    record.PublicKey
	Keys      PublicKeys
	Signature []byte // by Signer, so that nobody claims another's key
}

// Succeed returns the succession to new keys.
func Succeed(user string, retired Retirement, signer record.Signer, keys PublicKeys) *Succession {
	s := &Succession{Retired: retired, Signer: signer.PublicKey(), Keys: keys}
	s.Signature = signer.Sign(s.message(user))
	return s
}

func (s *Succession) message(user string) []byte {
	return []byte("zdb new keys\x00" + s.Retired.Fingerprint() + Fingerprint(s.Signer, s.Keys) + user)
}

// Follows reports whether both the keys with a fingerprint and the new ones have signed.
func (s *Succession) Follows(user, fingerprint string) bool {
	return s.Retired.Retires(user, fingerprint) && s.Signer.Verify(s.message(user), s.Signature)
}
