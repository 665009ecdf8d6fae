package txn

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

// Dates in these tests are in minutes from an arbitrary start.
const (
	present = 100
	future  = 1e6
	longAgo = -1e6
)

func minute(n float64) time.Time {
	return time.Unix(1e9, 0).Add(time.Duration(n * float64(time.Minute)))
}

func timelineOf(minutes []float64) (line timeline) {
	for i, n := range minutes {
		line = append(line, dated{Version(i + 1), minute(n)})
	}
	return line
}

func TestChoosingAVersionByDate(t *testing.T) {
	for _, c := range []struct {
		name  string
		dates []float64 // of the versions from 1
		at    float64
		want  string // a version, or words of the error
	}{
		{"in order", []float64{10, 20, 30}, 25, "2"},
		{"at a commit's own date", []float64{10, 20, 20, 30}, 20, "3"},
		{"before all", []float64{10, 20}, 9.9, "the oldest is from"},
		{"after all", []float64{10, 20}, future, "2"},
		{"clocks seconds apart", []float64{10, 20.2, 20.3, 19.8, 19.9, 30}, 20, "5"},
		{"a writer seconds ahead of the present", []float64{10, present + 0.5}, 50, "1"},

		{"future at the start", []float64{future, 20, 30}, 25, "2"},
		{"future in the middle, asked after", []float64{10, future, 30, 40}, 35, "3"},
		{"future in the middle, asked before", []float64{10, 20, future, 40}, 15, "1"},
		{"a run of future", []float64{10, future, future, future, 50, 60}, 55, "5"},
		{"future at the end, asked before", []float64{10, 20, future}, 15, "1"},
		{"future at the end, asked now", []float64{10, future, future}, present, "3"},
		{"future at the end, asked in between", []float64{10, future, future}, 50, "at versions 2 to 3;"},
		{"future across the time", []float64{10, future, 30}, 20, "at version 2;"},
		{"future just after the time", []float64{10, future, 30}, 10, "1"},
		{"future at the start, asked before the rest", []float64{future, 20}, 10, "at version 1;"},
		{"only future", []float64{future, future}, 50, "at versions 1 to 2;"},
		{"the asker's clock is behind", []float64{200, 210, 220}, 215, "at version 3;"},

		{"once ahead, and outvoted", []float64{10, 90, 30, 40, 50}, 45, "4"},
		{"once ahead, and tied", []float64{10, 90, 30, 40}, 35, "at versions 2 to 3;"},
		{"once ahead, across the time", []float64{10, 90, 30, 40}, 20, "at version 2;"},
		{"a run once ahead", []float64{10, 90, 91, 40, 50, 60, 70}, 65, "at versions 2 to 3;"},
		{"a run once ahead, asked after it", []float64{10, 80, 81, 40, 90, 99}, 95, "5"},

		{"past at the start", []float64{longAgo, 20, 30}, 25, "2"},
		{"past in the middle, asked after", []float64{10, longAgo, 30, 40}, 35, "3"},
		{"past in the middle, and outvoted", []float64{10, 20, 30, longAgo, 50}, 15, "1"},
		{"past in the middle, and tied", []float64{10, 20, longAgo, 40}, 15, "at versions 2 to 3;"},
		{"past across the time", []float64{10, 20, longAgo, 40}, 30, "at version 3;"},
		{"past behind a record near the time", []float64{10, 20.5, longAgo, 90}, 20, "2"},
		{"a run of past, asked before", []float64{10, 20, 30, 40, longAgo, longAgo}, 15, "at versions 5 to 6;"},
		{"a run of past, asked after", []float64{10, longAgo, longAgo, 40, 50}, 45, "4"},
		{"past at the end, asked now", []float64{10, 20, longAgo}, present, "3"},
		{"past at the end, asked in between", []float64{10, 20, longAgo}, 50, "at version 3;"},
	} {
		version, err := timelineOf(c.dates).versionAt(minute(c.at), minute(present))
		if err == nil && fmt.Sprint(version) == c.want {
			continue
		}
		if err == nil || len(c.want) == 1 || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got version %d, %v; want %s", c.name, version, err, c.want)
		}
	}
}

func TestARunOfFutureDatesNeverGivesAWrongVersion(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		dates := []float64{10, 20, 30, 40, 50, 60, 70, 80, 90}
		first := random.IntN(len(dates))
		last := first + random.IntN(len(dates)-first)
		for i := first; i <= last; i++ {
			dates[i] += future
		}
		want := 1 + random.IntN(len(dates))
		version, err := timelineOf(dates).versionAt(minute(float64(10*want+5)), minute(present))
		touchesRun := want >= first && want <= last+1
		if (err != nil) != touchesRun || (err == nil && version != Version(want)) {
			t.Fatalf("%v: got version %d, %v; want %d", dates, version, err, want)
		}
	}
}
