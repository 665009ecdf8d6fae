package keyring

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
)

var scope = Scope{User: "ada", Cost: 2}

func passphrase(text string) *Passphrase {
	return &Passphrase{Ask: func(context.Context, bool) (string, error) { return text, nil }}
}

func wayOf(t *testing.T, c Credential) *Way {
	t.Helper()
	way, err := NewWay(t.Context(), scope, c)
	if err != nil {
		t.Fatal(err)
	}
	return way
}

func TestSpellingsOfOneSecret(t *testing.T) {
	for _, c := range []struct {
		made, given Credential
		same        bool
	}{
		{passphrase("caf\u00e9"), passphrase("cafe\u0301"), true},
		{passphrase("cafe"), passphrase("Cafe"), false},
		{RecoveryCode(strings.Repeat("01AB-", 8)), RecoveryCode(strings.Repeat("olab ", 8)), true},
		{RecoveryCode(strings.Repeat("01AB-", 8)), NewRecoveryCode(), false},
	} {
		made := wayOf(t, c.made)
		if given, err := c.given.derive(t.Context(), scope, made.public.Params); err != nil || (given.PublicKey() == made.PublicKey()) != c.same {
			t.Errorf("%v and %v: want the same way %v: %v", c.made, c.given, c.same, err)
		}
	}
}

func TestNodeCannotChooseTheCost(t *testing.T) {
	params := wayOf(t, passphrase("secret")).public.Params
	for _, cost := range []Cost{scope.Cost - 1, maxCost + 1} {
		params[len(params)-1] = byte(cost)
		if _, err := passphrase("secret").derive(t.Context(), scope, params); !errors.Is(err, fault.Corrupt) {
			t.Errorf("cost %d: %v", cost, err)
		}
	}
}

// Whoever held a removed way has seen the whole keyring of that time.
func TestRemovedWayOpensNoLaterKeyring(t *testing.T) {
	kept, removed := wayOf(t, NewRecoveryCode()), wayOf(t, passphrase("stolen"))
	k := New(scope.User)
	k.Ways = []WayIn{kept.public, removed.public}
	_, before, _ := k.Seal()
	k.Ways = k.Ways[:1]
	sealed, after, err := k.Seal()
	if _, openErr := kept.Open(after[0].Wrapped, sealed); err != nil || openErr != nil {
		t.Fatal(err, openErr)
	}
	if _, err := removed.Open(before[1].Wrapped, sealed); err == nil {
		t.Error("the old master key opens the new keyring")
	}
	removed.public = kept.public
	if _, err := removed.Open(after[0].Wrapped, sealed); err == nil {
		t.Error("what the keyring knows of a way unwraps its master key")
	}
}

func TestNodeCannotMakeUpAKeyring(t *testing.T) {
	way, forged := wayOf(t, NewRecoveryCode()), New(scope.User)
	forged.Ways = []WayIn{{Address: way.public.Address, Outer: seal.NewKey()}}
	sealed, ways, _ := forged.Seal()
	if _, err := way.Open(ways[0].Wrapped, sealed); !errors.Is(err, fault.Corrupt) {
		t.Errorf("Open: %v", err)
	}
}

func FuzzKeyring(f *testing.F) {
	f.Add(codec.Append(nil, New("ada")))
	f.Fuzz(func(t *testing.T, plaintext []byte) {
		if k, err := decode(plaintext); err == nil {
			if _, _, err := k.Seal(); err != nil && !errors.Is(err, fault.Corrupt) {
				t.Error(err)
			}
		}
	})
}
