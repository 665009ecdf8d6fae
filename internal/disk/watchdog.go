package disk

import (
	"sync/atomic"
	"time"

	"github.com/zdb/zdb/internal/fault"
)

// hangAfter is how long a write may take before the disk counts as hung.
const hangAfter = 5 * time.Second

// A Watchdog notices a write that does not return. It watches one at a time.
type Watchdog struct{ since atomic.Pointer[time.Time] }

// Watch runs a write.
func (w *Watchdog) Watch(write func() error) error {
	w.since.Store(new(time.Now()))
	defer w.since.Store(nil)
	return write()
}

// Hung fails while the write to a folder has taken too long.
func (w *Watchdog) Hung(folder *Folder) error {
	if since := w.since.Load(); since != nil && time.Since(*since) > hangAfter {
		return fault.Unreachable.Errorf("a write to %s has hung for over %v: check the disk", folder.Dir, hangAfter)
	}
	return nil
}
