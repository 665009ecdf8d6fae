package steward

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
)

// KnownFormat returns the newest format that all pinning nodes have reported in
// this term. It gives those that are not yet heard from a moment to answer.
func (s *Steward) KnownFormat(ctx context.Context) record.Format {
	for giveUp := time.Now().Add(freshPatience); ; {
		known, awaited := record.Newest, false
		for _, id := range s.Roster().Pinning() {
			switch h := s.look(id); {
			case id == s.self:
			case h.report != nil:
				known = min(known, max(h.report.Format, record.Format1))
			default:
				known = record.Format1
				awaited = awaited || !h.down
			}
		}
		if !awaited || time.Now().After(giveUp) || !chore.Sleep(ctx, 20*time.Millisecond) {
			return known
		}
	}
}

// checkFormat refuses a new pinning node that could not read the state.
func checkFormat(rows *state.Reader, known record.Format) error {
	if held := rows.Format(); max(known, record.Format1) < held {
		return fault.Failed.Errorf("the swarm holds data of format %d, which this zdbnode does not know: upgrade it", held)
	}
	return nil
}
