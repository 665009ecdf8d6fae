package state

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/record"
)

// TimeOf returns the time that a command is to carry. While clocks disagree,
// each command errs on the side of keeping data.
func TimeOf(command Command, now clock.Reading) time.Time {
	switch command := command.(type) {
	case *Prune:
		if command.overdue {
			return time.Unix(0, math.MaxInt64)
		}
		return now.Earliest
	case *Abandon, *Invite:
		return now.Earliest
	case *Append, *Upload:
		return now.Latest
	}
	return now.Now
}

// A date says what the clock showed when a log had reached a version, if that
// was well before the version's stamp.
//
// A log's stamps never run backwards. So after one commit under a clock that was
// a year ahead, every record is stamped with that day, and by its stamp none
// would expire for a year. Stamps cannot simply be lowered when they lie in the
// future, because it may be the present clock that is wrong, and putting it
// right would then erase all history. A date therefore counts only while its
// stamp lies further in the future than the retention is long. Once the clock
// has reached the stamps, the dates are deleted. So if it was the clock that was
// behind, and it is put right or nearly so, the stamps hold.
//
// No command's outcome depends on a date. Dates only guide the leader in what it
// asks to prune, so a node of an earlier zdb, which keeps none, stays in step.
type date struct {
	_           struct{} `cbor:",toarray"`
	Time, Stamp int64
}

func inFuture(stamp, now int64) bool { return stamp-int64(clock.Tolerance) > now }

// date notes the present time for a version of the log, if its stamp lies in the future.
func (c *change) date(log *Log, v record.Version) {
	if inFuture(log.Time, c.now) {
		c.set(versionKey(rowDate, log.ID, v), date{Time: c.now, Stamp: log.Time})
	}
}

// redate dates the head, or deletes all dates if no stamp lies in the future any more.
func (c *change) redate(log *Log) {
	if inFuture(log.Time, c.now) {
		c.date(log, log.Head)
	} else {
		c.forgetDates(log, log.Head)
	}
}

func (c *change) forgetDates(log *Log, through record.Version) {
	if c.hasDates(log, through) {
		disk.DeleteRange(c.writes, versionKey(rowDate, log.ID, 0), versionKey(rowDate, log.ID, through+1))
	}
}

func (r *Reader) hasDates(log *Log, through record.Version) (found bool) {
	r.scan(versionKey(rowDate, log.ID, 0), versionKey(rowDate, log.ID, through+1), func(_, _ []byte) bool {
		found = true
		return false
	})
	return found
}

// Expiry returns the command that prunes a log as far as its retention allows,
// but keeps the snapshots from keep on.
func (r *Reader) Expiry(log *Log, keep record.Version, now clock.Reading) *Prune {
	at := now.Earliest.UnixNano()
	prune := &Prune{Log: log.ID, Keep: r.floor(log, keep, at)}
	if !inFuture(log.Time, at) {
		prune.Date = r.hasDates(log, log.Head)
		return prune
	}
	policy := log.Authority.Policy
	if policy.WriteOnce || policy.Retention == 0 {
		return prune
	}
	start := versionKey(rowDate, log.ID, prune.Keep+1)
	r.scan(start, versionKey(rowDate, log.ID, log.Head+1), func(key, value []byte) bool {
		var d date
		if !r.decode(value, &d) || !inFuture(d.Stamp-int64(policy.Retention), at) {
			return true
		}
		if at-d.Time < int64(policy.Retention) {
			return false
		}
		if expired := min(record.Version(binary.BigEndian.Uint64(key[len(key)-8:])), keep); expired > prune.Keep {
			prune.Keep = expired
			prune.overdue = true
		}
		return prune.Keep < keep
	})
	// Without a later commit, the last of the misdated records would never get a date.
	_, dated := r.raw(versionKey(rowDate, log.ID, log.Head))
	prune.Date = !dated && !prune.overdue && log.Head > log.Floor && now.Agreed()
	return prune
}
