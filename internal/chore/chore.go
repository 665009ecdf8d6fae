// Package chore runs a node's work in the background.
package chore

import (
	"context"
	"sync"
	"time"
)

// A Crew is a set of goroutines that end together.
type Crew struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu   sync.Mutex
	busy map[string]bool
}

// NewCrew returns a crew that works until it is stopped.
func NewCrew() *Crew {
	ctx, cancel := context.WithCancel(context.Background())
	return &Crew{ctx: ctx, cancel: cancel, busy: map[string]bool{}}
}

// Context ends when the crew is stopped.
func (c *Crew) Context() context.Context { return c.ctx }

// Enter makes the caller one of the crew until it calls Leave, unless the crew is stopped.
func (c *Crew) Enter() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() == nil {
		c.running.Add(1)
	}
	return c.ctx.Err() == nil
}

// Leave follows a successful Enter.
func (c *Crew) Leave() { c.running.Done() }

// Go starts work, unless the crew is stopped.
func (c *Crew) Go(work func(context.Context)) bool {
	if !c.Enter() {
		return false
	}
	go func() {
		defer c.Leave()
		work(c.ctx)
	}()
	return true
}

// Single is Go, unless work of the same name is under way.
func (c *Crew) Single(name string, work func(context.Context)) {
	c.mu.Lock()
	busy := c.busy[name]
	c.busy[name] = true
	c.mu.Unlock()
	if busy {
		return
	}
	c.Go(func(ctx context.Context) {
		work(ctx)
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.busy, name)
	})
}

// Repeat does work now, and again after each pause or when the bell rings.
func (c *Crew) Repeat(pause time.Duration, bell Bell, work func(context.Context)) {
	c.Go(func(ctx context.Context) {
		for ctx.Err() == nil {
			work(ctx)
			bell.Wait(ctx, pause)
		}
	})
}

// Cancel asks the crew to end.
func (c *Crew) Cancel() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cancel()
}

// Stop cancels the crew and waits for it.
func (c *Crew) Stop() {
	c.Cancel()
	c.running.Wait()
}

// A Bell wakes one worker, now or when it next waits. A nil one never rings.
type Bell chan struct{}

// NewBell returns a silent bell.
func NewBell() Bell { return make(Bell, 1) }

// Ring never waits.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Heard waits for the bell, and reports whether ctx still runs.
func (b Bell) Heard(ctx context.Context) bool {
	select {
	case <-b:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Wait waits for the bell, but no longer than pause.
func (b Bell) Wait(ctx context.Context, pause time.Duration) {
	timer := time.NewTimer(pause)
	defer timer.Stop()
	select {
	case <-b:
	case <-timer.C:
	case <-ctx.Done():
	}
}

// Sleep waits for some time, and reports whether ctx still runs.
func Sleep(ctx context.Context, pause time.Duration) bool {
	Bell(nil).Wait(ctx, pause)
	return ctx.Err() == nil
}

// Each does work for all entries of a map at once, and returns the results.
func Each[K comparable, V, R any](jobs map[K]V, work func(K, V) R) map[K]R {
	var mu sync.Mutex
	var running sync.WaitGroup
	results := make(map[K]R, len(jobs))
	for key, job := range jobs {
		running.Go(func() {
			result := work(key, job)
			mu.Lock()
			defer mu.Unlock()
			results[key] = result
		})
	}
	running.Wait()
	return results
}

// A Turnstile is a lock that is held across waits, so waiting for it can be cancelled.
type Turnstile chan struct{}

// NewTurnstile returns an open turnstile.
func NewTurnstile() Turnstile { return make(Turnstile, 1) }

// Enter takes the lock.
func (t Turnstile) Enter(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Leave follows a successful Enter.
func (t Turnstile) Leave() { <-t }
