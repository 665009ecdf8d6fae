package pin

import (
	"context"
	"maps"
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

// maxDevices is how many of an account's devices can be guessing with a count of their own.
const maxDevices = 64

// guesses slows down logins from those who are guessing. Right ones wait too, or a
// guesser would read a quick answer as success.
type guesses struct {
	mu    sync.Mutex
	users map[string]map[[16]byte]*guessing // only accounts that exist, and then by device
}

// A guesser is one device that has shown its pass, or else everybody without one.
type guesser struct {
	user   string
	device [16]byte
}

type guessing struct {
	wrong int
	next  time.Time // when the next attempt may be answered
}

// admit waits for the guesser's next turn, or refuses if that is far off.
func (g *guesses) admit(ctx context.Context, who guesser, right bool) error {
	turn, ok := g.reserve(who, right)
	if !ok {
		return fault.Failed.Errorf("too many wrong guesses at the account %q: try again in a few seconds, or on a device that has logged in before", who.user)
	}
	if time.Now().Before(turn) {
		sleep(ctx, nil, turn)
	}
	return ctx.Err()
}

func (g *guesses) reserve(who guesser, right bool) (turn time.Time, ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	turn = time.Now()
	devices := g.users[who.user]
	maps.DeleteFunc(devices, func(_ [16]byte, u *guessing) bool { return turn.Sub(u.next) > guessMemory })
	if devices[who.device] == nil && len(devices) >= maxDevices {
		who.device = [16]byte{}
	}
	u := devices[who.device]
	if u == nil {
		u = &guessing{}
	}
	if u.next.Sub(turn) > wire.MaxWait {
		return turn, false
	}
	if u.next.After(turn) {
		turn = u.next
	}
	if right {
		return turn, true
	}
	u.wrong++
	u.next = turn
	if u.wrong >= freeGuesses {
		u.next = turn.Add(min(firstPause<<min(u.wrong-freeGuesses, 8), longestPause))
	}
	if devices == nil {
		devices = map[[16]byte]*guessing{}
		g.users[who.user] = devices
	}
	devices[who.device] = u
	return turn, true
}
