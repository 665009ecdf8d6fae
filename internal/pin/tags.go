package pin

import (
	"context"

	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

func (c *call) kept(ctx context.Context, l *logState) (*wire.KeptReply, error) {
	return build(ctx, c, func() (reply *wire.KeptReply, err error) {
		err = c.service.withLog(l, func(r *state.Reader, log *state.Log) error {
			reply = &wire.KeptReply{Floor: max(log.Floor, l.floor), First: log.First, Tags: r.Tags(log)}
			return nil
		})
		return reply, err
	})
}

func (s *Session) setTag(ctx context.Context, l *logState, req *wire.SetTag) error {
	err := s.service.commitFor(ctx, &state.SetTag{Log: req.Log, Tag: req.Tag, Remove: req.Remove}, chargeTo(s.callerName()))
	if err == nil && req.Remove {
		s.service.pruneSoon(l.id)
	}
	return err
}
