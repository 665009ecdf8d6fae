package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// A node whose state is damaged rebuilds it in three instances. The first ends.
// The second freezes the state, serves what blocks it can, and takes no part in
// Raft. A pinning node there asks the leader to take its vote away, because it is
// about to forget its votes and the commits that it vouched for. Until that is
// granted the damaged state stays, since it may be the best copy left. The third
// instance starts with an empty state, reads its packs back in, and catches up as
// a new node does.

const verifyEvery = time.Minute

// errUnreadable marks damage that keeps even a frozen state from serving.
var errUnreadable = errors.New("its blocks cannot be found")

const (
	onlyCopyAdvice = "no other pinning node has a copy, so keep the folder, have users run `zdb backup` while they can, and put back a copy of the folder or restore the backups"
	rejoinAdvice   = "to bring its blocks back into the swarm, move state and identity out of the folder, and start it with a new token in --join"
)

// What a damaged node may wait for.
const (
	noLeaderObstacle  = "the other pinning nodes have a leader: start them, or if they are too few, see `zdbnode recover`"
	oldLeaderObstacle = "the leader runs this version of zdb: upgrade it"
	diskObstacle      = "its disk takes writes: make room, or mend the disk"
)

// canRebuild reports whether another pinning node has the state, and the node
// would still know who it is without its own.
func (n *instance) canRebuild() bool {
	view := n.view.Load()
	if view == nil || readIdentityCopy(n.folder) == nil {
		return false
	}
	return !view.IsPinning(n.id) || len(view.Pinning()) > 1
}

// watchDisk ends the instance at a failed write, and at damage that can be mended.
func (n *instance) watchDisk(ctx context.Context) {
	for damaged := n.disk.Damaged(); ; {
		select {
		case <-n.disk.Failed():
			n.stop(n.disk.Failure())
			return
		case <-damaged:
			if n.canRebuild() {
				n.stop(n.disk.Damage())
				return
			}
			damaged = nil // The node serves what it can, and says what is wrong.
		case <-ctx.Done():
			return
		}
	}
}

func (n *instance) verifyDisk(ctx context.Context) {
	n.mu.Lock()
	_ = n.self.saveCopy(n.folder) // This replaces a spoilt copy. A disk that fails shows by itself.
	n.mu.Unlock()
	if err := n.disk.Verify(ctx); err != nil && !errors.Is(err, fault.Corrupt) {
		n.log.Warn("cannot verify the state's files", "error", err)
	}
}

// askToRebuild ends the frozen instance, once the state may be deleted.
func (n *instance) askToRebuild(ctx context.Context) {
	// The lists are what finds the blocks once the index is gone. If it is the index
	// that cannot be read, waiting would not help.
	for n.depot.WriteLists(ctx) != nil {
		n.depot.TryWrite()
		if n.depot.Failure() == nil {
			break
		}
		n.obstacle.Store(new(diskObstacle))
		if !chore.Sleep(ctx, pollEvery) {
			return
		}
	}
	n.obstacle.Store(nil)
	for n.pinning {
		_, err := n.askLeader(ctx, leaderPatience, &wire.Demote{})
		if err == nil {
			break
		}
		if errors.Is(err, fault.Denied) {
			n.obstacle.Store(new(oldLeaderObstacle))
		} else {
			n.obstacle.Store(nil)
		}
		if !chore.Sleep(ctx, pollEvery) {
			return
		}
	}
	n.stop(restart{damage: n.damage, renew: true})
}

// forgetSwarmState erases what a storage peer kept when it was a pinning node.
// No later erasure would reach those records.
func (n *instance) forgetSwarmState() error {
	start, end := []byte{disk.SpaceRaft}, []byte{disk.SpaceState + 1}
	kept := false
	if err := disk.First(n.disk.DB, start, end, func(_, _ []byte) { kept = true }); err != nil || !kept {
		return n.disk.Explain(err)
	}
	batch := n.disk.DB.NewBatch()
	disk.DeleteRange(batch, start, end)
	if err := n.disk.Commit(batch, pebble.Sync); err != nil {
		return err
	}
	return n.disk.Erase(start, end)
}
