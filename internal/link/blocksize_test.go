package link

import (
	"math"
	"testing"
	"time"
)

func TestLambertW(t *testing.T) {
	for x := 1e-6; x < 1e12; x *= 7 {
		if w := lambertW(x); math.Abs(w*math.Exp(w)/x-1) > 1e-9 {
			t.Errorf("W(%g) = %g", x, w)
		}
	}
}

// The paper's "Optimizing bucket size" gives 8 kB for 50 ms and 1 MB/s.
func TestBlockSize(t *testing.T) {
	for link, want := range map[Estimate]int{
		{50 * time.Millisecond, 1e6}:   8 << 10,
		{53 * time.Millisecond, 0.8e6}: 8 << 10,
		{50 * time.Millisecond, 5e6}:   32 << 10,
		{300 * time.Millisecond, 1e4}:  minBlock,
		{100 * time.Millisecond, 1e8}:  maxBlock,
		{time.Millisecond, 1e8}:        0,
		{50 * time.Millisecond, 0}:     0,
	} {
		if got := link.BlockSize(); got != want {
			t.Errorf("%v: %d, want %d", link, got, want)
		}
	}
}
