package zdb_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func TestOneShotGet(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		d := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, d, 0, 8000))
		w.put(d, 1, "in the tail")
		oneShot := func(id int, text string) int64 {
			w.Helper()
			w.must(d.Close())
			before, start := d.client.Traffic(), time.Now()
			var err error
			d, err = w.reopen(d)
			w.must(err)
			w.has(d, id, text)
			trips := d.client.Traffic().Since(before).RoundTrips
			if waited := int64(time.Since(start) / paperLink.Latency); waited != trips {
				w.Errorf("%d round trips were counted, and %d waited for", trips, waited)
			}
			return trips
		}
		oneShot(4000, rowOf(4000).Text)
		if trips := oneShot(4001, rowOf(4001).Text); trips != 5 {
			w.Errorf("a get took %d round trips from the dial on", trips)
		}
		// A leaf that is not on the disk comes in the same flight as the sync.
		for _, id := range []int{3930, 4070} { // at least one is under the same branch
			if trips := oneShot(id, rowOf(id).Text); trips == 5 {
				break
			} else if id > 4000 {
				w.Errorf("a get of a nearby leaf took %d round trips", trips)
			}
		}
		w.put(w.login("ada"), 1, "from another device")
		oneShot(1, "from another device")

		w.must(d.Close())
		tails, _ := filepath.Glob(filepath.Join(d.dir, "cache", "tails", "*"))
		tail, err := os.ReadFile(tails[0])
		w.must(err)
		tail[len(tail)-10] ^= 1
		w.must(os.WriteFile(tails[0], tail, 0o600))
		oneShot(1, "from another device")
	})
}

func TestBlocksFollowTheLink(t *testing.T) {
	fast := simnet.Link{Latency: 50 * time.Millisecond, Bandwidth: 5e6}
	for _, c := range []struct {
		link         simnet.Link
		pinned, want int
	}{{paperLink, 0, 8 << 10}, {fast, 0, 32 << 10}, {fast, 2000, 2000}} {
		simulate(t, simnet.Config{}, func(w *world) {
			d := w.enrol("ada", zdb.BlockSize(c.pinned))
			d.client.SetLink(c.link)
			w.must(loadRows(w.ctx, d, 0, 10_000)) // The first load shows the bandwidth.
			old, count, bytes := w.stored(), 0, 0
			w.must(loadRows(w.ctx, d, 10_000, 30_000))
			for block := range w.stored() {
				if !old[block] {
					count, bytes = count+1, bytes+len(block)
				}
			}
			if mean := bytes / count; mean < c.want*3/4 || mean > c.want*5/4 {
				w.Errorf("%v: new blocks have %d bytes, want about %d", c, mean, c.want)
			}
		})
	}
}

// Simulated time is exact, so this is a count of what is queued before a get.
func TestUpkeepLeavesRoomForReads(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		d := w.enrol("ada", zdb.CacheSize(0))
		w.must(loadRows(w.ctx, d, 0, 30_000))
		get := func() time.Duration {
			start := time.Now()
			w.has(d, 77, rowOf(77).Text)
			return time.Since(start)
		}
		quiet, done := get(), make(chan error, 1)
		go func() { done <- d.Rekey(w.ctx, nil) }()
		var beside []time.Duration
		for len(done) == 0 {
			beside = append(beside, get())
		}
		w.must(<-done)
		// The slowest meets the checkpoint's own record, which goes in one piece.
		slices.Sort(beside)
		if median, slowest := beside[len(beside)/2], beside[len(beside)-1]; median > quiet*3/2 || slowest > 3*quiet {
			w.Errorf("a get took %s alone; beside a rewrite %s, and at most %s", quiet, median, slowest)
		}
	})
}
