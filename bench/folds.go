package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/bench/relay"
	"github.com/zdb/zdb/internal/settings"
)

// A fold is one that a client has logged.
type fold struct {
	end  time.Time
	took time.Duration
}

// foldLog is a log handler that keeps folds.
type foldLog chan fold

func (foldLog) Enabled(context.Context, slog.Level) bool { return true }
func (l foldLog) WithAttrs([]slog.Attr) slog.Handler     { return l }
func (l foldLog) WithGroup(string) slog.Handler          { return l }

func (l foldLog) Handle(_ context.Context, r slog.Record) error {
	for attr := range r.Attrs {
		if r.Message == "folded the tail" && attr.Key == "took" {
			select {
			case l <- fold{r.Time, attr.Value.Duration()}:
			default:
			}
		}
	}
	return nil
}

// until repeats work until a fold has ended.
func (l foldLog) until(work func() error) (fold, error) {
	for {
		select {
		case f := <-l:
			return f, nil
		default:
			if err := work(); err != nil {
				return fold{}, err
			}
		}
	}
}

// A folder is a client that inserts random cities, one to a commit.
type folder struct {
	*client
	*gazetteer
	server  *server
	times   int // the cities load
	folds   foldLog
	commits int
}

// timedFolds is how many heavy folds run on the slow link. All would take ten minutes.
const timedFolds = 2

func measureFolds(ctx context.Context, b *bench) error {
	g, err := b.gazetteer(ctx)
	if err != nil {
		return err
	}
	for _, size := range []struct {
		name    string
		times   int
		seconds float64
	}{{"cities", 1, 7}, {"ten times the cities", 10, 13}} {
		err := b.withServer(ctx, size.times, func(s *server) error {
			f := &folder{gazetteer: g, server: s, times: size.times}
			return f.measure(ctx, b, size.name, size.seconds)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// measure finds what the heaviest fold moves while the link costs nothing. Folds
// are heavy for as long as their cursor is in an index, so it then times on the
// slow link those that follow a heavy one.
func (f *folder) measure(ctx context.Context, b *bench, name string, limit float64) error {
	// The recent tree grows with the root of the load, and so does a turn of the cursor.
	turn := int(20 * math.Sqrt(float64(f.times)))
	if err := f.fillRecentTree(ctx, turn); err != nil {
		return err
	}
	var heaviest int64
	for range turn {
		moved, err := f.freeFold(ctx)
		if heaviest = max(heaviest, moved); err != nil {
			return err
		}
	}
	perTail := f.commits / turn
	var longest time.Duration
	var longestMoved int64
	var quiet, beside []time.Duration
	for range timedFolds {
		for range turn {
			if moved, err := f.freeFold(ctx); err != nil {
				return err
			} else if moved > heaviest*85/100 {
				break
			}
		}
		slow, err := f.slowFold(ctx, perTail)
		if err != nil {
			return err
		}
		quiet, beside = append(quiet, slow.quiet...), append(beside, slow.beside...)
		if slow.took > longest {
			longest, longestMoved = slow.took, slow.moved
		}
	}
	if len(beside) == 0 {
		return errors.New("no get ran beside a fold")
	}
	b.report("Longest fold, "+name, seconds(longest).atMost(limit), megabytes(longestMoved),
		megabytes(heaviest).of(fmt.Sprintf("the heaviest of %d in a row", turn)))
	b.report("A get while a fold runs, "+name, ratio(median(beside), median(quiet), "a quiet get").atMost(2),
		millis(median(beside)), millis(percentile(beside, 95)).of("the 95th percentile"))
	return nil
}

// reopen keeps the cache, and forgets what the client has measured of its link.
func (f *folder) reopen(ctx context.Context, link relay.Link) (err error) {
	if err := f.Close(); err != nil {
		return err
	}
	f.server.Set(link)
	f.folds = make(foldLog, 1)
	f.client, err = f.server.openClient(ctx, f.dir, zdb.Logger(slog.New(f.folds)))
	return err
}

func (f *folder) fillRecentTree(ctx context.Context, batches int) (err error) {
	if f.client, err = f.server.newClient(ctx); err != nil {
		return err
	}
	docs := make([]zdb.Document, 500)
	for range batches {
		for i := range docs {
			docs[i] = f.another()
		}
		if _, err := f.cities().PutMany(ctx, docs); err != nil {
			return err
		}
	}
	return f.reopen(ctx, relay.Link{})
}

func (f *folder) insert(ctx context.Context, into *client) error {
	f.commits++
	_, err := into.cities().Put(ctx, f.another())
	return err
}

// freeFold inserts until a fold has ended, and returns the bytes that both moved.
func (f *folder) freeFold(ctx context.Context) (int64, error) {
	before := f.server.Bytes()
	_, err := f.folds.until(func() error { return f.insert(ctx, f.client) })
	return f.server.Bytes() - before, err
}

type slowFold struct {
	fold
	moved         int64 // the gets beside it included
	quiet, beside []time.Duration
}

func (f *folder) slowFold(ctx context.Context, perTail int) (s slowFold, err error) {
	getting := f.getting(ctx, f.times)
	if err := repeat(steady, func() error { return getting(f.cities()) }); err != nil {
		return s, err
	}
	if err := f.reopen(ctx, papersLink); err != nil {
		return s, err
	}
	// A client past the relay fills the tail quickly, and leaves it unfolded.
	filler, err := f.server.newClient(ctx, f.server.direct(), settings.Func(func(c *settings.Client) { c.TailLimit = 1 << 20 }))
	if err != nil {
		return s, err
	}
	if err := errors.Join(repeat(perTail, func() error { return f.insert(ctx, filler) }), filler.Close()); err != nil {
		return s, err
	}
	var starts []time.Time
	var times []time.Duration
	get := func() error {
		starts = append(starts, time.Now())
		took, err := timed(func() error { return getting(f.cities()) })
		times = append(times, took)
		return err
	}
	if err := repeat(20, get); err != nil {
		return s, err
	}
	s.quiet = slices.Clone(times)
	before := f.server.Bytes()
	s.fold, err = f.folds.until(func() error { return errors.Join(f.insert(ctx, f.client), repeat(3, get)) })
	if err != nil {
		return s, err
	}
	s.moved = f.server.Bytes() - before
	for i, start := range starts {
		if start.After(s.end.Add(-s.took)) && start.Before(s.end) {
			s.beside = append(s.beside, times[i])
		}
	}
	return s, f.reopen(ctx, relay.Link{})
}
