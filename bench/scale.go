package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
)

// A chore is a command that goes through all rows.
type chore struct {
	name string
	args []string
}

func chores(file string) []chore {
	load := []string{"import", "cities", file, "--id", citiesLoad.ID}
	for _, index := range citiesLoad.Indexes {
		load = append(load, "--index", index.Fields)
	}
	return []chore{
		{"`import`", load},
		{"`export`", []string{"export", "cities"}},
		{"`check`", []string{"check"}},
		{"`index add`", []string{"index", "add", "cities", "asciiname"}},
	}
}

func measureScale(ctx context.Context, b *bench) error {
	small, smallRows, err := b.choreUsage(ctx, 1, 3)
	if err != nil {
		return err
	}
	large, largeRows, err := b.choreUsage(ctx, 10, 1)
	if err != nil || largeRows != 10*smallRows {
		return errors.Join(err, fmt.Errorf("the exports have %d and %d rows", smallRows, largeRows))
	}
	for i, c := range chores("") {
		b.report(c.name, ratio(large[i].took, small[i].took, "the time").atMost(12),
			seconds(small[i].took).of("the cities"), seconds(large[i].took).of("ten times"),
			figure{value: float64(large[i].peak) / (1 << 20), unit: "MiB"}.atMost(512),
			figure{value: large[i].processor.Seconds() / large[i].took.Seconds(), decimals: 1, unit: "cores busy"})
	}
	return nil
}

// choreUsage runs the chores on an embedded database. It returns the median run
// of each, less the time that any command takes to start and derive its key.
func (b *bench) choreUsage(ctx context.Context, times, runs int) (medians []usage, exported lineCount, err error) {
	file, err := b.citiesFile(times)
	if err != nil {
		return nil, 0, err
	}
	all := make([][]usage, len(chores(file)))
	var starts []time.Duration
	for range runs {
		dir, err := b.newFolder()
		if err != nil {
			return nil, 0, err
		}
		if _, err := b.zdb(ctx, dir, nil, "init"); err != nil {
			return nil, 0, err
		}
		for i, c := range chores(file) {
			var lines lineCount
			idle, idleErr := b.zdb(ctx, dir, nil, "whoami")
			u, err := b.zdb(ctx, dir, &lines, c.args...)
			if err := errors.Join(idleErr, err); err != nil {
				return nil, 0, err
			}
			all[i], starts, exported = append(all[i], u), append(starts, idle.took), max(exported, lines)
		}
		if err := os.RemoveAll(dir); err != nil {
			return nil, 0, err
		}
	}
	for _, runs := range all {
		slices.SortFunc(runs, func(a, b usage) int { return cmp.Compare(a.took, b.took) })
		u, start := runs[len(runs)/2], slices.Min(starts)
		u.took, u.processor = u.took-start, u.processor-start
		medians = append(medians, u)
	}
	return medians, exported, nil
}
