package oram

import "testing"

// The parameters.
const (
	RealSlots   = realSlots
	BucketSlots = bucketSlots
	EvictEvery  = evictEvery
	MaxOwed     = maxOwed
)

// BreakRemapping leaves blocks on the path that was just read, until the test ends.
func BreakRemapping(t *testing.T) {
	working := leafAfterRead
	leafAfterRead = func(_ *tree, old leaf) leaf { return old }
	t.Cleanup(func() { leafAfterRead = working })
}

// ShrinkScratch makes even small stores use their scratch files, until the test ends.
func ShrinkScratch(t *testing.T) {
	usual := scratchMemory
	scratchMemory = 1 << 10
	t.Cleanup(func() { scratchMemory = usual })
}
