package keyring

import (
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// A Way is one way into an account. It signs logins with one key and wraps the
// master key with another, derived apart, so a login teaches the node nothing
// about the wrapping key.
type Way struct {
	signer
	params   wire.WayParams
	wrapping seal.Key
}

func newWay(params wire.WayParams, secret seal.Key) *Way {
	return &Way{
		signer:   newSigner(secret.Derive("way in: login key", params)),
		params:   params,
		wrapping: secret.Derive("way in: wrapping key", params),
	}
}

func masterPurpose(user string) seal.Purpose {
	return seal.Purpose{Label: "master key", Context: []byte(user)}
}

// Wrap returns what the node keeps so that this way opens k.
func (w *Way) Wrap(k *Keyring) wire.Way {
	return wire.Way{Params: w.params, Verifier: w.PublicKey(), Wrapped: w.wrapping.Envelope(masterPurpose(k.user), k.master[:])}
}

// Open returns the keyring that a login released.
func (w *Way) Open(user string, released *wire.LoginReply) (*Keyring, error) {
	master, err := w.wrapping.OpenEnvelope(masterPurpose(user), released.Wrapped, len(seal.Key{}))
	if err != nil {
		return nil, err
	}
	if len(master) != len(seal.Key{}) {
		return nil, fault.Corrupt.Errorf("the master key is cut short")
	}
	k := &Keyring{user: user, master: seal.Key(master)}
	plaintext, err := k.master.OpenEnvelope(keyringPurpose(user), released.Keyring, maxKeyring)
	if err != nil {
		return nil, err
	}
	return k, k.decode(plaintext)
}
