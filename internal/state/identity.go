package state

import (
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// maxPublicKeys is the most bytes of a user's public keys. Real ones take 1.3 kB.
const maxPublicKeys = 1536

func retiredKey(user, fingerprint string) []byte {
	return key(rowRetired, []byte(fingerprint), []byte{0}, []byte(user))
}

// Retirement returns a user's word that they have given up the keys with a fingerprint, or nil.
func (r *Reader) Retirement(user, fingerprint string) (retirement *wire.Retirement) {
	r.row(retiredKey(user, fingerprint), &retirement)
	return retirement
}

// succeed gives an account new public keys. The old signer stays taken.
func (c *change) succeed(user string, account *Account, next *wire.Succession) error {
	if err := c.needFormat(record.Format2); err != nil {
		return err
	}
	fingerprint := wire.Fingerprint(account.Signer, account.Keys)
	if !next.Follows(user, fingerprint) {
		return fault.Denied.Errorf("the new keys are not signed by the account's present ones")
	}
	if max(keyBytes(account.Keys), keyBytes(next.Keys)) > maxPublicKeys {
		return fault.Invalid.Errorf("a user's public keys are limited to %d bytes", maxPublicKeys)
	}
	signerKey := key(rowSigner, next.Signer[:])
	if _, taken := c.raw(signerKey); taken {
		return fault.Denied.Errorf("these keys have belonged to an account before")
	}
	c.set(signerKey, user)
	c.set(retiredKey(user, fingerprint), next.Retired)
	account.Signer = next.Signer
	account.Keys = next.Keys
	account.Retired++
	c.trial.add(keysBytes)
	c.trial.claim(wayOut)
	return nil
}

func keyBytes(keys wire.PublicKeys) int { return len(keys.Mail) + len(keys.Sharing) }

// Owners returns the users in whose databases a signer is a writer. It reads every
// database, and so does that without holding up writers, as [Machine.Read] would.
func (m *Machine) Owners(signer record.PublicKey) (owners []string, err error) {
	snapshot := m.snapshot()
	r := Reader{rows: snapshot.rows}
	r.Users(func(user string, account *Account) {
		seated := func(id record.LogID) bool {
			log, found := r.loadLog(id)
			return found && log.Authority.Policy.WriterIndex(signer) > 0
		}
		if slices.ContainsFunc(account.Logs, seated) {
			owners = append(owners, user)
		}
	})
	return owners, m.disk.Explain(errors.Join(r.broken, snapshot.Close()))
}
