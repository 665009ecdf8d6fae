package txn

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/wire"
)

// pinLatest returns the current state, which the node is asked to keep until
// unpin. synced says whether it had to be fetched first.
func (db *DB) pinLatest(ctx context.Context) (s state, synced bool, err error) {
	for {
		if err := db.hold(ctx); err != nil {
			return state{}, false, err
		}
		db.mu.Lock()
		s, closed := db.current, db.life.Err() != nil
		if s.version > 0 && !closed && s.unreadable == nil {
			db.pins[s.version]++
		}
		db.mu.Unlock()
		if closed {
			return state{}, false, ErrClosed
		} else if s.version > 0 && (s.unreadable == nil || synced) { // The owner may have mended it since.
			return s, synced, s.unreadable
		}
		if err := db.sync(ctx); err != nil {
			return state{}, false, err
		}
		synced = true
	}
}

func (db *DB) pin(version Version) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.pins[version]++
}

func (db *DB) unpin(version Version) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.pins[version]--; db.pins[version] == 0 {
		delete(db.pins, version)
	}
}

// renewPins keeps the read lease alive under a reader that takes its time.
func (db *DB) renewPins() {
	every(db.life, wire.ReadLease/3, func() {
		db.mu.Lock()
		pinned := len(db.pins) > 0
		db.mu.Unlock()
		if !pinned {
			return
		}
		if err := db.sync(db.life); err != nil && db.life.Err() == nil {
			db.config.Logger.Warn("cannot renew the lease on open snapshots", "error", err)
		}
	})
}

func every(ctx context.Context, period time.Duration, do func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			do()
		}
	}
}

// keepDoing calls do every period until the returned function is called.
func (db *DB) keepDoing(period time.Duration, do func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(db.life)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		every(ctx, period, func() { do(ctx) })
	}()
	return func() {
		cancel()
		<-stopped
	}
}
