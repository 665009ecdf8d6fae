package pin

import (
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// A login is who a session has proved to be, and by which way in.
type login struct {
	user string
	way  record.PublicKey
}

// signer returns the key that policies and grants know the user by. It can change.
func (l *login) signer(r *state.Reader) record.PublicKey {
	account, _ := r.Account(l.user)
	return account.Signer
}

// writes reports whether the user is a writer of a database. Its owner is one
// also while its policy has their earlier key.
func (l *login) writes(r *state.Reader, log *state.Log) bool {
	return log.Owner == l.user || log.Authority.Policy.WriterIndex(l.signer(r)) >= 0
}

// standing fails once the user is disabled or the way in is removed.
func (l *login) standing(r *state.Reader) error {
	if l == nil {
		return fault.Denied.Errorf("log in first")
	}
	account, _ := r.Account(l.user)
	if account.Disabled {
		return fault.Denied.Errorf("the account %q is disabled: ask the swarm's operator", l.user)
	}
	if !slices.ContainsFunc(account.Ways, func(w wire.Way) bool { return w.Verifier == l.way }) {
		return fault.Denied.Errorf("the passphrase or key that opened this connection was changed or removed: open the database again")
	}
	return nil
}

func (s *Session) caller() *login {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.who
}

// callerName is empty before a login.
func (s *Session) callerName() string {
	if who := s.caller(); who != nil {
		return who.user
	}
	return ""
}

func (s *Session) enrol(ctx context.Context, req *wire.Enrol) error {
	command := &state.Enrol{
		User:    req.User,
		Account: state.Account{Signer: req.Signer, Keys: req.Keys, Ways: req.Ways, Keyring: req.Keyring},
		Genesis: req.Genesis,
	}
	if !s.service.Private {
		command.Ticket = new(state.TicketOf(req.Invitation))
	}
	if command.Ticket != nil {
		if err := s.service.Machine.Read(func(r *state.Reader) error { return r.Misdated(*command.Ticket, s.service.now()) }); err != nil {
			return err
		}
	}
	enrolling := s.service.budgetOf("").amending
	if err := enrolling.Enter(ctx); err != nil {
		return err
	}
	defer enrolling.Leave()
	// Only one who has an invitation can make the node verify certificates.
	if _, err := s.service.Machine.Try(command, "", s.service.Clock.Read()); err != nil {
		return err
	}
	if s.service.Authorities != nil && !slices.ContainsFunc(req.Ways, func(w wire.Way) bool { return w.Voucher != nil }) {
		return fault.Denied.Errorf("this swarm takes only users with a certificate from its authority: give yours, with its key")
	}
	if err := s.service.checkVouchers(req.Ways, nil); err != nil {
		return err
	}
	return s.service.commitFor(ctx, command, charge{})
}

func (s *Service) account(user string) (account state.Account, err error) {
	err = s.Machine.Read(func(r *state.Reader) error {
		account, err = r.User(user)
		return err
	})
	return account, err
}

func (s *Session) ways(req *wire.Ways) (*wire.WaysReply, error) {
	account, err := s.service.account(req.User)
	reply := &wire.WaysReply{}
	for _, way := range account.Ways {
		reply.Params = append(reply.Params, way.Params)
	}
	return reply, err
}

func (s *Session) login(ctx context.Context, req *wire.Login) (*wire.LoginReply, error) {
	account, err := s.service.account(req.User)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(account.Ways, func(w wire.Way) bool { return w.Verifier == req.Verifier })
	right := i >= 0 && s.binding.Verify(req)
	// A session that is in already only fetches the keyring again.
	if known := s.caller(); !right || known == nil || known.user != req.User {
		guesser := guesser{user: req.User}
		if req.Pass.IsOf(account.Signer) {
			guesser.device = req.Pass.Device
		}
		if err := s.service.guesses.admit(ctx, guesser, right); err != nil {
			return nil, err
		}
	}
	if !right {
		return nil, fault.Denied.Errorf("wrong passphrase or key for the user %q; if the passphrase is lost, `zdb passwd --recovery` sets a new one", req.User)
	}
	who := &login{user: req.User, way: req.Verifier}
	if err := errors.Join(s.service.Machine.Read(who.standing), s.service.checkVouchers(account.Ways[i:i+1], nil)); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.who = who
	return &wire.LoginReply{Wrapped: account.Ways[i].Wrapped, Keyring: account.Keyring}, nil
}

func (s *Session) amend(ctx context.Context, req *wire.Amend) (*wire.AmendReply, error) {
	err := s.service.amend(ctx, &state.Amend{
		User: s.callerName(), Revision: req.Revision, Ways: req.Ways, Keyring: req.Keyring, Create: req.Create, Drop: req.Drop, Identity: req.Identity,
	})
	if errors.Is(err, state.ErrRevised) {
		return &wire.AmendReply{}, nil
	}
	if err == nil && req.Drop != nil {
		s.mu.Lock()
		delete(s.logs, *req.Drop)
		s.mu.Unlock()
		// The database is gone all the same, and a sweep finishes what is left.
		err := s.service.bury(ctx, *req.Drop)
		if err == nil {
			err = s.service.Committer.AwaitErasure(ctx)
		}
		if err != nil {
			s.service.Log.Warn("deleting a dropped database's blocks is put off", "error", err)
		}
	}
	return &wire.AmendReply{Accepted: true}, err
}

func (s *Service) amend(ctx context.Context, command *state.Amend) error {
	amending := s.budgetOf(command.User).amending
	if err := amending.Enter(ctx); err != nil {
		return err
	}
	defer amending.Leave()
	account, err := s.account(command.User)
	if err == nil && len(command.Ways) <= wire.MaxWays {
		err = s.checkVouchers(command.Ways, account.Ways)
	}
	if err != nil {
		return err
	}
	return s.commitFor(ctx, command, chargeTo(command.User))
}

func (s *Service) bury(ctx context.Context, log record.LogID) error {
	for {
		if outcome, err := s.commit(ctx, &state.Bury{Log: log}); err != nil || !outcome.More {
			return err
		}
	}
}

func (s *Session) lookup(req *wire.Lookup) (*wire.LookupReply, error) {
	caller, reply := s.caller(), &wire.LookupReply{}
	return reply, s.service.Machine.Read(func(r *state.Reader) error {
		account, err := r.User(req.User)
		reply.Signer, reply.Keys = account.Signer, account.Keys
		if req.Pinned != "" {
			reply.Retired = r.Retirement(req.User, req.Pinned)
		}
		room := wire.MaxAnswer / 2
		for _, id := range account.Logs {
			log, found := r.Log(id)
			if !found || room < 0 {
				continue
			}
			if seat := log.Authority.Policy.WriterIndex(caller.signer(r)); seat > 0 {
				keys := log.Authority.Policy.Writers[seat].Keys
				reply.Seats = append(reply.Seats, wire.Seat{Log: id, Keys: slices.Clone(keys)}) // It must not hold the whole policy.
				room -= len(keys)
			}
		}
		return err
	})
}

func (s *Session) usage() (*wire.UsageReply, error) {
	caller, reply := s.caller(), &wire.UsageReply{}
	return reply, s.service.Machine.Read(func(r *state.Reader) error {
		account, err := r.User(caller.user)
		reply.Used = r.Used(&account)
		reply.Quota = account.Quota
		reply.Databases = account.Logs
		return err
	})
}
