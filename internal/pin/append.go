package pin

import (
	"context"
	"errors"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

func (c *call) append(ctx context.Context, l *logState, req *wire.Append) (*wire.AppendReply, error) {
	r, err := record.Decode(req.Record)
	if err != nil {
		return nil, fault.Invalid.Errorf("%w", err)
	}
	if err := checkUpload(&wire.Upload{Lists: req.Lists}); err != nil {
		return nil, err
	}
	// A writer who holds the lease, or who keeps moving the head, must not put off their removal.
	removal := c.isRemoval(l, r)
	taken := l.write.take(ctx, c.Session, term{length: maxLease, wait: true})
	switch {
	case ctx.Err() == nil && removal:
		l.write.seize(c.Session, req.Hold > 0)
	case !taken:
		return &wire.AppendReply{}, ctx.Err()
	}
	defer l.write.release(c.Session, true)
	if err := l.appending.Enter(ctx); err != nil {
		return nil, err
	}
	defer l.appending.Leave()
	if l.write.seizedFrom(c.Session) {
		return &wire.AppendReply{}, nil
	}

	switch err := c.commitRecord(ctx, l, r, req); {
	case err == nil:
		l.write.release(c.Session, req.KeepLease)
		return &wire.AppendReply{Accepted: true}, nil
	case !errors.Is(err, state.ErrHeadMoved):
		if removal {
			l.write.release(c.Session, false)
		}
		return nil, err
	}
	if _, err := c.admit(req); err != nil {
		return nil, err
	}
	if req.Hold > 0 && !removal {
		l.write.take(ctx, c.Session, term{length: req.Hold, asked: true})
	}
	missed, err := c.catchUp(ctx, l, req.Position)
	return &wire.AppendReply{Missed: missed}, err
}

// isRemoval reports whether the session is the owner's, and r a policy without one of the writers.
func (s *Session) isRemoval(l *logState, r *record.Record) (removal bool) {
	if r.Kind != record.KindPolicy {
		return false
	}
	policy, err := record.DecodePolicy(r.Payload)
	if err != nil {
		return false
	}
	user := s.callerName()
	// A failure shows when the record is committed.
	_ = s.service.withLog(l, func(_ *state.Reader, log *state.Log) error {
		removal = log.Owner == user && policy.Removes(&log.Authority.Policy)
		return nil
	})
	return removal
}

func (s *Session) commitRecord(ctx context.Context, l *logState, r *record.Record, req *wire.Append) error {
	var owner string
	err := s.service.withLog(l, func(_ *state.Reader, log *state.Log) error {
		if !log.Follows(r) {
			return state.ErrHeadMoved
		}
		owner = log.Owner
		l.leaseSnapshots(s.binding.Client, req.Oldest, log.Head)
		return nil
	})
	if err == nil {
		err = l.locks.fence(ctx, req.Claim)
	}
	if err != nil {
		return err
	}
	command := &state.Append{
		Log: l.id, Record: req.Record, Upload: req.Upload, Lists: req.Lists, Upkeep: req.Upkeep, Shares: req.Shares, Gates: req.Gates, Tag: req.Tag,
	}
	if s.service.Private && r.Kind == record.KindDelta {
		_, err = s.service.commit(ctx, command) // It has no stranger to guard against, and commits should be quick.
	} else {
		err = s.service.commitFor(ctx, command, charge{payer: owner, sender: s.callerName()})
	}
	if err != nil {
		return err
	}
	l.mu.Lock()
	if held := l.readers[s.binding.Client]; held.oldest == r.Version-1 {
		l.leaseSnapshots(s.binding.Client, req.Oldest, r.Version)
	}
	l.grown.fire()
	l.mu.Unlock()
	l.forgetUpload(req.Upload)
	s.service.wakeReaders(req.Shares)
	if r.Kind == record.KindPolicy {
		s.service.evictRemoved(l)
	}
	if r.Kind != record.KindDelta {
		s.service.pruneSoon(l.id)
	}
	return nil
}

// evictRemoved ends the leases of users who are no longer writers.
func (s *Service) evictRemoved(l *logState) {
	for _, lease := range []*lease[*Session]{&l.write, &l.fold, &l.store} {
		holder := lease.current()
		if holder == nil {
			continue
		}
		who, writes := holder.caller(), true
		// If the state cannot be read, the lease lapses by itself.
		_ = s.withLog(l, func(r *state.Reader, log *state.Log) error {
			writes = who.writes(r, log)
			return nil
		})
		if !writes {
			lease.quit(holder)
		}
	}
}
