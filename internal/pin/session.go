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

	mu   sync.Mutex
	who  *login // nil before a login
	logs map[record.LogID]*logState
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
		l.store.quit(s)
		if goodbye {
			l.mu.Lock()
			delete(l.readers, s.binding.Client)
			l.mu.Unlock()
		}
	}
}

// Serve answers a request, if [wire.Ops] lets the session make it.
func (s *Session) Serve(ctx context.Context, req wire.Request) (wire.Reply, error) {
	c := &call{Session: s}
	defer c.shrink(0)
	reply, err := c.dispatch(ctx, req)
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

func (c *call) dispatch(ctx context.Context, req wire.Request) (wire.Reply, error) {
	l, err := c.admit(req)
	if err != nil {
		return nil, err
	}
	if l != nil && l.share.Load() {
		return c.serveReader(ctx, l, req)
	}
	switch req := req.(type) {
	case *wire.Received:
		return build(ctx, c, func() (*wire.ReceivedReply, error) { return c.received(req) })
	case *wire.Grants:
		return build(ctx, c, func() (*wire.GrantsReply, error) { return c.grants(l) })
	case *wire.Enrol:
		return &wire.Done{}, c.enrol(ctx, req)
	case *wire.Ways:
		return build(ctx, c, func() (*wire.WaysReply, error) { return c.ways(req) })
	case *wire.Login:
		return c.login(ctx, req)
	case *wire.Amend:
		return c.amend(ctx, req)
	case *wire.Lookup:
		return build(ctx, c, func() (*wire.LookupReply, error) { return c.lookup(req) })
	case *wire.Usage:
		return c.usage()
	case *wire.Formats:
		format, err := c.service.servedFormat(ctx)
		return &wire.FormatsReply{Newest: format}, err
	case *wire.Kept:
		return c.kept(ctx, l)
	case *wire.SetTag:
		return &wire.Done{}, c.setTag(ctx, l, req)
	case *wire.Lock:
		return l.locks.serve(ctx, req)
	case *wire.Sync:
		return c.sync(ctx, l, req)
	case *wire.Past:
		return c.past(ctx, l, req)
	case *wire.Append:
		return c.append(ctx, l, req)
	case *wire.Upload:
		return &wire.Done{}, c.upload(ctx, l, req)
	case *wire.Lease:
		return c.lease(ctx, l, req)
	case *wire.Release:
		return &wire.Done{}, c.release(l, req)
	case *wire.Ledger:
		return build(ctx, c, func() (*wire.LedgerReply, error) { return c.ledger(req) })
	case *wire.Audit:
		return c.audit(l, req)
	case *wire.Collect:
		return &wire.Done{}, c.collect(ctx, l, req)
	}
	return nil, wire.Refuse(req)
}

// admit returns the soft state of the request's log, if it has one.
func (s *Session) admit(req wire.Request) (*logState, error) {
	who := wire.OpOf(req).Who
	if who == wire.Anyone {
		return nil, nil
	}
	if who == wire.User {
		return nil, s.service.Machine.Read(s.caller().standing)
	}
	onLog, ok := req.(wire.LogRequest)
	if (who != wire.Reader && who != wire.Writer && who != wire.Owner) || !ok {
		return nil, wire.Refuse(req)
	}
	id := wire.LogOf(onLog)
	var admitted *state.Log
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.service.Machine.Read(func(r *state.Reader) error {
		if err := s.who.standing(r); err != nil {
			return err
		}
		log, found := r.Log(id)
		admitted = log
		switch {
		case found && log.Share != nil:
			return admitReader(r, log, who, s.who.signer(r), s.service.now())
		case !found && s.logs[id] != nil && s.logs[id].share.Load():
			return wire.ErrNoGrant
		case !found || !s.who.writes(r, log):
			return errNoAccess
		case who == wire.Owner && log.Owner != s.who.user:
			return fault.Denied.Errorf("only the database's owner, %q, may do this", log.Owner)
		}
		return nil
	})
	if err == nil && s.logs[id] == nil {
		s.logs[id] = s.service.logState(id)
		s.logs[id].share.Store(admitted.Share != nil)
	}
	return s.logs[id], err
}
