package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/bench/relay"
	"github.com/zdb/zdb/internal/link"
)

var blockSizes = []int{1 << 10, 2 << 10, 4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10}

// A sweep is the time of a get on one link, for each of blockSizes.
type sweep struct {
	relay.Link
	measured []time.Duration
}

func (s sweep) String() string { return fmt.Sprintf("%v, %g MB/s", s.RoundTrip, s.Rate/1e6) }

func (s sweep) estimate() link.Estimate {
	return link.Estimate{RoundTrip: s.RoundTrip, Bandwidth: s.Rate}
}

// measureBlockSizes times gets with no cache, since the formula is about whole descents.
func measureBlockSizes(ctx context.Context, b *bench) error {
	g, err := b.gazetteer(ctx)
	if err != nil {
		return err
	}
	sweeps := []sweep{
		{Link: relay.Link{RoundTrip: 100 * time.Millisecond, Rate: 0.2e6}},
		{Link: papersLink},
		{Link: relay.Link{RoundTrip: 20 * time.Millisecond, Rate: 12.5e6}},
	}
	get := g.getting(ctx, 1)
	for _, size := range blockSizes {
		err := b.withServer(ctx, 1, func(s *server) error {
			c, err := s.newClient(ctx, zdb.CacheSize(0))
			if err == nil {
				err = get(c.cities()) // fetches the checkpoint
			}
			for i := 0; i < len(sweeps) && err == nil; i++ {
				var gets costs
				if err = s.sample(&gets, c, sweeps[i].Link, fewSamples, func() error { return get(c.cities()) }); err == nil {
					sweeps[i].measured = append(sweeps[i].measured, median(gets.times))
				}
			}
			return err
		}, zdb.BlockSize(size))
		if err != nil {
			return err
		}
	}
	kibibytes := func(size float64) figure { return figure{value: size / 1024, decimals: 1, unit: "KiB"} }
	for _, s := range sweeps {
		chosen, _ := slices.BinarySearch(blockSizes, s.estimate().BlockSize())
		best := slices.Index(s.measured, slices.Min(s.measured))
		b.report(s.String(), kibibytes(s.estimate().OptimalBlock()).of("the formula"),
			millis(s.measured[chosen]).of(fmt.Sprintf("%d KiB", blockSizes[chosen]>>10)),
			millis(s.measured[best]).of(fmt.Sprintf("%d KiB, the quickest", blockSizes[best]>>10)))
	}
	return b.writePlot("block-size.svg", plotSweeps(sweeps))
}
