package zdb_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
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

func expiring(after time.Duration) zdb.ShareOptions {
	return zdb.ShareOptions{Collection: "rows", Expires: time.Now().Add(after)}
}

// withReaders returns an owner of one row who can set her clock, and enrols three other users.
func (w *world) withReaders(options ...zdb.Option) (device, *wallClock) {
	clock := new(wallClock)
	ada := w.enrol("ada", append(options, clock.option())...)
	w.put(ada, 1, "one")
	for _, user := range []string{"bob", "cyd", "dee"} {
		w.enrol(user)
	}
	return ada, clock
}

func TestAClockThatIsAheadEndsNoGrant(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada, clock := w.withReaders()
		bob := w.read("bob", w.share(ada, "bob", expiring(time.Hour)))
		before := w.version(ada)

		clock.set(2 * time.Hour)
		for _, err := range []error{
			errorOf(rows(ada).Put(w.ctx, row{ID: 1, Text: "refused"})),
			loadRows(w.ctx, ada, 10, 20),
			ada.Revert(w.ctx, before-1),
			errorOf(ada.AddShare(w.ctx, "bob", zdb.ShareOptions{Collection: "rows"})),
		} {
			w.fails(err, fault.Failed, "clock is 2 hours ahead")
		}
		w.equal("the version", w.version(ada), before)
		w.fails(ada.Retain(w.ctx, 0), fault.Failed, "clock") // It folds, and would try again for ever after a conflict.
		w.has(bob, 1, "one")

		clock.set(0)
		w.put(ada, 1, "two")
		w.has(bob, 1, "two")
		w.check(ada)
	})
}

func TestAGrantThatHasExpiredHidesNoOtherFromTheClockCheck(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada, clock := w.withReaders()
		w.share(ada, "bob", expiring(time.Minute))
		cyd := w.read("cyd", w.share(ada, "cyd", expiring(time.Hour)))
		time.Sleep(2 * time.Minute)
		clock.set(2 * time.Hour)
		w.fails(errorOf(rows(ada).Put(w.ctx, row{ID: 2})), fault.Failed, "clock")
		w.fails(errorOf(ada.AddShare(w.ctx, "cyd", zdb.ShareOptions{Collection: "rows"})), fault.Failed, "clock")
		w.has(cyd, 1, "one")
	})
}

func TestAGrantEndsIfTheClocksAreCloseOrBothPastIt(t *testing.T) {
	for _, c := range []struct{ off, wait time.Duration }{{50 * time.Second, 20 * time.Second}, {2 * time.Hour, 2 * time.Minute}} {
		simulate(t, simnet.Config{}, func(w *world) {
			ada, clock := w.withReaders()
			w.share(ada, "bob", expiring(time.Minute))
			clock.set(c.off)
			time.Sleep(c.wait)
			w.put(ada, 1, "two")
			shares, err := ada.Shares(w.ctx)
			w.must(err)
			w.equal("shares", len(shares), 0)
		})
	}
}

func TestAnOwnerWhoseClockIsAheadRevokesOnlyWhatSheNames(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada, clock := w.withReaders()
		frozen := expiring(time.Hour)
		frozen.Snapshot = true
		revoked := w.share(ada, "bob", expiring(time.Hour))
		bob := w.read("bob", revoked)
		cyd := w.read("cyd", w.share(ada, "cyd", expiring(time.Hour)))
		dee := w.read("dee", w.share(ada, "dee", frozen))

		clock.set(2 * time.Hour)
		w.must(ada.RevokeShare(w.ctx, revoked))
		w.shutOut(bob)
		w.has(cyd, 1, "one")
		w.has(dee, 1, "one")
		w.fails(errorOf(rows(ada).Put(w.ctx, row{ID: 2})), fault.Failed, "clock")

		clock.set(0)
		w.put(ada, 1, "two")
		w.has(cyd, 1, "two")
		w.check(ada)
	})
}

func TestAFoldAfterTheClockJumpsNeitherEndsAGrantNorSpins(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		var log warningLog
		ada, clock := w.withReaders(smallBlocks, log.option())
		bob := w.read("bob", w.share(ada, "bob", expiring(time.Hour)))
		// Small commits take no lease, so the first one that is asked for is the fold's.
		w.node.Watch(func(r simnet.Request) {
			if r.Name == "lease" {
				clock.set(2 * time.Hour)
			}
		})
		var err error
		for id := 2; err == nil && id < 100; id++ {
			_, err = rows(ada).Put(w.ctx, rowOf(id))
			time.Sleep(time.Second)
		}
		w.fails(err, fault.Failed, "clock")
		time.Sleep(time.Minute)
		w.equal("folds that failed", log.count("a fold failed"), 1)
		w.has(bob, 1, "one")
	})
}

func TestAnExpiryNeedsAClockThatIsNearlyRight(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada, clock := w.withReaders()
		for _, off := range []time.Duration{-6 * time.Minute, 6 * time.Minute, 48 * time.Hour} {
			clock.set(off)
			w.fails(errorOf(ada.AddShare(w.ctx, "bob", expiring(time.Hour))), fault.Failed, "clock")
		}
		w.share(ada, "bob", zdb.ShareOptions{})
		clock.set(4 * time.Minute)
		w.share(ada, "cyd", expiring(time.Hour))
	})
}

func TestVersionAtAfterCommitsUnderAWrongClock(t *testing.T) {
	const (
		commits = 600 // more than one window holds
		year    = 365 * 24 * time.Hour
	)
	for _, c := range []struct {
		name           string
		off            time.Duration
		from, to       int   // the commits that are misdated
		answered, open []int // commits after which the question is asked
	}{
		{"none", 0, 0, 0, []int{0, 127, 300, 599}, nil},
		{"a long run ahead", year, 100, 450, []int{50, 460, 598}, []int{200}},
		{"one behind", -year, 298, 299, []int{0, 290, 310}, []int{297}},
		{"a long run behind, at the end", -year, 250, commits, nil, []int{100, 400}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				w := &world{workbench: workbench{T: t, ctx: t.Context()}}
				cheap := settings.Func(func(s *settings.Client) { s.PassphraseCost = 4 })
				var clock wallClock
				ada, err := zdb.Open(w.ctx, w.TempDir(), zdb.Passphrase("simnet"), cheap, clock.option())
				w.must(err)
				defer func() { w.must(ada.Close()) }()
				var times []time.Time
				for n := range commits {
					var off time.Duration
					if n >= c.from && n < c.to {
						off = c.off
					}
					clock.set(off) // once, since the embedded node's sweep is due at this same instant
					w.put(ada, 1, fmt.Sprint(n))
					times = append(times, time.Now().Add(90*time.Second))
					time.Sleep(3 * time.Minute)
				}
				clock.set(0)
				for _, n := range c.answered {
					version, err := ada.VersionAt(w.ctx, times[n])
					w.must(err)
					w.has(ada.At(version), 1, fmt.Sprint(n))
				}
				for _, n := range c.open {
					w.fails(errorOf(ada.VersionAt(w.ctx, times[n])), fault.Failed, "choose a version from `zdb log`")
				}
				version, err := ada.VersionAt(w.ctx, time.Now())
				w.must(err)
				w.has(ada.At(version), 1, fmt.Sprint(commits-1))
			})
		})
	}
}
