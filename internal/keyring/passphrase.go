package keyring

import (
	"context"
	"slices"
	"unicode/utf8"

	"golang.org/x/crypto/scrypt"
	"golang.org/x/text/unicode/norm"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// A Cost is the base-2 logarithm of scrypt's N, with r = 8 and p = 1.
type Cost uint8

const (
	// DefaultCost takes 128 MiB. Clients accept no less, since a node that chose
	// a low cost could guess the passphrase cheaply from the login.
	DefaultCost Cost = 17
	maxCost     Cost = 20
)

// A Passphrase is a credential that is asked for when it is first needed. Its
// parameters are: format kind salt(16) cost
type Passphrase struct {
	// Ask is told whether the passphrase is being chosen.
	Ask  func(ctx context.Context, isNew bool) (string, error)
	text string
}

// Kind implements [Credential].
func (*Passphrase) Kind() Kind { return KindPassphrase }

func (p *Passphrase) ask(ctx context.Context, isNew bool) (err error) {
	if p.text == "" {
		p.text, err = p.Ask(ctx, isNew)
	}
	return err
}

func (p *Passphrase) create(ctx context.Context, s Scope) (*Way, error) {
	if err := p.ask(ctx, true); err != nil {
		return nil, err
	}
	if p.text == "" {
		return nil, fault.Invalid.Errorf("the passphrase is empty; choose a long one, since it alone protects the data")
	}
	// Keyboards send UTF-8, so nobody could type other bytes again.
	if !utf8.ValidString(p.text) {
		return nil, fault.Invalid.Errorf("the new passphrase is not UTF-8, so typing it would not open the account; save or enter it as UTF-8")
	}
	return p.resalt(ctx, s)
}

// resalt makes a way with a fresh salt. It does not judge the passphrase, which
// may be one that an account already has.
func (p *Passphrase) resalt(ctx context.Context, s Scope) (*Way, error) {
	return p.derive(ctx, s, saltedParams(KindPassphrase, byte(s.Cost)))
}

func (p *Passphrase) derive(ctx context.Context, s Scope, params wire.WayParams) (*Way, error) {
	if len(params) != 2+saltSize+1 {
		return nil, fault.Corrupt.Errorf("the passphrase's parameters are malformed")
	}
	cost := Cost(params[len(params)-1])
	if cost < s.Cost || cost > maxCost {
		return nil, fault.Corrupt.Errorf("the account asks for a scrypt cost of 2^%d, outside 2^%d to 2^%d: it was altered", cost, s.Cost, maxCost)
	}
	if err := p.ask(ctx, false); err != nil {
		return nil, err
	}
	// The name keeps a node from giving all its users one salt. Normalizing lets
	// keyboards that compose accents differently type the same passphrase.
	salt := slices.Concat([]byte("zdb passphrase\x00"), params, []byte(s.User))
	secret, err := stretch(ctx, norm.NFC.String(p.text), salt, cost)
	if err != nil {
		return nil, err
	}
	return newWay(params, secret), nil
}

// stretch hashes a passphrase. That takes up to seconds and cannot be stopped, so
// it runs to its end alone if ctx ends first.
func stretch(ctx context.Context, passphrase string, salt []byte, cost Cost) (seal.Key, error) {
	var secret seal.Key
	done := make(chan error, 1)
	go func() {
		derived, err := scrypt.Key([]byte(passphrase), salt, 1<<cost, 8, 1, len(secret))
		copy(secret[:], derived)
		done <- err
	}()
	select {
	case err := <-done:
		return secret, err
	case <-ctx.Done():
		return seal.Key{}, ctx.Err()
	}
}
