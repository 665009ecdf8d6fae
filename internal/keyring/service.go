package keyring

import (
	"bytes"
	"context"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

const maxWrapped = 8 << 10

// servicePrefix starts what is wrapped, so that a node cannot have the service
// unwrap some other program's key and make a way in of it.
const servicePrefix = "zdb way in\x00"

// A Wrapper is an outside key service.
type Wrapper interface {
	Wrap(ctx context.Context, secret []byte) ([]byte, error)
	Unwrap(ctx context.Context, wrapped []byte) ([]byte, error)
}

// A Service is a credential whose secret a key service holds. Its parameters
// are: format kind wrapped-secret
type Service struct{ Wrapper }

// Kind implements [Credential].
func (Service) Kind() Kind { return KindService }

func (s Service) create(ctx context.Context, _ Scope) (*Way, error) {
	secret := seal.NewKey()
	labelled := append([]byte(servicePrefix), secret[:]...)
	wrapped, err := s.Wrap(ctx, bytes.Clone(labelled))
	switch {
	case err != nil:
		return nil, fault.Failed.Errorf("the key service cannot wrap a key: %w", err)
	case len(wrapped) > maxWrapped:
		return nil, fault.Failed.Errorf("the key service wrapped a key in %d bytes, over the limit of %d", len(wrapped), maxWrapped)
	case bytes.Contains(wrapped, secret[:]):
		return nil, fault.Failed.Errorf("the key service returned the key in the clear, and the node would see it")
	}
	// A way in that cannot be opened again would be found out too late.
	if back, err := s.Unwrap(ctx, bytes.Clone(wrapped)); err != nil {
		return nil, fault.Failed.Errorf("the key service cannot unwrap what it wrapped: %w", err)
	} else if !bytes.Equal(back, labelled) {
		return nil, fault.Failed.Errorf("the key service unwraps to other bytes than it wrapped")
	}
	return newWay(append(wire.WayParams{format, byte(KindService)}, wrapped...), secret), nil
}

func (s Service) derive(ctx context.Context, _ Scope, params wire.WayParams) (*Way, error) {
	labelled, err := s.Unwrap(ctx, bytes.Clone(params[2:]))
	if err != nil {
		return nil, fault.Denied.Errorf("the key service does not unwrap the account's key: %w", err)
	}
	secret, ours := bytes.CutPrefix(labelled, []byte(servicePrefix))
	if !ours || len(secret) != len(seal.Key{}) {
		return nil, nil
	}
	return newWay(params, seal.Key(secret)), nil
}
