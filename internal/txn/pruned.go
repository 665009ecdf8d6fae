package txn

import (
	"context"
	"errors"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/skew"
	"github.com/zdb/zdb/internal/wire"
)

// checkPruned judges the node's claim that it no longer has a version, and returns
// the claim if it can be true. A caller cannot tell that claim from a document that
// did not exist at the version, so the node must not be free to make it.
//
// The node has to name the oldest version that it keeps, and show that record. Its
// signed date and the signed policies then say whether its predecessors have expired.
// If snapshot is set, no tag may be on the version either.
func (db *DB) checkPruned(ctx context.Context, version Version, snapshot bool, claim error) error {
	if version < db.config.From {
		return claim
	}
	for range 3 {
		kept, s, err := db.kept(ctx)
		if err != nil {
			return err
		}
		if (snapshot && isTagged(kept, version)) || kept.Floor <= version || kept.Floor > s.version {
			break
		}
		expired, err := db.mayHaveExpired(ctx, s, kept.Floor)
		if errors.Is(err, fault.NotFound) {
			continue // The floor has risen again.
		}
		if err != nil {
			return err
		}
		if !expired {
			break
		}
		return claim
	}
	return fault.Corrupt.Errorf("the node does not show version %d, which it should still keep: it withholds history, or a wrong clock made that expire", version)
}

// mayHaveExpired reports whether the versions before floor can have passed their retention.
func (db *DB) mayHaveExpired(ctx context.Context, s *snapshot, floor Version) (bool, error) {
	authority := s.head.Authority
	now := db.config.Now()
	if authority.MayPrune(floor, now, now) { // It takes no date to know that.
		return true, nil
	}
	run, err := db.fetchPast(ctx, s, &wire.Past{At: floor - 1, Limit: 1})
	if err != nil {
		return false, err
	}
	clocks, err := db.readClocks(ctx)
	if err != nil {
		return false, err
	}
	// History expires by the swarm's time. A node that lies about that draws a warning.
	if clocks.Swarm.After(now) {
		now = clocks.Swarm
	}
	made := run.records[0].Time.Add(-skew.Tolerance)
	misdated := made.After(now) && !authority.Policy.WriteOnce
	return misdated || authority.MayPrune(floor, made, now), nil
}
