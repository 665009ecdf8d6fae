package pin

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// maintain sweeps when it is time to, and otherwise prunes the logs that are due.
func (s *Service) maintain(ctx context.Context) {
	for sweep := time.Now().Add(wire.ReadLease); ; {
		if s.wake.Wait(ctx, time.Until(sweep)); ctx.Err() != nil {
			return
		}
		s.mu.Lock()
		due := slices.Collect(maps.Keys(s.due))
		clear(s.due)
		s.mu.Unlock()
		var err error
		if time.Now().Before(sweep) {
			err = s.pruneAll(ctx, due)
		} else {
			err, sweep = s.Sweep(ctx), time.Now().Add(wire.ReadLease)
		}
		if err != nil && ctx.Err() == nil {
			s.Log.Warn("collecting garbage is put off", "error", err)
		}
	}
}

func (s *Service) pruneSoon(id record.LogID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.due[id] = true
	s.wake.Ring()
}

// Sweep ends lapsed uploads and prunes every log.
func (s *Service) Sweep(ctx context.Context) error {
	s.forgetIdle()
	var logs, dropped []record.LogID
	err := s.Machine.Read(func(r *state.Reader) error {
		logs = r.Logs()
		dropped = r.Dropped()
		return nil
	})
	if err == nil {
		err = s.endStaleUploads(ctx)
	}
	for _, id := range dropped {
		err = errors.Join(err, s.bury(ctx, id))
	}
	return errors.Join(err, s.pruneAll(ctx, logs))
}

func (s *Service) endStaleUploads(ctx context.Context) error {
	var lapses []*state.Abandon
	var renewals []*state.Upload
	err := s.Machine.Read(func(r *state.Reader) error {
		lapses, renewals = r.StaleUploads(s.Clock.Read())
		return nil
	})
	for _, lapse := range lapses {
		if err == nil && !s.logState(lapse.Log).uploading(lapse.Upload) {
			_, err = s.commit(ctx, lapse)
		}
	}
	for _, renewal := range renewals {
		if err == nil && s.Machine.Room(renewal) == nil {
			_, err = s.commit(ctx, renewal)
		}
	}
	return err
}

// forgetIdle drops the soft state of logs that are gone, and locks that have lapsed.
func (s *Service) forgetIdle() {
	s.mu.Lock()
	logs := slices.Collect(maps.Values(s.logs))
	s.mu.Unlock()
	for _, l := range logs {
		l.forgetUploads()
		l.locks.mu.Lock()
		l.locks.dropIdle()
		l.locks.mu.Unlock()
		if errors.Is(s.withLog(l, func(*state.Reader, *state.Log) error { return nil }), errNoAccess) {
			s.mu.Lock()
			delete(s.logs, l.id)
			s.mu.Unlock()
		}
	}
}

func (s *Service) pruneAll(ctx context.Context, logs []record.LogID) error {
	for _, id := range logs {
		if err := s.prune(ctx, s.logState(id), false); err != nil && !errors.Is(err, errNoAccess) {
			return err
		}
	}
	return nil
}

func (s *Service) prune(ctx context.Context, l *logState, erase bool) error {
	if wait := time.Until(s.leasesKnown); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if err := l.pruning.Enter(ctx); err != nil {
		return err
	}
	defer l.pruning.Leave()
	var command *state.Prune
	var worthwhile bool
	err := s.withLog(l, func(r *state.Reader, log *state.Log) error {
		command = r.Expiry(log, l.oldestLeased(log.Head, time.Now()), s.Clock.Read())
		command.Erase = erase
		if worthwhile = erase || command.Date || r.Frees(log, command.Keep); worthwhile {
			l.floor = max(l.floor, command.Keep)
		}
		return nil
	})
	for worthwhile && err == nil {
		var outcome state.Outcome
		outcome, err = s.commit(ctx, command)
		if worthwhile = outcome.More; err == nil && worthwhile {
			err = ctx.Err()
		}
	}
	return err
}
