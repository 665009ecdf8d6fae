// Package skew compares a device's clock with the swarm's time.
package skew

import (
	"fmt"
	"time"
)

// Tolerance is how far two clocks may differ before one of them counts as wrong.
const Tolerance = time.Minute

// Advice is the next step for clocks that differ. The device cannot tell which is wrong.
const Advice = "set this device's clock, or if it is right, have the swarm's operator set the nodes' clocks"

// A Reading is the device's clock and the swarm's time at one moment.
type Reading struct {
	Device time.Time
	// Swarm is the leader's word, which nothing proves. It is zero if the leader gave none.
	Swarm time.Time
	// Margin is how far Swarm may be off either way, since the answer took time to arrive.
	Margin time.Duration
}

// Exceeds reports whether the two are certainly more than limit apart.
func (r Reading) Exceeds(limit time.Duration) bool {
	return !r.Swarm.IsZero() && r.Ahead().Abs()-r.Margin > limit
}

// Ahead returns how far the device is ahead of the swarm. It is negative if the device is behind.
func (r Reading) Ahead() time.Duration { return r.Device.Sub(r.Swarm) }

// String says how the two differ, as a clause for a message.
func (r Reading) String() string {
	way := "ahead of"
	if r.Ahead() < 0 {
		way = "behind"
	}
	return fmt.Sprintf("this device's clock is %s %s the swarm's", roughly(r.Ahead().Abs()), way)
}

// roughly writes a duration in the largest unit of which it has at least two.
func roughly(d time.Duration) string {
	const day = 24 * time.Hour
	units := []struct {
		name   string
		length time.Duration
	}{{"years", 365 * day}, {"days", day}, {"hours", time.Hour}, {"minutes", time.Minute}}
	for _, unit := range units {
		// Two hours less the delay of an answer should still read as two hours.
		if count := float64(d) / float64(unit.length); count >= 1.95 {
			return fmt.Sprintf("%.0f %s", count, unit.name)
		}
	}
	return fmt.Sprintf("%.0f seconds", d.Seconds())
}
