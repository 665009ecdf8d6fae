package keyring

import (
	"context"
	"errors"
	"testing"

	"github.com/zdb/zdb/internal/fault"
)

func TestOnlyANewPassphraseMustBeUTF8(t *testing.T) {
	const latin1 = "d\xe9j\xe0 vu"
	if _, err := NewWay(t.Context(), scope, passphrase(latin1)); !errors.Is(err, fault.Invalid) {
		t.Errorf("a new passphrase in Latin-1: %v", err)
	}

	old, err := passphrase(latin1).resalt(t.Context(), scope)
	if err != nil {
		t.Fatal(err)
	}
	again, err := passphrase(latin1).derive(t.Context(), scope, old.WayIn().Params)
	if err != nil || again.PublicKey() != old.PublicKey() {
		t.Errorf("an account's passphrase in Latin-1 gives another key, or the error %v", err)
	}
	renamed := Scope{User: "renamed", Cost: scope.Cost}
	if _, _, err := New(scope.User).Transplant(t.Context(), renamed, old, passphrase(latin1)); err != nil {
		t.Errorf("restoring that account under another name: %v", err)
	}
}

func TestHashingAPassphraseDoesNotOutlastTheContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	p := &Passphrase{Ask: func(context.Context, bool) (string, error) {
		cancel()
		return "correct horse", nil
	}}
	if _, err := p.create(ctx, Scope{User: "ada", Cost: 15}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
