package pin

import (
	"context"
	"sync"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// errNoAccess does not tell a stranger whether a log exists.
var errNoAccess = fault.Denied.Errorf("the database does not exist on this node, or this user is not one of its writers")

// A Session is one connection of a client. It is safe for concurrent use.
type Session struct {
	service *Service
	binding wire.Binding

	mu     sync.Mutex
	signer *record.PublicKey // nil before a login
	logs   map[record.LogID]*logState
}

// Open starts a session between two ends that the transport has proved.
func (s *Service) Open(binding wire.Binding) *Session {
	return &Session{service: s, binding: binding, logs: map[record.LogID]*logState{}}
}

// Close gives up the session's leases, once its requests have returned. The
// snapshots of a client that did not say goodbye stay leased, as it may be back.
func (s *Session) Close(goodbye bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.logs {
		l.write.quit(s)
		l.fold.quit(s)
		if goodbye {
			l.mu.Lock()
			delete(l.readers, s.binding.Client)
			l.mu.Unlock()
		}
	}
}

// Serve answers a request, if [wire.Ops] lets the session make it.
func (s *Session) Serve(ctx context.Context, req wire.Request) (wire.Reply, error) {
	reply, err := s.dispatch(ctx, req)
	if appended, ok := reply.(*wire.AppendReply); ok && err == nil && appended.Accepted {
		return reply, nil
	}
	// Any other answer, a refusal too, may come from a state that another leader has passed.
	if stale := s.service.Committer.Confirm(ctx); stale != nil {
		return nil, stale
	}
	if err != nil {
		return nil, err
	}
	return reply, nil
}

func (s *Session) dispatch(ctx context.Context, req wire.Request) (wire.Reply, error) {
	l, err := s.admit(req)
	if err != nil {
		return nil, err
	}
	switch req := req.(type) {
	case *wire.Enrol:
		return &wire.Done{}, s.enrol(ctx, req)
	case *wire.Ways:
		return s.ways(req)
	case *wire.Login:
		return s.login(req)
	case *wire.Sync:
		return s.sync(ctx, l, req)
	case *wire.Past:
		return s.past(l, req)
	case *wire.Append:
		return s.append(ctx, l, req)
	case *wire.Upload:
		return &wire.Done{}, s.upload(ctx, req)
	case *wire.Lease:
		return s.lease(ctx, l, req)
	case *wire.Release:
		return &wire.Done{}, s.release(l, req)
	case *wire.Audit:
		return s.audit(l, req)
	case *wire.Collect:
		return &wire.Done{}, s.collect(ctx, l, req)
	}
	return nil, wire.Refuse(req)
}

// admit returns the soft state of the request's log, if it has one.
func (s *Session) admit(req wire.Request) (*logState, error) {
	who := wire.OpOf(req).Who
	if who == wire.Anyone {
		return nil, nil
	}
	onLog, ok := req.(wire.LogRequest)
	if who != wire.Writer || !ok {
		return nil, wire.Refuse(req)
	}
	id := wire.LogOf(onLog)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.signer == nil {
		return nil, fault.Denied.Errorf("log in first")
	}
	err := s.service.Machine.Read(func(r *state.Reader) error {
		if log, found := r.Log(id); !found || log.Authority.Policy.WriterIndex(*s.signer) < 0 {
			return errNoAccess
		}
		return nil
	})
	if err == nil && s.logs[id] == nil {
		s.logs[id] = s.service.logState(id)
	}
	return s.logs[id], err
}

func (s *Session) enrol(ctx context.Context, req *wire.Enrol) error {
	command := &state.Enrol{
		User:    req.User,
		Account: state.Account{Signer: req.Signer, Ways: []wire.Way{req.Way}, Keyring: req.Keyring},
		Genesis: req.Genesis,
	}
	if !s.service.Private {
		command.Ticket = new(state.TicketOf(req.Invitation))
	}
	// A stranger's request must not cost a write.
	if err := s.service.Machine.Try(command); err != nil {
		return err
	}
	_, err := s.service.commit(ctx, command)
	return err
}

func (s *Session) account(user string) (account state.Account, err error) {
	err = s.service.Machine.Read(func(r *state.Reader) error {
		var found bool
		if account, found = r.Account(user); !found {
			return fault.NotFound.Errorf("there is no user %.128q on this node: check the name, or make the account with `zdb init`", user)
		}
		return nil
	})
	return account, err
}

func (s *Session) ways(req *wire.Ways) (*wire.WaysReply, error) {
	account, err := s.account(req.User)
	reply := &wire.WaysReply{}
	for _, way := range account.Ways {
		reply.Params = append(reply.Params, way.Params)
	}
	return reply, err
}

func (s *Session) login(req *wire.Login) (*wire.LoginReply, error) {
	account, err := s.account(req.User)
	if err != nil {
		return nil, err
	}
	for _, way := range account.Ways {
		if way.Verifier == req.Verifier && s.binding.Verify(req) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.signer = &account.Signer
			return &wire.LoginReply{Wrapped: way.Wrapped, Keyring: account.Keyring}, nil
		}
	}
	return nil, fault.Denied.Errorf("wrong passphrase or key for the user %q", req.User)
}
