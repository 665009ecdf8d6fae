package pin

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// catchUp leases a client's snapshots and returns what it missed.
func (c *call) catchUp(ctx context.Context, l *logState, at wire.Position) (*wire.Missed, error) {
	return c.missed(ctx, l, at, func(log *state.Log) { l.leaseSnapshots(c.binding.Client, at.Oldest, log.Head) })
}

// missed calls alongside with the log's soft state locked.
func (c *call) missed(ctx context.Context, l *logState, at wire.Position, alongside func(*state.Log)) (*wire.Missed, error) {
	return build(ctx, c, func() (missed *wire.Missed, err error) {
		err = c.service.withLog(l, func(r *state.Reader, log *state.Log) error {
			alongside(log)
			missed = r.Missed(log, at)
			return nil
		})
		return missed, err
	})
}

func (c *call) sync(ctx context.Context, l *logState, req *wire.Sync) (*wire.Missed, error) {
	if !req.Wait {
		return c.catchUp(ctx, l, req.Position)
	}
	l.mu.Lock()
	grown := l.grown.next()
	l.mu.Unlock()
	missed, err := c.catchUp(ctx, l, req.Position)
	if err != nil || missed.Head != req.Have {
		return missed, err
	}
	c.shrink(0)
	sleep(ctx, grown, time.Now().Add(wire.MaxWait))
	// The user may have been removed meanwhile.
	if _, err := c.admit(req); err != nil {
		return nil, err
	}
	// The lease stays as it is: a later request may have moved it back.
	return c.missed(ctx, l, req.Position, func(*state.Log) {})
}

func (c *call) past(ctx context.Context, l *logState, req *wire.Past) (*wire.PastReply, error) {
	return build(ctx, c, func() (*wire.PastReply, error) { return c.readPast(l, req) })
}

func (s *Session) readPast(l *logState, req *wire.Past) (reply *wire.PastReply, err error) {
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

func (s *Session) upload(ctx context.Context, l *logState, req *wire.Upload) error {
	if req.Discard {
		l.forgetUpload(req.Upload)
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
	owner, err := s.service.ownerOf(l)
	if err != nil {
		return err
	}
	_, done, err := s.service.admit(ctx, command, charge{payer: owner, sender: s.callerName()})
	if err != nil {
		return err
	}
	defer done()
	l.noteUpload(req.Upload)
	return s.service.Keeper.Keep(ctx, entries, func() error {
		_, err := s.service.Committer.Commit(command)
		return err
	})
}

func (c *call) lease(ctx context.Context, l *logState, req *wire.Lease) (*wire.LeaseReply, error) {
	lease, err := l.lease(req.Name)
	if err != nil {
		return nil, err
	}
	if !lease.take(ctx, c.Session, term{length: req.For, asked: true, wait: req.Wait}) {
		return &wire.LeaseReply{}, ctx.Err()
	}
	if _, err := c.admit(req); err != nil {
		lease.quit(c.Session)
		return nil, err
	}
	missed, err := c.catchUp(ctx, l, req.Position)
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
