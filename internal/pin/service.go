// Package pin serves clients' requests for accounts and logs. It knows no
// network: an embedded node calls it directly, and a pinning node runs one
// Service for as long as it leads.
//
// Logins and leases are soft state, which ends with the Service.
package pin

import (
	"context"
	"crypto/x509"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// A Committer puts commands in order.
type Committer interface {
	// Commit returns once the command is durable and applied, or with the reason
	// why it was refused. After any other error it may yet be applied.
	Commit(state.Command) (state.Outcome, error)
	// Confirm fails unless this node's state was the latest when it was called.
	Confirm(context.Context) error
	// AwaitErasure returns once what commands have erased so far has left the
	// disks of all nodes that run, or names a node where it has not.
	AwaitErasure(context.Context) error
	// KnownFormat returns the newest format that all pinning nodes are seen to know.
	KnownFormat(context.Context) record.Format
}

// A Keeper holds the blocks of the ledger.
type Keeper interface {
	// Keep stores blocks durably, and then calls enter to put them in the
	// ledger. Until that returns it shields them from deletion.
	Keep(ctx context.Context, entries []depot.Entry, enter func() error) error
	// Discard deletes those of the blocks that are not in the ledger.
	Discard(ctx context.Context, ids []blocks.ID) error
}

// Config is what a Service is made of.
type Config struct {
	Machine   *state.Machine
	Committer Committer
	Keeper    Keeper
	Clock     *clock.Clock // may be nil
	Log       *slog.Logger
	// Private says that only this process reaches the node. Then enrolling needs
	// no invitation, and no reader holds a lease from before the Service began.
	Private bool
	// Authorities, if set, must have issued a certificate to each new user, and
	// every certificate that is a way in.
	Authorities *x509.CertPool
}

// A Service is safe for concurrent use.
type Service struct {
	Config
	// leasesKnown is when every lease that an earlier leader gave has been renewed
	// here or has lapsed. Nothing is pruned before then.
	leasesKnown time.Time
	guesses     guesses
	answers     *semaphore.Weighted

	mu      sync.Mutex
	logs    map[record.LogID]*logState
	budgets map[string]*budget
	due     map[record.LogID]bool // logs with a new checkpoint or policy

	wake chore.Bell
	crew *chore.Crew
}

// Start starts a Service, which collects garbage until it is stopped.
func Start(config Config) *Service {
	s := &Service{
		Config:  config,
		guesses: guesses{users: map[string]map[[16]byte]*guessing{}},
		answers: semaphore.NewWeighted(nodeAnswers),
		budgets: map[string]*budget{},
		logs:    map[record.LogID]*logState{},
		due:     map[record.LogID]bool{},
		wake:    chore.NewBell(),
		crew:    chore.NewCrew(),
	}
	// With no logs yet, no earlier leader can have given a lease. A failure shows at the first request.
	_ = s.Machine.Read(func(r *state.Reader) error {
		if !s.Private && len(r.Logs()) > 0 {
			s.leasesKnown = time.Now().Add(wire.ReadLease)
		}
		return nil
	})
	s.crew.Go(s.maintain)
	return s
}

// Stop ends the work in the background.
func (s *Service) Stop() { s.crew.Stop() }

func (s *Service) now() time.Time { return s.Clock.Read().Now }

func (s *Service) logState(id record.LogID) *logState {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.logs[id]
	if l == nil {
		l = newLogState(id)
		s.logs[id] = l
	}
	return l
}

// commit also deletes the blocks that a command leaves as garbage.
func (s *Service) commit(ctx context.Context, command state.Command) (state.Outcome, error) {
	outcome, err := s.Committer.Commit(command)
	if err == nil && len(outcome.Garbage) > 0 {
		// The command stands all the same, and the keeper finds what is left over.
		if err := s.Keeper.Discard(ctx, outcome.Garbage); err != nil && ctx.Err() == nil {
			s.Log.Warn("deleting blocks is put off", "error", err)
		}
	}
	return outcome, err
}
