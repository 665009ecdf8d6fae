package pin

import (
	"context"
	"sync"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

const (
	freeGuesses  = 5
	firstPause   = 250 * time.Millisecond
	longestPause = 2 * time.Second
	// guessMemory is how long after the last wrong guess the count is forgotten.
	guessMemory = 10 * time.Minute
)

// guesses slows down logins to accounts at which someone is guessing. Right
// ones wait too, or a guesser would read a quick answer as success.
type guesses struct {
	mu    sync.Mutex
	users map[string]*guessing // only accounts that exist
}

type guessing struct {
	wrong int
	next  time.Time // when the next attempt may be answered
}

// admit waits for the account's next turn, or refuses if that is far off.
func (g *guesses) admit(ctx context.Context, user string, right bool) error {
	turn, ok := g.reserve(user, right)
	if !ok {
		return fault.Failed.Errorf("too many wrong guesses at the account %q: try again in a few seconds", user)
	}
	if time.Now().Before(turn) {
		sleep(ctx, nil, turn)
	}
	return ctx.Err()
}

func (g *guesses) reserve(user string, right bool) (turn time.Time, ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	turn = time.Now()
	u := g.users[user]
	if u == nil || turn.Sub(u.next) > guessMemory {
		u = &guessing{}
		delete(g.users, user)
	}
	if u.next.Sub(turn) > wire.MaxWait {
		return turn, false
	} else if u.next.After(turn) {
		turn = u.next
	}
	if right {
		return turn, true
	}
	if u.wrong, u.next = u.wrong+1, turn; u.wrong >= freeGuesses {
		u.next = turn.Add(min(firstPause<<min(u.wrong-freeGuesses, 8), longestPause))
	}
	if g.users == nil {
		g.users = map[string]*guessing{}
	}
	g.users[user] = u
	return turn, true
}
