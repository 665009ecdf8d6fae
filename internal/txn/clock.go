package txn

import (
	"context"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/skew"
)

// expiryTolerance is how far the clocks may differ when a grant gets an expiry.
const expiryTolerance = 5 * time.Minute

// readClocks returns the device's clock, and the swarm's time if that is known.
func (db *DB) readClocks(ctx context.Context) (skew.Reading, error) {
	if db.config.Skew == nil {
		return skew.Reading{Device: db.config.Now()}, nil
	}
	return db.config.Skew(ctx)
}

// MaySetExpiry fails if the device's clock is so far from the swarm's time that
// a grant would not last as long as its owner means it to.
func (db *DB) MaySetExpiry(ctx context.Context) error {
	clocks, err := db.readClocks(ctx)
	if err != nil {
		return err
	}
	if clocks.Exceeds(expiryTolerance) {
		return fault.Failed.Errorf("%s, so the share would not expire when it is meant to; %s", clocks, skew.Advice)
	}
	return nil
}

// expiryTime returns the time by which the transaction judges which grants have
// expired. That is the device's, since the node is not trusted.
//
// It fails if a grant has expired by the device's clock alone, and the clocks
// are far apart. To drop the grant could end it early for good, and to keep it
// would give its reader new data on the node's word.
//
// A revocation goes ahead, and leaves such a grant for the next write to judge.
// It writes no data, so the grant's reader gains nothing.
func (tx *Tx) expiryTime(ctx context.Context, shares shareTable) (time.Time, error) {
	now := tx.db.config.Now()
	expiries := shares.expiries()
	if !slices.ContainsFunc(expiries, func(expiry time.Time) bool { return !now.Before(expiry) }) {
		return now, nil
	}
	clocks, err := tx.db.readClocks(ctx)
	if err != nil {
		return time.Time{}, err
	}
	disputed := slices.IndexFunc(expiries, func(expiry time.Time) bool {
		return !clocks.Device.Before(expiry) && clocks.Swarm.Before(expiry)
	})
	switch {
	case disputed < 0 || !clocks.Exceeds(skew.Tolerance):
		return clocks.Device, nil
	case tx.revoking:
		return clocks.Swarm, nil
	}
	return time.Time{}, fault.Failed.Errorf("%s, so a write would end a share that should last until %s; nothing was stored: %s",
		clocks, expiries[disputed].UTC().Format(time.RFC3339), skew.Advice)
}

// expiries returns when grants expire: the first of each share, and all of those whose rosters are loaded.
func (t shareTable) expiries() []time.Time {
	var all []time.Time
	for _, sh := range t {
		all = append(all, sh.Expires)
		if sh.work == nil {
			continue
		}
		for _, terms := range sh.work.roster {
			all = append(all, terms.Expires)
		}
	}
	return slices.DeleteFunc(all, time.Time.IsZero)
}
