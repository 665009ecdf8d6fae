package keyring

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A Session is a user who is logged in. It is safe for concurrent use.
type Session struct {
	account Account
	pass    atomic.Pointer[wire.DevicePass]

	mu     sync.Mutex
	way    *Way
	keys   *Keyring
	memory Memory // as of keys, once that is set
	// signers are those of the keyring's identity, and then of its former ones.
	signers []record.Signer
}

func newSession(a Account) *Session {
	a.Credentials = nil // They are not needed again, and one may hold a passphrase.
	s := &Session{account: a, memory: a.Memory}
	s.pass.Store(a.Memory.Pass)
	return s
}

// Keyring returns the latest keyring that the session has seen.
func (s *Session) Keyring() *Keyring {
	k, _ := s.latest()
	return k
}

func (s *Session) latest() (*Keyring, Memory) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keys, s.memory
}

func (s *Session) entry() *Way {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.way
}

// SignerFor returns the user's key in a log with this policy. That is the present
// one, unless a rekey has yet to bring the log to it.
func (s *Session) SignerFor(policy *record.Policy) record.Signer {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, former := range s.signers[1:] {
		if policy.WriterIndex(former.PublicKey()) == 0 {
			return former
		}
	}
	return s.signers[0]
}

// Params returns the parameters of the way that the session came in by.
func (s *Session) Params() wire.WayParams { return s.entry().public.Params }

// Refresh fetches what other devices have changed.
func (s *Session) Refresh(ctx context.Context) error { return s.enter(ctx, s.entry()) }

// onDevice is a way in that shows the device's pass.
type onDevice struct {
	*Way
	pass *atomic.Pointer[wire.DevicePass]
}

func (d onDevice) DevicePass() *wire.DevicePass { return d.pass.Load() }

func (s *Session) enter(ctx context.Context, way *Way) error {
	known, memory := s.latest()
	released, err := s.account.Conn.Login(ctx, s.account.User, onDevice{way, &s.pass})
	if errors.Is(err, fault.NotFound) && known != nil {
		return fault.Corrupt.Errorf("rollback: the node no longer has the account %q, which is open here", s.account.User)
	}
	if err != nil {
		return err
	}
	k, err := way.Open(released.Wrapped, released.Keyring)
	if err != nil {
		return err
	}
	if k.User != s.account.User {
		return fault.Corrupt.Errorf("the node answered with the keyring of another account")
	}
	mark := keyringMark(released.Keyring)
	if err := memory.check(k, mark); err != nil {
		return err
	}
	return s.adopt(way, k, mark, false)
}

// adopt takes a keyring, unless the session has come past it meanwhile. here says
// that the session has made it.
func (s *Session) adopt(way *Way, k *Keyring, mark Mark, here bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if way != nil {
		s.way = way
	}
	if k.Revision < s.memory.Revision {
		return nil
	}
	if err := s.memory.check(k, mark); err != nil {
		return err
	}
	if s.keys != nil && k.Revision == s.keys.Revision {
		return nil
	}
	var altered []WayIn
	s.memory, altered = s.memory.note(k, mark, s.way, here)
	s.keys = k
	s.signers = []record.Signer{k.Identity.Signer()}
	for _, former := range k.Former {
		s.signers = append(s.signers, former.Signer())
	}
	s.pass.Store(s.memory.Pass)
	if !here {
		s.warnOfAltered(altered)
	}
	if s.account.Remember != nil {
		s.account.Remember(s.memory)
	}
	return nil
}

// Amend stores the keyring as change leaves a copy of it. If another device
// got in between, change runs again.
func (s *Session) Amend(ctx context.Context, change func(*Keyring) error) error {
	return s.amend(ctx, func(k *Keyring, _ *wire.Amend) error { return change(k) })
}

func (s *Session) amend(ctx context.Context, change func(*Keyring, *wire.Amend) error) error {
	var refused *Keyring
	var refusedMark Mark
	for {
		if err := s.Refresh(ctx); err != nil {
			if refused != nil {
				return fault.Unconfirmed(err) // Only the keyring shows whether the refusal was of a repeat.
			}
			return err
		}
		current, memory := s.latest()
		if refused != nil {
			if current.Revision < refused.Revision {
				return fault.Corrupt.Errorf("the node refuses revision %d of the keyring but shows no later one", current.Revision)
			}
			// A request that was repeated can be refused though it took effect.
			if landed, _ := current.descends(memory.Keyring, refused.Revision, refusedMark); landed {
				return current.checkAnchors(refused)
			}
		}
		k := current.clone()
		req := &wire.Amend{Revision: k.Revision}
		if err := change(k, req); err != nil {
			return err
		}
		k.Revision++
		k.Lineage = append(k.Lineage[max(len(k.Lineage)+1-maxLineage, 0):], memory.Keyring)
		if slices.ContainsFunc(current.Ways, func(old WayIn) bool { return !k.hasWay(old) }) {
			k.shutOut()
		}
		var err error
		if req.Keyring, req.Ways, err = k.Seal(); err != nil {
			return err
		}
		reply, err := wire.Write(ctx, s.account.Conn, req)
		if err != nil {
			return err
		}
		if reply.Accepted {
			return s.adopt(nil, k, keyringMark(req.Keyring), true)
		}
		refused = k
		refusedMark = keyringMark(req.Keyring)
	}
}
