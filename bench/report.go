package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A figure is a measured quantity, and perhaps its target.
type figure struct {
	value    float64
	decimals int
	unit     string
	target   string
	missed   bool
}

func roundTrips(n int64) figure { return figure{value: float64(n), unit: "round trips"} }
func kilobytes(bytes int64) figure {
	return figure{value: float64(bytes) / 1e3, decimals: 1, unit: "kB"}
}
func megabytes(bytes int64) figure {
	return figure{value: float64(bytes) / 1e6, decimals: 1, unit: "MB"}
}
func millis(d time.Duration) figure { return figure{value: d.Seconds() * 1e3, unit: "ms"} }
func seconds(d time.Duration) figure {
	return figure{value: d.Seconds(), decimals: 2, unit: "s"}
}

// ratio compares a time with a peer's in the same run.
func ratio(ours, theirs time.Duration, peer string) figure {
	return figure{value: ours.Seconds() / theirs.Seconds(), decimals: 2, unit: "× " + peer}
}

// atMost sets a target, in the figure's unit.
func (f figure) atMost(limit float64) figure {
	f.target, f.missed = "at most "+f.quantity(limit, -1), f.value > limit
	return f
}

func (f figure) quantity(value float64, decimals int) string {
	unit := f.unit
	if value == 1 && unit == "round trips" {
		unit = "round trip"
	}
	return strings.TrimSpace(strconv.FormatFloat(value, 'f', decimals, 64) + " " + unit)
}

// report prints a row of the group's table.
func (b *bench) report(work string, figures ...figure) {
	var measured, targets []string
	var verdict string
	for _, f := range figures {
		if measured = append(measured, f.quantity(f.value, f.decimals)); f.target != "" {
			targets, verdict = append(targets, f.target), "met"
		}
	}
	if slices.ContainsFunc(figures, func(f figure) bool { return f.missed }) {
		verdict, b.missed = "MISSED", append(b.missed, work)
	}
	b.print(fmt.Sprintf("| %s | %s | %s | %s |\n", work, strings.Join(measured, ", "), strings.Join(targets, ", "), verdict))
}

func (b *bench) print(rows string) {
	fmt.Print(rows)
	b.table.WriteString(rows)
}

// percentile returns the least sample that p percent of them do not exceed.
func percentile[T cmp.Ordered](samples []T, p float64) T {
	rank := int(math.Ceil(p / 100 * float64(len(samples))))
	return slices.Sorted(slices.Values(samples))[max(rank, 1)-1]
}

func median[T cmp.Ordered](samples []T) T { return percentile(samples, 50) }
