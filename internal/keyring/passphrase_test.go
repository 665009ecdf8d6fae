package keyring

import (
	"context"
	"errors"
	"testing"
)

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
