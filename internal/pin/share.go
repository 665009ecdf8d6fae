package pin

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing/proxy"
)

// noteEvery is how far the stored time of a reader's last read may lag. The
// leader knows the exact one.
const noteEvery = time.Minute

// admitReader decides on a request for a share's log. Its writers reach it only
// through their database, so they too need a grant.
func admitReader(r *state.Reader, share *state.Log, who wire.Who, signer record.PublicKey, now time.Time) error {
	if _, err := r.Grant(share.ID, signer, now); err != nil {
		return err
	}
	if who != wire.Reader {
		return fault.Denied.Errorf("a share is read-only")
	}
	return nil
}

// serveReader answers a request for a share's log.
func (c *call) serveReader(ctx context.Context, l *logState, req wire.Request) (wire.Reply, error) {
	var grant wire.Granted
	var gates []proxy.GateKey
	who := c.caller()
	err := c.service.withLog(l, func(r *state.Reader, share *state.Log) (err error) {
		if grant, err = r.Grant(l.id, who.signer(r), c.service.now()); err != nil {
			return err
		}
		if l.lastRead == nil {
			l.lastRead = map[wire.GrantID]time.Time{}
		}
		l.lastRead[grant.Terms.ID()] = c.service.now()
		if _, asked := req.(*wire.Gate); asked {
			gates = r.Gates(share.Share.Parent)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	terms := &grant.Terms
	if c.service.now().Sub(grant.LastRead).Abs() >= noteEvery {
		if _, err := c.service.commit(ctx, &state.NoteRead{Share: l.id, Reader: terms.Signer}); err != nil {
			c.service.Log.Warn("cannot note a read of a share", "error", err)
		}
	}
	switch req := req.(type) {
	case *wire.Gate:
		return gateValues(gates, req.Passes)
	case *wire.Sync:
		return c.syncShare(ctx, l, terms, *req)
	case *wire.Past:
		return c.pastOfShare(ctx, l, terms, req)
	case *wire.Audit:
		return c.audit(l, req)
	case *wire.Kept:
		kept, err := c.kept(ctx, l)
		if err == nil {
			kept.Floor, kept.First = max(kept.Floor, terms.From), max(kept.First, terms.From)
		}
		return kept, err
	}
	return nil, wire.Refuse(req)
}

func gateValues(gates []proxy.GateKey, passes []wire.Pass) (*wire.GateReply, error) {
	if len(passes) > wire.MaxPasses {
		return nil, fault.Invalid.Errorf("%d gate values in one request are over the limit of %d", len(passes), wire.MaxPasses)
	}
	reply := &wire.GateReply{Values: make([]proxy.GateValue, len(passes))}
	for i, p := range passes {
		if uint64(p.Epoch) >= uint64(len(gates)) {
			return nil, fault.Invalid.Errorf("the database has no key epoch %d", p.Epoch)
		}
		reply.Values[i] = gates[p.Epoch].Value(p.Ticket)
	}
	return reply, nil
}

func (c *call) syncShare(ctx context.Context, l *logState, terms *wire.Terms, req wire.Sync) (*wire.Missed, error) {
	if req.Have < terms.From {
		req.Have = 0 // It is from an earlier grant, and what lies between is not the reader's.
	}
	if req.Oldest != 0 {
		req.Oldest = max(req.Oldest, terms.From)
	}
	missed, err := c.sync(ctx, l, &req)
	if err == nil {
		missed.Openings, err = c.openings(terms, missed.Records, req.Have)
	}
	return missed, err
}

func (c *call) pastOfShare(ctx context.Context, l *logState, terms *wire.Terms, req *wire.Past) (*wire.PastReply, error) {
	if req.At < terms.From && (req.Snapshot || req.At+1 < terms.From) {
		return nil, fault.NotFound.Errorf("version %d is from before this share was granted: the oldest is %d", req.At, terms.From)
	}
	reply, err := c.past(ctx, l, req)
	if err == nil {
		reply.Openings, err = c.openings(terms, reply.Records, 0)
	}
	return reply, err
}

// openings transforms the last capsule under each key pair in a run of the
// share's own records. A reader never supplies a capsule.
func (s *Session) openings(terms *wire.Terms, run []record.Encoded, have record.Version) (openings []wire.Opening, _ error) {
	for _, encoded := range slices.Backward(run) {
		r, err := record.Decode(encoded)
		if err != nil {
			return nil, err
		}
		capsule, _, sealed := wire.CapsuleOf(r)
		if !sealed || (len(openings) > 0 && r.Version >= openings[len(openings)-1].Since) {
			continue
		}
		var access state.Access
		if err := s.service.Machine.Read(func(rows *state.Reader) error {
			var found bool
			if access, found = rows.Access(terms, r.Version); !found {
				return wire.ErrNoGrant
			}
			return nil
		}); err != nil {
			return nil, err
		}
		o := wire.Opening{Version: r.Version, Since: access.Since}
		if access.Since > have {
			o.Letter = access.Letter
		}
		if o.Transformed, err = (&proxy.Grant{Key: access.Key, Expires: terms.Expires}).Transform(capsule, s.service.now()); err != nil {
			return nil, err
		}
		openings = append(openings, o)
	}
	return openings, nil
}

func (s *Session) received(req *wire.Received) (*wire.ReceivedReply, error) {
	reply, who := &wire.ReceivedReply{}, s.caller()
	var reader record.PublicKey
	err := s.service.Machine.Read(func(r *state.Reader) error {
		reader = who.signer(r)
		if reply.Offers = r.Offers(reader, req.Only, s.service.now()); req.Only != nil && len(reply.Offers) == 0 {
			return wire.ErrNoGrant
		}
		return nil
	})
	if err == nil && req.Seats {
		reply.Owners, err = s.service.Machine.Owners(reader)
	}
	return reply, err
}

func (s *Session) grants(l *logState) (*wire.GrantsReply, error) {
	reply := &wire.GrantsReply{}
	err := s.service.withLog(l, func(r *state.Reader, log *state.Log) error {
		reply.Head = log.Head
		for _, share := range r.Shares(log) {
			reply.Grants = append(reply.Grants, r.Grants(share.ID)...)
			reply.Shares = append(reply.Shares, wire.ShareHead{Log: share.ID, Root: share.Root, Policy: share.Authority.Hash(), Trees: share.Trees})
		}
		return nil
	})
	for i := range reply.Grants {
		g := &reply.Grants[i]
		share := s.service.logState(g.Terms.Share)
		share.mu.Lock()
		if exact := share.lastRead[g.Terms.ID()]; exact.After(g.LastRead) {
			g.LastRead = exact
		}
		share.mu.Unlock()
	}
	return reply, err
}

// wakeReaders tells those who wait on shares that these have grown or ended.
func (s *Service) wakeReaders(changes []wire.ShareChange) {
	for _, change := range changes {
		l := s.logState(change.Log)
		l.mu.Lock()
		l.grown.fire()
		l.mu.Unlock()
		if change.Record == nil {
			s.mu.Lock()
			delete(s.logs, change.Log)
			s.mu.Unlock()
		}
	}
}

// pruneShares comes before collecting their database, whose blocks they link.
func (s *Service) pruneShares(ctx context.Context, parent *logState) error {
	var shares []*state.Log
	err := s.withLog(parent, func(r *state.Reader, log *state.Log) error {
		shares = r.Shares(log)
		return nil
	})
	for _, share := range shares {
		if err != nil {
			break
		}
		if err = s.prune(ctx, s.logState(share.ID), true); errors.Is(err, errNoAccess) || errors.Is(err, fault.NotFound) {
			err = nil // It has just ended.
		}
	}
	return err
}
