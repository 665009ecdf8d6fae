package keyring

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// A Session is a user who is logged in. It is safe for concurrent use.
type Session struct {
	account Account

	mu   sync.Mutex
	way  *Way
	keys *Keyring
}

func newSession(a Account) *Session {
	a.Credentials = nil // They are not needed again, and one may hold a passphrase.
	return &Session{account: a}
}

// Keyring returns the latest keyring that the session has seen.
func (s *Session) Keyring() *Keyring {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keys
}

func (s *Session) entry() *Way {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.way
}

// Params returns the parameters of the way that the session came in by.
func (s *Session) Params() wire.WayParams { return s.entry().public.Params }

// InUse reports whether the session came in by this way.
func (s *Session) InUse(way WayIn) bool { return way.Verifier == s.entry().PublicKey() }

// Refresh fetches what other devices have changed.
func (s *Session) Refresh(ctx context.Context) error { return s.enter(ctx, s.entry()) }

func (s *Session) enter(ctx context.Context, way *Way) error {
	seen := s.account.Seen
	if k := s.Keyring(); k != nil {
		seen = k.Revision
	}
	released, err := s.account.Conn.Login(ctx, s.account.User, way)
	if errors.Is(err, fault.NotFound) && s.Keyring() != nil {
		return fault.Corrupt.Errorf("rollback: the node no longer has the account %q, which is open here", s.account.User)
	}
	if err != nil {
		return err
	}
	k, err := way.Open(released.Wrapped, released.Keyring)
	switch {
	case err != nil:
		return err
	case k.User != s.account.User:
		return fault.Corrupt.Errorf("the node answered with the keyring of another account")
	case k.Revision < seen:
		return fault.Corrupt.Errorf("rollback: the node has revision %d of the keyring, but this device has seen %d; %s", k.Revision, seen, fault.AfterRollback)
	}
	s.adopt(way, k)
	return nil
}

func (s *Session) adopt(way *Way, k *Keyring) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if way != nil {
		s.way = way
	}
	if s.keys == nil || k.Revision > s.keys.Revision {
		if s.keys = k; k.Revision > s.account.Seen && s.account.Changed != nil {
			s.account.Changed(k.Revision)
		}
	}
}

// Amend stores the keyring as change leaves a copy of it. If another device
// got in between, change runs again.
func (s *Session) Amend(ctx context.Context, change func(*Keyring) error) error {
	return s.amend(ctx, func(k *Keyring, _ *wire.Amend) error { return change(k) })
}

func (s *Session) amend(ctx context.Context, change func(*Keyring, *wire.Amend) error) error {
	for least := uint64(0); ; {
		if err := s.Refresh(ctx); err != nil {
			return err
		}
		k := s.Keyring().clone()
		if k.Revision < least {
			return fault.Corrupt.Errorf("the node refuses revision %d of the keyring but shows no later one", k.Revision)
		}
		req := &wire.Amend{Revision: k.Revision}
		err := change(k, req)
		if k.Revision++; err == nil {
			req.Keyring, req.Ways, err = k.Seal()
		}
		if err != nil {
			return err
		}
		reply, err := wire.Call(ctx, s.account.Conn, req)
		if err != nil {
			return err
		} else if reply.Accepted {
			s.adopt(nil, k)
			return nil
		}
		least = k.Revision
	}
}

// AddWay adds a way in.
func (s *Session) AddWay(ctx context.Context, c Credential, label string) (*Way, error) {
	way, err := NewWay(ctx, s.account.Scope, c)
	if err != nil {
		return nil, err
	}
	if label != "" {
		way.public.Label = label
	}
	return way, s.Amend(ctx, func(k *Keyring) error {
		k.Ways = append(k.Ways, way.public)
		return nil
	})
}

// RemoveWay removes the way in with that ID, unless it is the last.
func (s *Session) RemoveWay(ctx context.Context, id string) error {
	return s.Amend(ctx, func(k *Keyring) error {
		count := len(k.Ways)
		switch k.Ways = slices.DeleteFunc(k.Ways, func(w WayIn) bool { return w.ID() == id }); len(k.Ways) {
		case count:
			return fault.NotFound.Errorf("there is no way in with the id %q; list them with `zdb key ls`", id)
		case 0:
			return fault.Denied.Errorf("%s is the last way into the account; add another first", id)
		}
		return nil
	})
}

// ReplacePassphrases makes p the account's only passphrase. The new one is
// added and proved before the old ones go, so a crash leaves one that works.
func (s *Session) ReplacePassphrases(ctx context.Context, p *Passphrase) error {
	way, err := s.AddWay(ctx, p, "")
	if err != nil {
		return err
	}
	if err := s.enter(ctx, way); err != nil {
		return err
	}
	return s.Amend(ctx, func(k *Keyring) error {
		k.Ways = slices.DeleteFunc(k.Ways, func(w WayIn) bool { return KindOf(w.Params) == KindPassphrase && w.Verifier != way.PublicKey() })
		return nil
	})
}
