package remote

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/zdb/zdb/internal/skew"
	"github.com/zdb/zdb/internal/wire"
)

// A toldTime is the swarm's time from one answer to a hello.
type toldTime struct {
	swarm time.Time // zero from an older node
	// These two count only as readings of the monotonic clock, which setting
	// the device's clock does not move.
	asked    time.Time
	answered time.Time
}

// against compares the device's clock with the swarm's time as it must be by now.
func (t toldTime) against(device time.Time) skew.Reading {
	if t.swarm.IsZero() {
		return skew.Reading{Device: device}
	}
	// The node read its clock at some moment between the question and the answer.
	margin := t.answered.Sub(t.asked) / 2
	return skew.Reading{Device: device, Swarm: t.swarm.Add(margin + time.Since(t.answered)), Margin: margin}
}

// swarmClock is what a connection knows of the swarm's time.
type swarmClock struct {
	mu      sync.Mutex
	told    toldTime
	doubted bool // the leader has been asked again since told
	warned  bool
}

// noteTime keeps the time that a leader has just told, and warns once if the device's differs.
func (c *Conn) noteTime(told toldTime) skew.Reading {
	reading := told.against(c.Now())
	c.clock.mu.Lock()
	c.clock.told = told
	c.clock.doubted = false
	warn := !c.clock.warned && reading.Exceeds(skew.Tolerance)
	if warn {
		c.clock.warned = true
	}
	c.clock.mu.Unlock()
	if warn {
		c.Log.Warn(fmt.Sprintf("%s; %s", reading, skew.Advice), "skew", reading.Ahead())
	}
	return reading
}

// watchClock asks the leader for the time again if the device's clock seems to
// have jumped. Nobody waits for the answer. To warn at once would be a false
// alarm after the device has slept, when the monotonic clock stands still.
func (c *Conn) watchClock(l *leader) {
	device := c.Now()
	c.clock.mu.Lock()
	ask := !c.clock.warned && !c.clock.doubted && c.clock.told.against(device).Exceeds(skew.Tolerance)
	if ask {
		c.clock.doubted = true
	}
	c.clock.mu.Unlock()
	if ask {
		c.refresh(l)
	}
}

// Skew compares the device's clock with the swarm's time. That costs no round
// trip while they agree. If they seem not to, it asks the leader again, since
// the device may have slept or the swarm's time been put right.
func (c *Conn) Skew(ctx context.Context) (skew.Reading, error) {
	c.clock.mu.Lock()
	told := c.clock.told
	c.clock.mu.Unlock()
	reading := told.against(c.Now())
	if !told.answered.IsZero() && !reading.Exceeds(skew.Tolerance) {
		return reading, nil
	}
	asked := time.Now()
	hello, err := wire.Call(ctx, c, &wire.Hello{Epoch: c.description().Roster.Epoch})
	if err != nil {
		return skew.Reading{}, err
	}
	return c.noteTime(toldTime{swarm: hello.Time, asked: asked, answered: time.Now()}), nil
}
