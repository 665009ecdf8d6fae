package txn

import (
	"context"
	"errors"
	"sync"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/fault"
)

// IsReused judges a version that a program has kept, by the restores and the rollbacks
// that were made on this device. It reports whether the version surely meant something
// else before, and warns if it may have. One that the device has given out since is
// taken to be of the present history.
func (db *DB) IsReused(ctx context.Context, version Version) (bool, error) {
	if err := db.NoteRollback(ctx); err != nil {
		return false, err
	}
	surely, maybe, err := db.doubtAbout(version)
	if (!surely && !maybe) || db.config.Breaks.Gave(db.config.Log, version) {
		return false, err
	}
	if !surely {
		db.config.Logger.Warn("the database was restored or put back; if the version to watch from is from before that, "+
			"changes are skipped, so read the collection again", "version", uint64(version))
	}
	return surely, nil
}

func (db *DB) doubtAbout(version Version) (surely, maybe bool, _ error) {
	breaks, err := db.knownBreaks()
	for _, b := range breaks {
		surely = surely || b.Reuses(version)
		maybe = maybe || b.MayReuse(version, db.config.Now())
	}
	return surely, maybe, err
}

// GiveOut comes before a program is told a version of the present history.
func (db *DB) GiveOut(version Version) {
	// A failure to read the breaks shows when the version comes back.
	if surely, maybe, _ := db.doubtAbout(version); !surely && !maybe {
		return
	}
	if err := db.config.Breaks.Give(db.config.Log, version); err != nil {
		db.config.Logger.Warn("cannot note a version of the present history", "error", err)
	}
}

// GiveOutVersion is [DB.GiveOut] for the snapshot's version, which it returns.
func (tx *Tx) GiveOutVersion() Version {
	tx.db.GiveOut(tx.Version())
	return tx.Version()
}

// NoteRestore records that the log continues one whose backup was made at a version, or at an unknown one with 0.
func (db *DB) NoteRestore(backedUp Version) error {
	return db.addBreak(chain.Break{From: 1, Until: backedUp, Restore: true})
}

// NoteRollback records what an accepted rollback has undone, if that is still to do.
// The sooner it runs, the less the new history has grown, and the more it can tell.
func (db *DB) NoteRollback(ctx context.Context) error {
	former, found := db.config.Breaks.Former(db.config.Log)
	if !found {
		return nil
	}
	at, err := db.PositionAt(ctx, former.Version())
	if err != nil && !errors.Is(err, fault.NotFound) {
		return err
	}
	if err != nil || at.Root != former.Root() {
		undone := chain.Break{From: min(db.latest().version, former.Version()), Until: former.Version()}
		if err := db.addBreak(undone); err != nil {
			return err
		}
	}
	return db.config.Breaks.DropFormer(db.config.Log)
}

// breakCache spares each [DB.GiveOut] a look at the disk.
type breakCache struct {
	mu     sync.Mutex
	loaded bool
	breaks []chain.Break
}

func (db *DB) knownBreaks() (_ []chain.Break, err error) {
	c := &db.breaks
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.loaded {
		c.breaks, err = db.config.Breaks.Of(db.config.Log)
		c.loaded = err == nil
	}
	return c.breaks, err
}

func (db *DB) addBreak(b chain.Break) error {
	c := &db.breaks
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loaded = false
	b.Time = db.config.Now()
	return db.config.Breaks.Add(db.config.Log, b)
}
