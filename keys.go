package zdb

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/settings"
)

// A Credential is a way into an account. As options, credentials unlock an
// account, tried in the order given, and each becomes a way into a new one.
type Credential interface {
	Option
	credential() keyring.Credential
}

// wayIn makes its credential anew for each use, since one remembers its answer.
type wayIn struct {
	settings.Func
	fresh func() keyring.Credential
}

func (w wayIn) credential() keyring.Credential { return w.fresh() }

func wayInBy(credential func() keyring.Credential) Credential {
	return wayIn{func(s *settings.Client) { s.Credentials = append(s.Credentials, credential()) }, credential}
}

// Passphrase is a way in by a passphrase. A new one must be UTF-8.
func Passphrase(passphrase string) Credential {
	return PassphraseFunc(func(context.Context, bool) (string, error) { return passphrase, nil })
}

// PassphraseFunc is [Passphrase] for a program that asks its user. ask is called
// at most once, and only if it is needed; isNew says that the passphrase is being chosen.
func PassphraseFunc(ask func(ctx context.Context, isNew bool) (string, error)) Credential {
	return wayInBy(func() keyring.Credential { return &keyring.Passphrase{Ask: ask} })
}

// Certificate is a way in by an X.509 certificate, with any intermediates after
// it, and its RSA, ECDSA or Ed25519 private key. Both are in PEM.
func Certificate(certificatePEM, keyPEM []byte) Credential {
	return wayInBy(func() keyring.Credential { return keyring.Certificate{CertificatePEM: certificatePEM, KeyPEM: keyPEM} })
}

// A KeyWrapper is a service that holds a key and never gives it out, such as a
// cloud's key service or a hardware module.
type KeyWrapper interface {
	// Wrap encrypts a short secret. The result is stored on the node.
	Wrap(ctx context.Context, secret []byte) (wrapped []byte, err error)
	// Unwrap decrypts what Wrap returned, and fails for anything else.
	Unwrap(ctx context.Context, wrapped []byte) (secret []byte, err error)
}

// KeyService is a way in by a secret that the service wraps.
func KeyService(service KeyWrapper) Credential {
	return wayInBy(func() keyring.Credential { return keyring.Service{Wrapper: service} })
}

// RecoveryCode is a way in by a code from [NewRecoveryCode].
func RecoveryCode(code string) Credential {
	return wayInBy(func() keyring.Credential { return keyring.RecoveryCode(code) })
}

// NewRecoveryCode returns a random code, made to be written on paper.
func NewRecoveryCode() string { return string(keyring.NewRecoveryCode()) }

// A Key describes one way into the account.
type Key struct {
	// ID is a hash of all else that the account holds of the way in, so a look-alike has another.
	ID    string    `json:"id"`
	Kind  string    `json:"kind"` // "passphrase", "certificate", "key service" or "recovery code"
	Label string    `json:"label,omitempty"`
	Added time.Time `json:"added"`
	InUse bool      `json:"in_use"` // this DB was opened by it
	// Elsewhere is set if another device has added it since this one first logged in.
	Elsewhere bool `json:"added_elsewhere,omitempty"`
	// Altered is set if someone with another way in has tampered with it. Then it opens nothing.
	Altered bool `json:"altered,omitempty"`
}

func (db *DB) describe(way keyring.WayIn) Key {
	return Key{
		ID: way.ID(), Kind: keyring.KindOf(way.Params).String(), Label: way.Label, Added: way.Added,
		InUse: db.member.InUse(way), Elsewhere: db.member.Elsewhere(way), Altered: way.Altered(),
	}
}

// Keys lists the ways into the account.
func (db *DB) Keys(ctx context.Context) ([]Key, error) {
	if err := db.member.Refresh(ctx); err != nil {
		return nil, err
	}
	var keys []Key
	for _, way := range db.member.Keyring().Ways {
		keys = append(keys, db.describe(way))
	}
	return keys, nil
}

// AddKey adds a way in. The label is a note to its owner, and may be empty.
func (db *DB) AddKey(ctx context.Context, way Credential, label string) (Key, error) {
	if way == nil {
		return Key{}, fault.Invalid.Errorf("no way in was given; pass Passphrase or another Credential")
	}
	added, err := db.member.AddWay(ctx, way.credential(), label)
	if err != nil {
		return Key{}, err
	}
	return db.describe(added.WayIn()), nil
}

// RemoveKey removes a way in. It stops working at once, on every device and in
// the connections that it opened. The last one cannot be removed.
//
// Whoever used it may have kept the keys that it opened: see [DB.RekeyIdentity].
func (db *DB) RemoveKey(ctx context.Context, id string) error { return db.member.RemoveWay(ctx, id) }

// ChangePassphrase makes passphrase the account's only one. Other kinds of ways
// in stay, and this DB stays open.
func (db *DB) ChangePassphrase(ctx context.Context, passphrase string) error {
	return db.member.ReplacePassphrases(ctx, &keyring.Passphrase{Ask: func(context.Context, bool) (string, error) { return passphrase, nil }})
}
