package keyring

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

const format = 1 // of a way's parameters

// A Kind is a kind of way in. A way's parameters start with the format and the kind.
type Kind byte

// The kinds.
const (
	KindPassphrase  Kind = 1
	KindCertificate Kind = 2
	KindService     Kind = 3
	KindRecovery    Kind = 4
)

func (k Kind) String() string {
	switch k {
	case KindPassphrase:
		return "passphrase"
	case KindCertificate:
		return "certificate"
	case KindService:
		return "key service"
	case KindRecovery:
		return "recovery code"
	default:
		return "unknown"
	}
}

// KindOf returns the kind of way that has these parameters, or 0.
func KindOf(params wire.WayParams) Kind {
	if len(params) < 2 || params[0] != format {
		return 0
	}
	return Kind(params[1])
}

const saltSize = 16

// saltedParams returns: format kind salt(16) more...
func saltedParams(kind Kind, more ...byte) wire.WayParams {
	params := append(wire.WayParams{format, byte(kind)}, make([]byte, saltSize)...)
	rand.Read(params[2:])
	return append(params, more...)
}

// A Credential is what a user presents to get in.
type Credential interface {
	Kind() Kind
	// create makes a new way in.
	create(ctx context.Context, s Scope) (*Way, error)
	// derive returns the way that has params, or nil if it is evidently another's.
	derive(ctx context.Context, s Scope, params wire.WayParams) (*Way, error)
}

// A Scope is what ways are derived for.
type Scope struct {
	User string
	// Cost is the cost of a new passphrase, and the least that is accepted.
	Cost Cost
}

// A Way is the secret half of a way in. Its keys are derived apart, so a login
// teaches the node nothing about those that open the master key.
type Way struct {
	signer
	public  WayIn
	mailbox mailbox
}

// A WayIn is what the keyring keeps of a way in: enough to wrap a new master
// key for it in its absence, and not enough to unwrap one.
//
// The master key is sealed to Address by HPKE, and that is sealed under Outer.
// The outer layer shows the way's holder that the node did not make it up.
type WayIn struct {
	Label    string
	Added    time.Time
	Params   wire.WayParams
	Verifier record.PublicKey
	Voucher  *wire.Voucher
	Address  []byte
	Outer    seal.Key
	// Signature is by Verifier, on all of the above. An earlier zdb makes none and drops it.
	Signature []byte `cbor:",omitempty"`
}

func newWay(params wire.WayParams, secret seal.Key) *Way {
	w := &Way{signer: newSigner(secret.Derive("way in: login key", params)), mailbox: newMailbox(secret.Derive("way in: mail key", params))}
	w.public = WayIn{
		Added: time.Now().Truncate(time.Second), Params: params, Verifier: w.PublicKey(),
		Address: w.mailbox.address(), Outer: secret.Derive("way in: wrapping key", params),
	}
	return w
}

// NewWay makes a way in for a credential.
func NewWay(ctx context.Context, s Scope, c Credential) (*Way, error) { return c.create(ctx, s) }

// WayIn returns the way's entry for a keyring.
func (w *Way) WayIn() WayIn { return w.endorse(w.public) }

var masterPurpose = seal.Purpose{Label: "master key"}

func (w WayIn) wrap(master seal.Key) (wire.Way, error) {
	inner, err := mail(w.Address, masterPurpose, master[:])
	return wire.Way{Params: w.Params, Verifier: w.Verifier, Voucher: w.Voucher, Wrapped: w.Outer.Envelope(masterPurpose, inner)}, err
}

// Open returns the keyring, given the master key as it was wrapped for this way.
func (w *Way) Open(wrapped wire.WrappedKey, sealed wire.SealedKeyring) (*Keyring, error) {
	inner, err := w.public.Outer.OpenEnvelope(masterPurpose, wrapped, 4096)
	if err != nil {
		return nil, err
	}
	opened, err := w.mailbox.open(masterPurpose, inner)
	if err != nil {
		return nil, err
	}
	if len(opened) != len(seal.Key{}) {
		return nil, fault.Corrupt.Errorf("the master key has the wrong size")
	}
	master := seal.Key(opened)
	plaintext, err := master.OpenEnvelope(keyringPurpose, sealed, maxKeyring)
	if err != nil {
		return nil, err
	}
	return decode(plaintext)
}

var errNoSuchWay = errors.New("not a way into the account")

// Unlock finds the way in that one of the credentials opens. try returns
// fault.Denied for a way that is not the account's.
func Unlock(ctx context.Context, s Scope, credentials []Credential, offered []wire.WayParams, try func(*Way) error) (*Way, Credential, error) {
	if len(offered) > wire.MaxWays {
		return nil, nil, fault.Corrupt.Errorf("the account has %d ways in, over the limit of %d", len(offered), wire.MaxWays)
	}
	var refusal error
	for _, c := range credentials {
		for _, params := range offered {
			if KindOf(params) != c.Kind() {
				continue
			}
			way, err := c.derive(ctx, s, params)
			if way != nil {
				if err = try(way); err == nil {
					return way, c, nil
				}
			}
			if err != nil && fault.KindOf(err) != fault.Denied {
				return nil, nil, err
			} else if err != nil {
				refusal = err
			}
		}
	}
	if refusal == nil {
		refusal = fault.Denied.Errorf("this %s is %w %q; use another, or add it with `zdb key add`", credentials[0].Kind(), errNoSuchWay, s.User)
	}
	return nil, nil, refusal
}
