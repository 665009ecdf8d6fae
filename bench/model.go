package main

import (
	"context"
	"flag"
	"fmt"
	"math"

	"github.com/zdb/zdb/bench/relay"
	"github.com/zdb/zdb/btree"
)

var hundredfold = flag.Bool("hundredfold", false, "also measure the model group at 100 times the cities, which needs 15 GB of disk")

// A model is the white paper's estimate of a descent, for the sealed size of a branch's record.
type model struct {
	name   string
	record float64
}

var (
	// The paper's records have 29 bytes, and compress three times.
	papersModel = model{"the paper's model", 29.0 / 3}
	// A hash and a secret do not compress, and a key and totals come with them.
	oursModel = model{"the model with zdb's links", 76}
)

// levels returns how many blocks a descent fetches, below what a cache of that many bytes holds.
func (m model) levels(index, cache, block float64) float64 {
	return math.Log(index/max(cache, m.record)) / math.Log(block/m.record)
}

// millis returns the time of that descent.
func (m model) millis(index, cache, block float64, link relay.Link) float64 {
	return m.levels(index, cache, block) * (link.RoundTrip.Seconds() + block/link.Rate) * 1e3
}

func measureModel(ctx context.Context, b *bench) error {
	g, err := b.gazetteer(ctx)
	if err != nil {
		return err
	}
	sizes := []int{1, 10}
	if *hundredfold {
		sizes = append(sizes, 100)
	}
	for _, times := range sizes {
		if err := b.withServer(ctx, times, func(s *server) error { return b.besideModel(ctx, s, g, times) }); err != nil {
			return err
		}
	}
	b.reportModels("50 GB", 50e9)
	return nil
}

func (b *bench) besideModel(ctx context.Context, s *server, g *gazetteer, times int) error {
	stored, err := s.storedBytes(ctx)
	if err != nil {
		return err
	}
	c, err := s.newClient(ctx)
	if err != nil {
		return err
	}
	getting := g.getting(ctx, times)
	get := func() error { return getting(c.cities()) }
	if err := repeat(steady, get); err != nil {
		return err
	}
	var warm costs
	if err := s.sample(&warm, c, papersLink, b.samples, get); err != nil {
		return err
	}
	cold, err := s.cold(ctx, 3, getting)
	if err != nil {
		return err
	}
	size := fmt.Sprintf("%d × cities, %.0f MB", times, float64(stored)/1e6)
	b.report(size+": **measured**", descentFigures(mean(warm.trips), mean(warm.bytes), mean(warm.times)/1e6, mean(cold.trips), mean(cold.times)/1e6)...)
	b.reportModels(size, float64(stored))
	return nil
}

func (b *bench) reportModels(size string, index float64) {
	const block = btree.DefaultBlockSize
	for _, m := range []model{papersModel, oursModel} {
		warm := m.levels(index, cacheSize, block)
		b.report(size+": computed by "+m.name, descentFigures(warm, warm*block, m.millis(index, cacheSize, block, papersLink),
			m.levels(index, 0, block), m.millis(index, 0, block, papersLink))...)
	}
}

func descentFigures(trips, bytes, ms, coldTrips, coldMs float64) []figure {
	return []figure{
		{value: trips, decimals: 2, unit: "trips"}, kilobytes(int64(bytes)), {value: ms, unit: "ms warm"},
		{value: coldTrips, decimals: 2, unit: "trips"}, {value: coldMs, unit: "ms cold"},
	}
}

// mean is what the model estimates.
func mean[T ~int64](samples []T) (sum float64) {
	for _, sample := range samples {
		sum += float64(sample)
	}
	return sum / float64(len(samples))
}
