package txn

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/skew"
	"github.com/zdb/zdb/internal/wire"
)

// dateWindow is how many records on either side of an answer are checked for their order.
const dateWindow = 128

// VersionAt returns the version that was the latest at a time, by the clocks
// of those who wrote. It fails if their dates conflict so that they leave it open.
func (db *DB) VersionAt(ctx context.Context, at time.Time) (Version, error) {
	kept, s, err := db.kept(ctx)
	if err != nil {
		return 0, err
	}
	clocks, err := db.readClocks(ctx)
	if err != nil {
		return 0, err
	}
	// With the later of the two, neither a device that is behind nor a node that
	// lies can make sound records seem to lie in the future.
	now := clocks.Device
	if clocks.Swarm.After(now) {
		now = clocks.Swarm
	}
	reader := dateReader{db: db, head: s, dates: map[Version]time.Time{}}
	oldest := min(max(kept.Floor, 1), s.version)
	if err := reader.sample(ctx, oldest, at); err != nil {
		return 0, err
	}
	if !reader.timeline().plausible(now) {
		if err := reader.read(ctx, oldest, s.version); err != nil {
			return 0, err
		}
	}
	return reader.timeline().versionAt(at, now)
}

// A dateReader gathers the dates of verified records.
type dateReader struct {
	db    *DB
	head  *snapshot
	dates map[Version]time.Time
}

// sample bisects the log for a time. It reads the records around the place
// that it finds, and the two ends.
func (r *dateReader) sample(ctx context.Context, oldest Version, at time.Time) error {
	head := r.head.version
	low, high := oldest, head
	for high-low > dateWindow {
		middle := low + (high-low)/2
		if err := r.read(ctx, middle, middle); err != nil {
			return err
		}
		if r.dates[middle].After(at) {
			high = middle
		} else {
			low = middle
		}
	}
	first := low - min(dateWindow, low-oldest)
	last := min(high+dateWindow, head)
	if err := r.read(ctx, first, last); err != nil {
		return err
	}
	if err := r.read(ctx, oldest, oldest); err != nil {
		return err
	}
	return r.read(ctx, head, head)
}

// read makes sure of the dates from one version to another. It keeps no record.
func (r *dateReader) read(ctx context.Context, first, last Version) error {
	const page = 4096
	for next := first; next <= last; next++ {
		if _, known := r.dates[next]; known {
			continue
		}
		records, err := r.db.past(ctx, r.head, &wire.Past{At: next - 1, Limit: uint32(min(last-next+1, page))})
		if err != nil {
			return err
		}
		for _, record := range records {
			r.dates[record.Version] = record.Time
		}
	}
	return nil
}

func (r *dateReader) timeline() timeline {
	var line timeline
	for _, version := range slices.Sorted(maps.Keys(r.dates)) {
		line = append(line, dated{version, r.dates[version]})
	}
	return line
}

// dated is a version, and its date by its writer's clock.
type dated struct {
	version Version
	date    time.Time
}

// A timeline lists versions in ascending order. A cut of it is the number of
// those that were committed by some time.
type timeline []dated

// wellAfter reports whether a is later than b by more than sound clocks differ.
func wellAfter(a, b time.Time) bool { return a.Sub(b) > skew.Tolerance }

// plausible reports whether the dates are in order, and none lies in the future.
func (line timeline) plausible(now time.Time) bool {
	latest := line[0].date
	for _, d := range line {
		if wellAfter(latest, d.date) || wellAfter(d.date, now) {
			return false
		}
		if d.date.After(latest) {
			latest = d.date
		}
	}
	return true
}

// versionAt chooses the version that was the latest at a time.
func (line timeline) versionAt(at, now time.Time) (Version, error) {
	// A record that is dated in the future says nothing of when it was written.
	credible := slices.DeleteFunc(slices.Clone(line), func(d dated) bool { return d.date.After(at) && wellAfter(d.date, now) })

	cut, rival := credible.bestCuts(at)
	against := credible.contradicting(cut, at)
	onlyClose := !slices.ContainsFunc(against, func(d dated) bool { return d.date.Sub(at).Abs() > skew.Tolerance })
	outvoted := len(against) == 1 && rival == cut
	if !onlyClose && !outvoted {
		if rival != cut {
			against = append(against, credible.contradicting(rival, at)...)
		}
		return 0, errMisdated(at, against)
	}

	// The answer lies from the last sound record before the cut up to the first
	// after it. If either is missing, the start of the log or the present stands in.
	before, hasBefore := credible[:cut].lastInOrder(at)
	after, hasAfter := credible[cut:].firstInOrder(at)
	if !hasAfter {
		after = dated{line[len(line)-1].version + 1, now}
	}
	misdated := slices.DeleteFunc(slices.Clone(line), func(d dated) bool { return d.version <= before.version || d.version >= after.version })
	sinceBefore := at.Sub(before.date).Abs()
	untilAfter := after.date.Sub(at).Abs()
	switch {
	case len(misdated) == 0 && !hasBefore:
		return 0, fault.NotFound.Errorf("no version from %s is kept; the oldest is from %s",
			at.Format(time.RFC3339), line[0].date.In(at.Location()).Format(time.RFC3339))
	case len(misdated) == 0:
		return before.version, nil
	// Misdated records were written at some time between those two, so only a time at either end has an answer.
	case untilAfter <= min(sinceBefore, skew.Tolerance):
		return misdated[len(misdated)-1].version, nil
	case hasBefore && sinceBefore <= skew.Tolerance:
		return before.version, nil
	}
	return 0, errMisdated(at, misdated)
}

// bestCuts returns the last and the first of the cuts that the fewest records contradict.
func (line timeline) bestCuts(at time.Time) (last, first int) {
	// The counts are relative to that of the cut before all records.
	count, fewest := 0, 0
	for i, d := range line {
		if d.date.After(at) {
			count++
		} else {
			count--
		}
		if count < fewest {
			fewest = count
			first = i + 1
		}
		if count == fewest {
			last = i + 1
		}
	}
	return last, first
}

// contradicting returns the records whose dates put them on the other side of a cut.
func (line timeline) contradicting(cut int, at time.Time) timeline {
	var against timeline
	for i, d := range line {
		if beforeCut := i < cut; beforeCut == d.date.After(at) {
			against = append(against, d)
		}
	}
	return against
}

// lastInOrder returns the last record that is not dated well before an earlier
// one. It leaves out those that are dated well after at, which the cut has overruled.
func (line timeline) lastInOrder(at time.Time) (last dated, found bool) {
	var latest time.Time
	for _, d := range line {
		if wellAfter(d.date, at) || (found && wellAfter(latest, d.date)) {
			continue
		}
		if !found || d.date.After(latest) {
			latest = d.date
		}
		last, found = d, true
	}
	return last, found
}

// firstInOrder is the mirror image of lastInOrder.
func (line timeline) firstInOrder(at time.Time) (first dated, found bool) {
	var earliest time.Time
	for _, d := range slices.Backward(line) {
		if wellAfter(at, d.date) || (found && wellAfter(d.date, earliest)) {
			continue
		}
		if !found || d.date.Before(earliest) {
			earliest = d.date
		}
		first, found = d, true
	}
	return first, found
}

func errMisdated(at time.Time, misdated timeline) error {
	return fault.Failed.Errorf("cannot tell which version was the latest at %s: a writer's clock was wrong, and the dates are out of order at %s; choose a version from `zdb log`",
		at.Format(time.RFC3339), misdated.names())
}

// names lists the first few runs of versions, as in "versions 4, 7 to 9".
func (line timeline) names() string {
	const mostRuns = 5
	var versions []Version
	for _, d := range line {
		versions = append(versions, d.version)
	}
	slices.Sort(versions)
	versions = slices.Compact(versions)
	if len(versions) == 1 {
		return fmt.Sprint("version ", versions[0])
	}
	var runs []string
	for len(versions) > 0 && len(runs) < mostRuns {
		length := 1
		for length < len(versions) && versions[length] == versions[length-1]+1 {
			length++
		}
		run := fmt.Sprint(versions[0])
		if length > 1 {
			run += fmt.Sprint(" to ", versions[length-1])
		}
		runs = append(runs, run)
		versions = versions[length:]
	}
	text := "versions " + strings.Join(runs, ", ")
	if len(versions) > 0 {
		text += fmt.Sprintf(" and %d more", len(versions))
	}
	return text
}
