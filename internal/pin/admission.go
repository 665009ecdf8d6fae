package pin

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/state"
)

// maxOverdraft is how many bytes an account that is past its quota and its loan may
// still spend on ways out, such as removing the writer who filled it.
const maxOverdraft = 1 << 20

// A budget is the soft state that keeps one account within its share of the node.
// That of the empty name is for callers who have not logged in.
type budget struct {
	answers *semaphore.Weighted
	// amending is held from a change's trial to its end, so that of several
	// changes to one revision only the first reaches Raft.
	amending chore.Turnstile

	mu        sync.Mutex
	underWay  int64 // the growth of commands that have passed their trial and are not yet applied
	overdraft int64
}

// budgetOf takes only the empty name and those of accounts that exist.
func (s *Service) budgetOf(user string) *budget {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.budgets[user] == nil {
		s.budgets[user] = &budget{answers: semaphore.NewWeighted(userAnswers), amending: chore.NewTurnstile()}
	}
	return s.budgets[user]
}

// A charge says whose quota a command counts against, and who has sent it.
type charge struct{ payer, sender string }

func chargeTo(user string) charge { return charge{payer: user, sender: user} }

// admit tries a user's command, and sets room aside for it in the payer's quota. The
// caller calls done once the command is applied or has failed.
func (s *Service) admit(ctx context.Context, command state.Command, c charge) (trial *state.Trial, done func(), err error) {
	b := s.budgetOf(c.payer)
	trial, err = b.reserve(c, func() (*state.Trial, error) { return s.Machine.Try(command, c.payer, s.Clock.Read()) })
	if err != nil {
		return nil, nil, err
	}
	done = func() { b.release(trial) }
	if trial.Format != 0 {
		if err := s.raise(ctx, trial.Format); err != nil {
			done()
			return nil, nil, err
		}
	}
	return trial, done, nil
}

// reserve holds the lock through the trial, so that no command can leave underWay
// that the trial has not seen in the state.
func (b *budget) reserve(c charge, try func() (*state.Trial, error)) (*state.Trial, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	trial, err := try()
	if err != nil {
		return nil, err
	}
	if trial.WithinQuota(b.underWay) {
		b.overdraft = 0
	}
	if err := trial.CheckQuota(b.underWay, c.sender == c.payer); err != nil {
		if !trial.IsWayOut() || b.overdraft+trial.Growth > maxOverdraft {
			return nil, err
		}
		b.overdraft += trial.Growth
	}
	b.underWay += trial.Room()
	return trial, nil
}

func (b *budget) release(trial *state.Trial) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.underWay -= trial.Room()
}

// commitFor is [Service.commit] for a command that a user has shaped.
func (s *Service) commitFor(ctx context.Context, command state.Command, c charge) error {
	trial, done, err := s.admit(ctx, command, c)
	if err != nil {
		return err
	}
	defer done()
	if trial.Idle {
		return nil
	}
	_, err = s.commit(ctx, command)
	return err
}

// servedFormat returns the newest format in which users can make something.
func (s *Service) servedFormat(ctx context.Context) (format record.Format, err error) {
	err = s.Machine.Read(func(r *state.Reader) error {
		format = r.Format()
		return nil
	})
	if err != nil || format == record.Newest {
		return format, err
	}
	return max(format, s.Committer.KnownFormat(ctx)), nil
}

func (s *Service) raise(ctx context.Context, format record.Format) error {
	served, err := s.servedFormat(ctx)
	if err != nil {
		return err
	}
	if served < format {
		return fault.Failed.Errorf("the swarm does not serve format %d yet: have its operator upgrade and start all pinning nodes", format)
	}
	_, err = s.commit(ctx, &state.Raise{Format: format})
	return err
}
