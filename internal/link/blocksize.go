package link

import (
	"math"
	"time"
)

// The bounds of a block's size as the link sets it, in sealed bytes.
const (
	minBlock = 4 << 10
	maxBlock = 64 << 10
)

// near is the round trip below which processors cost more than the link, so
// that neither the formula nor pacing applies.
const near = 5 * time.Millisecond

// sealedRecord is the white paper's size of a branch's record: 29 bytes,
// compressed three times. Ours are larger, but the result goes by its logarithm,
// and near the optimum the smaller block costs less traffic for the same time.
const sealedRecord = 29.0 / 3

// inFlight returns the bytes that the link carries in a round trip, or 0 if that
// is unknown or does not matter.
func (e Estimate) inFlight() float64 {
	if e.RoundTrip < near {
		return 0
	}
	return e.Bandwidth * e.RoundTrip.Seconds()
}

// OptimalBlock returns the sealed size at which a descent is quickest, by the
// white paper: bτ / W(bτ / e·r), for the bandwidth b, the round trip τ and the
// record size r. Larger blocks make fewer levels, but each takes longer.
func (e Estimate) OptimalBlock() float64 {
	volume := e.Bandwidth * e.RoundTrip.Seconds()
	return volume / lambertW(volume/(math.E*sealedRecord))
}

// BlockSize returns the size for new blocks, or 0 for the default. It moves in
// steps of √2 and within bounds, so that noise in the measure changes nothing.
func (e Estimate) BlockSize() int {
	if e.inFlight() == 0 {
		return 0
	}
	step := math.Exp2(math.Round(2*math.Log2(e.OptimalBlock())) / 2)
	return int(min(max(step, minBlock), maxBlock))
}

// lambertW solves w·eʷ = x for x > 0, by Newton's method on w + ln w = ln x.
func lambertW(x float64) float64 {
	w := math.Log1p(x)
	for range 8 {
		w *= (1 + math.Log(x/w)) / (1 + w)
	}
	return w
}
