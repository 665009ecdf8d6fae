package steward

import (
	"cmp"
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// health is what the leader knows of a member. It has the benefit of the doubt.
type health struct {
	down    bool
	seen    time.Time // or when the watch began
	report  *wire.ProbeReply
	backlog int // bytes of uploads that it has not acknowledged
}

// full reports whether the member takes no blocks. One of an earlier zdb tells only its free space.
func (h health) full() bool { return h.report != nil && (h.report.Full || h.lacks(2*disk.Reserve)) }

// lacks reports whether the member is known to have less free space than that.
func (h health) lacks(space int64) bool {
	return h.report != nil && h.report.Free >= 0 && h.report.Free < space
}

// healthOf is called with s.mu held.
func (s *Steward) healthOf(id peer.ID) *health {
	if s.health[id] == nil {
		s.health[id] = &health{seen: time.Now()}
	}
	return s.health[id]
}

func (s *Steward) look(id peer.ID) health {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *s.healthOf(id)
}

func (s *Steward) probeAll(context.Context) {
	for _, member := range s.Roster().Members {
		s.crew.Single(string(member.ID), func(ctx context.Context) {
			// A roster that changes meanwhile is announced at once.
			for epoch := uint64(0); epoch != s.Roster().Epoch && ctx.Err() == nil; {
				epoch = s.Roster().Epoch
				s.probe(ctx, member.ID)
			}
		})
	}
}

// maxRemarks is how many of a member's problems, and of its warnings, are passed on.
const maxRemarks = 8

func printable(remarks []string) (fit []string) {
	for _, remark := range remarks[:min(len(remarks), maxRemarks)] {
		fit = append(fit, fault.Printable(remark))
	}
	return fit
}

func (s *Steward) probe(ctx context.Context, id peer.ID) {
	before := s.look(id)
	asked := time.Now()
	report, err := ask(ctx, s, id, &wire.Probe{Epoch: s.Roster().Epoch, Applied: s.machine.Applied()})
	if ctx.Err() != nil {
		return
	}
	if err == nil {
		report.Problems = printable(report.Problems)
		report.Warnings = printable(report.Warnings)
		s.Term.Clock.Note(id, report.Clock, asked)
		if id != s.self && (health{report: report}).full() && !before.full() {
			s.Log.Warn("a member takes no blocks, so others stand in: see `zdbnode status`, and make room there", "peer", id)
		}
	}
	s.Holder.Note(id, err == nil)
	s.mu.Lock()
	h := s.healthOf(id)
	changed := h.down != (err != nil)
	if h.down = err != nil; !h.down {
		h.seen, h.report = time.Now(), report
	}
	s.mu.Unlock()
	switch {
	case err != nil && changed:
		s.Log.Warn("a member does not answer: start it again, or remove it with `zdbnode remove`", "peer", id, "error", err)
	case changed:
		s.Log.Info("a member answers again", "peer", id)
		s.stale.Ring()
	}
	if err != nil {
		s.Locate(id)
	}
	s.tending.Ring()
}

// tend brings the roster and Raft's voters in line with what the probes found.
func (s *Steward) tend(ctx context.Context) {
	err := s.amend(ctx, nil, func(r *wire.Roster) error {
		r.Replicas = cmp.Or(s.Replicas, r.Replicas)
		for i := range r.Members {
			s.update(&r.Members[i])
		}
		return nil
	})
	s.putOff(ctx, "changing the roster", err)
	s.putOff(ctx, "changing the voters", s.tendVoters(ctx))
}

func (s *Steward) update(m *wire.Member) {
	switch h := s.look(m.ID); {
	case h.down && m.Standing == wire.Active && time.Since(h.seen) >= s.RepairAfter:
		s.Log.Warn("a member is away, so its blocks are copied elsewhere", "peer", m.ID)
		m.Standing = wire.Away
	case !h.down && h.report != nil:
		if m.Addrs = validAddrs(h.report.Addrs); m.Standing == wire.Away {
			m.Standing = wire.Active
		}
	}
}
