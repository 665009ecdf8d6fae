package zdb_test

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/simnet"
)

// A wallClock is a device's clock, which a test can set.
type wallClock struct{ off atomic.Int64 }

func (c *wallClock) set(off time.Duration) { c.off.Store(int64(off)) }

func (c *wallClock) now() time.Time { return time.Now().Add(time.Duration(c.off.Load())) }

func (c *wallClock) option() zdb.Option {
	return settings.Func(func(s *settings.Client) { s.Now = c.now })
}

// warningLog keeps the messages of a client's warnings.
type warningLog struct {
	slog.Handler
	mu       sync.Mutex
	messages []string
}

func (*warningLog) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (l *warningLog) Handle(_ context.Context, r slog.Record) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.messages = append(l.messages, r.Message)
	return nil
}

func (l *warningLog) option() zdb.Option { return zdb.Logger(slog.New(l)) }

func (l *warningLog) count(words string) int {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(strings.Join(l.messages, "\n"), words)
}

func TestAWrongClockDatesRecordsAndIsWarnedOfOnce(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		var clock wallClock
		var log warningLog
		clock.set(-2 * time.Hour)
		ada := w.enrol("ada", clock.option(), log.option())
		w.put(ada, 1, "one")
		ada.client.Disconnect()
		w.put(ada, 2, "two")
		w.equal("warnings", log.count("clock is 2 hours behind the swarm's; set "), 1)
		for commit, err := range ada.History(w.ctx) {
			w.must(err)
			w.equal("dated by the device", commit.Time.After(clock.now()), false)
		}
	})
}

func TestAClockThatJumpsIsWarnedOfWithoutARoundTrip(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		var clock wallClock
		var log warningLog
		ada := w.enrol("ada", clock.option(), log.option())
		w.put(ada, 1, "one")
		time.Sleep(10 * time.Minute)
		w.has(ada, 1, "one")
		w.equal("warnings before the jump", log.count("clock"), 0)

		clock.set(72 * time.Hour)
		before := ada.Stats().RoundTrips
		w.has(ada, 1, "one")
		w.equal("round trips", ada.Stats().RoundTrips-before, int64(1))
		time.Sleep(time.Second)
		w.equal("warnings", log.count("clock is 3 days ahead of"), 1)
	})
}
