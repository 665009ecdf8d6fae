package skew_test

import (
	"testing"
	"time"

	"github.com/zdb/zdb/internal/skew"
)

func TestAReadingSaysHowFarAndWhichWay(t *testing.T) {
	swarm := time.Unix(1e9, 0)
	for off, want := range map[time.Duration]string{
		90 * time.Second:          "90 seconds ahead of",
		-30 * time.Minute:         "30 minutes behind",
		2*time.Hour - time.Second: "2 hours ahead of",
		-365 * 24 * time.Hour:     "365 days behind",
		3650 * 24 * time.Hour:     "10 years ahead of",
	} {
		got := skew.Reading{Device: swarm.Add(off), Swarm: swarm}.String()
		if got != "this device's clock is "+want+" the swarm's" {
			t.Errorf("%v reads as %q", off, got)
		}
	}
}

func TestOnlyACertainDifferenceExceedsALimit(t *testing.T) {
	now := time.Unix(1e9, 0)
	for _, c := range []struct {
		name    string
		reading skew.Reading
		want    bool
	}{
		{"at the limit", skew.Reading{Device: now, Swarm: now.Add(time.Minute)}, false},
		{"behind", skew.Reading{Device: now, Swarm: now.Add(61 * time.Second)}, true},
		{"centuries behind", skew.Reading{Device: now, Swarm: now.AddDate(5000, 0, 0)}, true},
		{"a slow answer", skew.Reading{Device: now, Swarm: now.Add(-2 * time.Minute), Margin: 90 * time.Second}, false},
		{"a node that tells no time", skew.Reading{Device: now}, false},
	} {
		if got := c.reading.Exceeds(time.Minute); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
