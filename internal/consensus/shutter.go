package consensus

import "sync"

// A shutter keeps Raft's reads away from a disk that is closed, where Pebble would panic.
//
// A leader reads its oldest entry every ten seconds, for a metric. Raft's shutdown
// does not wait for the goroutine that does so, and it can read once more afterwards.
type shutter struct {
	mu     sync.RWMutex
	closed bool
}

// enter reports whether the shutter is open. If so, the caller must leave.
func (s *shutter) enter() bool {
	s.mu.RLock()
	if s.closed {
		s.mu.RUnlock()
		return false
	}
	return true
}

func (s *shutter) leave() { s.mu.RUnlock() }

// close waits for those that have entered.
func (s *shutter) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
}
