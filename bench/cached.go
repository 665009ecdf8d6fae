package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/zdb/zdb"
)

// cachedBatch is how many reads are timed at once, so that the collector's share counts.
const cachedBatch = 1000

// cachedTimes has a sample of each kind for every batch.
type cachedTimes struct {
	gets, ranges []time.Duration
	rows         int64
}

func measureCached(ctx context.Context, b *bench) error {
	g, err := b.gazetteer(ctx)
	if err != nil {
		return err
	}
	asked := make([]city, min(b.samples, 100)*cachedBatch)
	for i := range asked {
		asked[i] = g.pick()
	}
	ours, err := b.cachedReads(ctx, asked)
	if err != nil {
		return err
	}
	peer, err := b.sqliteReads(ctx, asked)
	if err != nil {
		return err
	}
	shared, sharedErr := peer("pragma locking_mode = normal")
	alone, aloneErr := peer("pragma locking_mode = exclusive")
	if err := errors.Join(sharedErr, aloneErr); err != nil || ours.rows != shared.rows {
		return errors.Join(err, fmt.Errorf("zdb found %d rows and SQLite %d", ours.rows, shared.rows))
	}
	micros := func(batches []time.Duration) figure {
		return figure{value: median(batches).Seconds() * 1e6 / cachedBatch, decimals: 1, unit: "µs"}
	}
	row := func(work string, ours, shared, alone []time.Duration) {
		b.report(work, ratio(median(ours), median(shared), "SQLite").atMost(2), micros(ours), micros(shared).of("SQLite"),
			ratio(median(ours), median(alone), "SQLite with an exclusive lock"))
	}
	row("Cached get", ours.gets, shared.gets, alone.gets)
	row("Cached range of 10", ours.ranges, shared.ranges, alone.ranges)
	return nil
}

func (b *bench) cachedReads(ctx context.Context, asked []city) (t cachedTimes, err error) {
	db, err := b.embeddedCities(ctx)
	if err != nil {
		return t, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	cities := zdb.Collection[zdb.Document](db, "cities")
	for range 2 { // the first pass fills the cache
		t = cachedTimes{}
		for rest := asked; len(rest) > 0; rest = rest[cachedBatch:] {
			start := time.Now()
			for _, c := range rest[:cachedBatch] {
				if _, err := cities.Get(ctx, c.ID); err != nil {
					return t, err
				}
				t.rows++
			}
			between := time.Now()
			for _, c := range rest[:cachedBatch] {
				n, err := found(ctx, cities, tenByName(c))
				if t.rows += n; err != nil {
					return t, err
				}
			}
			t.gets, t.ranges = append(t.gets, between.Sub(start)), append(t.ranges, time.Since(between))
		}
	}
	return t, nil
}

// sqliteReads loads the cities into SQLite, and builds sqlite/reads.c to time it.
func (b *bench) sqliteReads(ctx context.Context, asked []city) (func(pragma string) (cachedTimes, error), error) {
	program, database := filepath.Join(b.scratch, "sqlite-reads"), filepath.Join(b.scratch, "cached.db")
	if err := complete(exec.CommandContext(ctx, "cc", "-O2", "-o", program, "sqlite/reads.c", "-lsqlite3")); err != nil {
		return nil, fmt.Errorf("the peer needs a C compiler and libsqlite3-dev: %w", err)
	}
	rows, err := b.headlessCities()
	if err != nil {
		return nil, err
	}
	if _, _, err := runSQL(ctx, "sqlite3", database, fmt.Sprintf(citiesSQL, rows)); err != nil {
		return nil, err
	}
	var lines strings.Builder
	for _, c := range asked {
		fmt.Fprintln(&lines, c.ID, c.Name)
	}
	return func(pragma string) (t cachedTimes, err error) {
		var complaints strings.Builder
		command := exec.CommandContext(ctx, program, database, pragma, strconv.Itoa(cachedBatch))
		command.Stdin, command.Stderr = strings.NewReader(lines.String()), &complaints
		output, err := command.Output()
		if err != nil {
			return t, fmt.Errorf("SQLite: %w: %s", err, &complaints)
		}
		for line := range strings.Lines(string(output)) {
			var gets, ranges time.Duration
			var rows int64
			if _, err := fmt.Sscan(line, &gets, &ranges, &rows); err != nil {
				return t, err
			}
			t.gets, t.ranges, t.rows = append(t.gets, gets), append(t.ranges, ranges), t.rows+rows
		}
		return t, nil
	}, nil
}
