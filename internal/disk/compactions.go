package disk

import (
	"context"

	"github.com/cockroachdb/pebble/v2"
)

// Pebble stops all writes while this many tables wait to be compacted.
const stopWritesAt = 100

// A scheduler starts no compaction once its context has ended. Pebble would
// repeat one that cannot succeed without pause or end.
type scheduler struct {
	pebble.CompactionScheduler
	compacting context.Context
}

func newScheduler(compacting context.Context) scheduler {
	// This is Pebble's usual scheduler but for a timer, which only serves limits that change.
	return scheduler{pebble.NewConcurrencyLimitSchedulerWithNoPeriodicGrantingForTest(), compacting}
}

func (s scheduler) Register(goroutines int, db pebble.DBForCompaction) {
	s.CompactionScheduler.Register(goroutines, scheduled{db, s.compacting})
}

type scheduled struct {
	pebble.DBForCompaction
	compacting context.Context
}

func (s scheduled) GetAllowedWithoutPermission() int {
	if s.compacting.Err() != nil {
		return 0
	}
	return s.DBForCompaction.GetAllowedWithoutPermission()
}

// backgroundError hears of a flush or a compaction that failed.
func (d *Disk) backgroundError(err error) {
	if pebble.IsCorruptionError(err) {
		d.damage.set(d.damaged(err))
	} else {
		d.failure.set(err)
	}
	d.stopCompacting()
}

// clogged fails before a state that damage keeps from being compacted would make writes hang.
func (d *Disk) clogged() error {
	if d.compacting.Err() != nil && d.DB.Metrics().Levels[0].Sublevels >= stopWritesAt-10 {
		return d.Damage()
	}
	return nil
}
