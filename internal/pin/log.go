package pin

import (
	"context"
	"errors"
	"time"

	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// catchUp leases a client's snapshots and returns what it missed.
func (s *Session) catchUp(l *logState, at wire.Position) (missed *wire.Missed, err error) {
	err = s.service.withLog(l, func(r *state.Reader, log *state.Log) error {
		l.leaseSnapshots(s.binding.Client, at.Oldest, log.Head)
		missed = r.Missed(log, at)
		return nil
	})
	return missed, err
}

func (s *Session) sync(ctx context.Context, l *logState, req *wire.Sync) (*wire.Missed, error) {
	if !req.Wait {
		return s.catchUp(l, req.Position)
	}
	l.mu.Lock()
	grown := l.grown.next()
	l.mu.Unlock()
	missed, err := s.catchUp(l, req.Position)
	if err != nil || missed.Head != req.Have {
		return missed, err
	}
	sleep(ctx, grown, time.Now().Add(wire.MaxWait))
	// The user may have been removed meanwhile.
	if _, err := s.admit(req); err != nil {
		return nil, err
	}
	// The lease stays as it is: a later request may have moved it back.
	err = s.service.withLog(l, func(r *state.Reader, log *state.Log) error {
		missed = r.Missed(log, req.Position)
		return ctx.Err()
	})
	return missed, err
}

func (s *Session) past(l *logState, req *wire.Past) (reply *wire.PastReply, err error) {
	err = s.service.withLog(l, func(r *state.Reader, log *state.Log) error {
		if req.Snapshot && req.At < l.floor && !r.Held(log, req.At) {
			return state.Pruned(req.At, l.floor)
		}
		if reply, err = r.Past(log, req); err != nil {
			return err
		}
		oldest := max(req.At, 1)
		if held := l.readers[s.binding.Client]; time.Now().Before(held.until) {
			oldest = min(oldest, held.oldest)
		}
		l.leaseSnapshots(s.binding.Client, oldest, log.Head)
		return nil
	})
	return reply, err
}

func (s *Session) append(ctx context.Context, l *logState, req *wire.Append) (*wire.AppendReply, error) {
	r, err := record.Decode(req.Record)
	if err != nil {
		return nil, fault.Invalid.Errorf("%w", err)
	}
	if err := checkUpload(&wire.Upload{Lists: req.Lists}); err != nil {
		return nil, err
	}
	if !l.write.take(ctx, s, term{length: maxLease, wait: true}) {
		return &wire.AppendReply{}, ctx.Err()
	}
	defer l.write.release(s, true)
	if err := l.appending.Enter(ctx); err != nil {
		return nil, err
	}
	defer l.appending.Leave()

	switch err := s.commitRecord(ctx, l, r, req); {
	case err == nil:
		l.write.release(s, false)
		return &wire.AppendReply{Accepted: true}, nil
	case !errors.Is(err, state.ErrHeadMoved):
		return nil, err
	}
	if _, err := s.admit(req); err != nil {
		return nil, err
	}
	if req.Hold > 0 {
		l.write.take(ctx, s, term{length: req.Hold, asked: true})
	}
	missed, err := s.catchUp(l, req.Position)
	return &wire.AppendReply{Missed: missed}, err
}

func (s *Session) commitRecord(ctx context.Context, l *logState, r *record.Record, req *wire.Append) error {
	err := s.service.withLog(l, func(_ *state.Reader, log *state.Log) error {
		if !log.Follows(r) {
			return state.ErrHeadMoved
		}
		l.leaseSnapshots(s.binding.Client, req.Oldest, log.Head)
		return nil
	})
	if err == nil {
		err = l.locks.fence(ctx, req.Claim)
	}
	if err == nil {
		_, err = s.service.commit(ctx, &state.Append{Log: l.id, Record: req.Record, Upload: req.Upload, Lists: req.Lists, Upkeep: req.Upkeep, Shares: req.Shares, Gates: req.Gates})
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
	s.service.wakeReaders(req.Shares)
	if r.Kind != record.KindDelta {
		s.service.pruneSoon(l.id)
	}
	return nil
}

func checkUpload(req *wire.Upload) error {
	size := 0
	for _, block := range req.Blocks {
		size += len(block)
	}
	for _, list := range req.Lists {
		size += len(list)
	}
	if size > wire.MaxUpload {
		return fault.Invalid.Errorf("%d bytes of blocks and lists in one request are over the limit of %d", size, wire.MaxUpload)
	}
	return nil
}

func (s *Session) upload(ctx context.Context, req *wire.Upload) error {
	if req.Discard {
		_, err := s.service.commit(ctx, &state.Abandon{Log: req.Log, Upload: req.Upload})
		return err
	}
	if err := checkUpload(req); err != nil {
		return err
	}
	entries, err := depot.Entries(req.Blocks)
	if err != nil {
		return err
	}
	command := &state.Upload{Log: req.Log, Upload: req.Upload, Lists: req.Lists, Upkeep: req.Upkeep, Blocks: make([]state.Stored, len(entries))}
	for i, e := range entries {
		command.Blocks[i] = state.Stored{ID: e.ID, Size: len(e.Block)}
	}
	// Blocks over quota must not reach a disk.
	if err := s.service.Machine.Try(command, s.service.Clock.Read()); err != nil {
		return err
	}
	s.service.logState(req.Log).noteUpload(req.Upload)
	return s.service.Keeper.Keep(ctx, entries, func() error {
		_, err := s.service.Committer.Commit(command)
		return err
	})
}

func (s *Session) lease(ctx context.Context, l *logState, req *wire.Lease) (*wire.LeaseReply, error) {
	lease, err := l.lease(req.Name)
	if err != nil {
		return nil, err
	}
	if !lease.take(ctx, s, term{length: req.For, asked: true, wait: req.Wait}) {
		return &wire.LeaseReply{}, ctx.Err()
	}
	if _, err := s.admit(req); err != nil {
		lease.quit(s)
		return nil, err
	}
	missed, err := s.catchUp(l, req.Position)
	return &wire.LeaseReply{Missed: missed}, err
}

func (s *Session) release(l *logState, req *wire.Release) error {
	lease, err := l.lease(req.Name)
	if err == nil {
		lease.quit(s)
	}
	return err
}

func (s *Session) audit(l *logState, req *wire.Audit) (*wire.AuditReply, error) {
	reply := &wire.AuditReply{}
	return reply, s.service.withLog(l, func(r *state.Reader, log *state.Log) (err error) {
		reply.Live, err = r.Live(log, req.At)
		return err
	})
}

func (s *Session) ledger(req *wire.Ledger) (reply *wire.LedgerReply, err error) {
	err = s.service.Machine.Read(func(r *state.Reader) error {
		reply = r.Ledger(req)
		return nil
	})
	return reply, err
}

func (s *Session) collect(ctx context.Context, l *logState, req *wire.Collect) error {
	err := s.service.withLog(l, func(_ *state.Reader, log *state.Log) error {
		l.leaseSnapshots(s.binding.Client, req.Oldest, log.Head)
		return nil
	})
	if err != nil {
		return err
	}
	if err := s.service.pruneShares(ctx, l); err != nil {
		return err
	}
	if err := s.service.prune(ctx, l, true); err != nil {
		return err
	}
	return s.service.Committer.AwaitErasure(ctx)
}
