package oram_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/oram"
	"github.com/zdb/zdb/simnet"
)

const tracedGets = 10 * oram.EvictEvery

// A trace is what all peers together see of a run of gets.
type trace struct {
	// reads has what each get asked for. A plain block counts as one slot.
	reads   []wire.SlotRead
	drained []wire.Slot
	written int // blocks
	bytes   int64
}

func (s *site) trace(key func() int) (tr trace) {
	var mu sync.Mutex
	var getting bool
	for _, n := range s.Nodes() {
		n.Watch(func(r simnet.Request) {
			mu.Lock()
			defer mu.Unlock()
			var mix wire.Mix
			switch {
			case r.Name == "upload":
				tr.written += len(r.Blocks)
			case r.Name == "get" && getting:
				for _, id := range r.Blocks {
					tr.reads = append(tr.reads, wire.SlotRead{{Bucket: id}})
				}
			case r.Name == "mix" && codec.Decode(r.Message, &mix) == nil:
				if len(mix.Reads) == 1 {
					tr.reads = append(tr.reads, mix.Reads[0])
				} else {
					tr.drained = append(tr.drained, slices.Concat(mix.Reads...)...)
				}
			}
		})
		defer n.Watch(nil)
	}
	mu.Lock()
	getting = true
	mu.Unlock()
	before := s.client.Traffic()
	for range tracedGets {
		s.expect(key())
		time.Sleep(time.Second) // Evictions end, so that no read passes a bucket by.
	}
	cost := s.client.Traffic().Since(before)
	tr.bytes = cost.BytesIn + cost.BytesOut
	return tr
}

// repeats returns how many slots were read before.
func (tr trace) repeats() (count int) {
	seen := map[wire.Slot]bool{}
	for _, slot := range append(slices.Concat(tr.reads...), tr.drained...) {
		if seen[slot] {
			count++
		}
		seen[slot] = true
	}
	return count
}

// collisions returns how often two reads, at most a few apart, ended in one
// bucket. Near reads are compared since a bucket's id changes when it is rewritten.
func (tr trace) collisions() (count, pairs int) {
	for i, read := range tr.reads {
		for _, later := range tr.reads[i+1 : min(i+5, len(tr.reads))] {
			if pairs++; read[0].Bucket == later[0].Bucket {
				count++
			}
		}
	}
	return count, pairs
}

// slotBias is the chi-squared of the slots' numbers, in standard deviations from uniform.
func (tr trace) slotBias() float64 {
	slots := slices.Concat(tr.reads...)
	var counts [oram.BucketSlots]float64
	for _, slot := range slots {
		counts[slot.Index]++
	}
	var sum float64
	for _, count := range counts {
		expected := float64(len(slots)) / oram.BucketSlots
		sum += (count - expected) * (count - expected) / expected
	}
	return (sum - (oram.BucketSlots - 1)) / math.Sqrt(2*(oram.BucketSlots-1))
}

// differences names what tells one key read again and again from random keys.
// Its limits lie six standard deviations out.
func differences(same, random trace) map[string]string {
	found := map[string]string{}
	note := func(differs bool, name, format string, args ...any) {
		if differs {
			found[name] = fmt.Sprintf(format, args...)
		}
	}
	apart := func(a, b, share float64) bool { return math.Abs(a-b) > share*b }
	note(len(same.reads) != len(random.reads), "counts", "%d reads against %d", len(same.reads), len(random.reads))
	// Early reshuffles come by chance, and each writes a bucket.
	note(apart(float64(same.written), float64(random.written), 0.25), "writes", "%d blocks against %d", same.written, random.written)
	note(apart(float64(same.bytes), float64(random.bytes), 0.25), "sizes", "%d bytes against %d", same.bytes, random.bytes)
	a, _ := same.collisions()
	b, _ := random.collisions()
	note(math.Abs(float64(a-b)) > 6*math.Sqrt(float64(a+b)), "paths", "%d near reads end alike, against %d", a, b)
	for _, tr := range []trace{same, random} {
		note(tr.repeats() > 0, "repeats", "%d slots are read twice", tr.repeats())
		if len(tr.reads) == 0 || len(tr.reads[0]) == 1 {
			continue
		}
		// A path of n buckets is one of 2^n.
		count, pairs := tr.collisions()
		expected := float64(pairs) / math.Exp2(float64(len(tr.reads[0])))
		note(math.Abs(float64(count)-expected) > 6*math.Sqrt(expected), "uniformity", "%d near reads share a path, against %.0f by chance", count, expected)
		note(tr.slotBias() > 6, "slots", "their numbers are %.1f deviations from uniform", tr.slotBias())
	}
	return found
}

func compareTraces(t *testing.T, options ...zdb.Option) (found map[string]string) {
	onSite(t, simnet.Config{Storage: 2, Replicas: 2}, options, func(s *site) {
		// Branches are cached, so each get reads one leaf. The holders get dialled too.
		for n := 0; n < noteCount; n += 10 {
			s.expect(n)
		}
		time.Sleep(time.Minute)
		random := rand.New(rand.NewPCG(3, 4))
		found = differences(s.trace(func() int { return 7 }), s.trace(func() int { return random.IntN(noteCount) }))
	})
	t.Log(found)
	return found
}

func TestOneKeyLooksLikeRandomKeys(t *testing.T) {
	if found := compareTraces(t, zdb.Oblivious()); len(found) > 0 {
		t.Errorf("the peers can tell them apart: %v", found)
	}
}

func TestWithoutORAMTheyDiffer(t *testing.T) {
	// With a cache the counts give it away, and without one the blocks that are read.
	for cache, want := range map[int64]string{64 << 10: "counts", 0: "paths"} {
		if found := compareTraces(t, zdb.CacheSize(cache)); found[want] == "" {
			t.Errorf("with a cache of %d bytes the test finds only %v", cache, slices.Collect(maps.Keys(found)))
		}
	}
}

func TestWithoutRemappingTheyDiffer(t *testing.T) {
	oram.BreakRemapping(t)
	if found := compareTraces(t, zdb.Oblivious()); found["paths"] == "" || found["uniformity"] == "" {
		t.Errorf("the test finds only %v", found)
	}
}
