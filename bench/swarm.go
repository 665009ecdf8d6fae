package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/simnet"
)

func measureSwarm(ctx context.Context, b *bench) error {
	for _, measure := range []func(context.Context, *bench) error{measureSevenPeers, measureParallelReads, measureBalance} {
		if err := measure(ctx, b); err != nil {
			return err
		}
	}
	return nil
}

// withSwarm runs measure on the cities load, once every block has all its copies.
func (b *bench) withSwarm(ctx context.Context, config simnet.Config, measure func(*site) error) error {
	return b.withSite(ctx, config, "cities", "cities.csv.gz", citiesLoad, func(s *site) error {
		if err := s.Settle(ctx); err != nil {
			return err
		}
		return measure(s)
	})
}

func scanCities(ctx context.Context, d *device) (ids []int64, err error) {
	for c, err := range zdb.Collection[city](d.DB, "cities").Find(ctx, zdb.All()) {
		if err != nil {
			return nil, err
		}
		ids = append(ids, c.ID)
	}
	return ids, nil
}

func measureSevenPeers(ctx context.Context, b *bench) error {
	const samples = 300 // enough for a 99th percentile
	return b.withSwarm(ctx, simnet.Config{Pinning: 3, Storage: 4}, func(s *site) error {
		scanner, err := s.newDevice(ctx)
		if err != nil {
			return err
		}
		ids, err := scanCities(ctx, scanner)
		if err != nil {
			return err
		}
		// A device learns its peers' distances, so this one stays on the slow link.
		gets := func(spoil func()) (c costs, err error) {
			d, err := s.newDeviceOn(ctx, slowLink)
			if err != nil {
				return c, err
			}
			random := rand.New(rand.NewPCG(1, 2))
			for i := 0; i < warmUps+samples && err == nil; i++ {
				if i == warmUps {
					spoil()
					c = costs{}
				}
				before, start := d.client.Traffic(), time.Now()
				_, err = d.cities().Get(ctx, ids[random.IntN(len(ids))])
				cost := d.client.Traffic().Since(before)
				c = costs{append(c.trips, cost.RoundTrips), append(c.bytes, cost.BytesIn+cost.BytesOut), append(c.times, time.Since(start))}
			}
			return c, err
		}
		well, err := gets(func() {})
		if err != nil {
			return err
		}
		trips, size, took := well.at(50)
		b.report("Get by id, warm, on 7 peers", trips.atMost(1), size, took)

		late, err := gets(func() { s.Nodes()[6].Delay(500 * time.Millisecond) })
		if err != nil {
			return err
		}
		b.report("99th percentile of gets: all well, one peer 500 ms late", millis(percentile(well.times, 99)), millis(percentile(late.times, 99)))
		b.report("What the late peer adds to it", millis(percentile(late.times, 99)-percentile(well.times, 99)).atMost(100))
		return nil
	})
}

func (s *site) newDeviceOn(ctx context.Context, link simnet.Link) (*device, error) {
	dir, err := s.bench.newFolder()
	if err != nil {
		return nil, err
	}
	d := &device{client: s.NewClient(link)}
	if d.DB, err = d.client.Login(ctx, dir, zdb.CacheSize(cacheSize)); err != nil {
		return nil, err
	}
	s.devices = append(s.devices, d)
	return d, nil
}

func measureParallelReads(ctx context.Context, b *bench) error {
	took := map[int]time.Duration{}
	for _, peers := range []int{1, 4} {
		err := b.withSwarm(ctx, simnet.Config{Storage: peers - 1}, func(s *site) error {
			for _, n := range s.Nodes() {
				n.SetLink(simnet.Link{Bandwidth: slowLink.Bandwidth})
			}
			d, err := s.newDeviceOn(ctx, simnet.Link{Latency: slowLink.Latency})
			if err != nil {
				return err
			}
			start := time.Now()
			_, err = scanCities(ctx, d)
			took[peers] = time.Since(start)
			b.report(fmt.Sprintf("Read all cities, peers at 1 MB/s: %d", peers), seconds(took[peers]), megabytes(d.client.Traffic().BytesIn))
			return err
		})
		if err != nil {
			return err
		}
	}
	gain := ratio(took[1], took[4], "as fast")
	gain.target, gain.missed = "at least 3 × as fast", gain.value < 3
	b.report("Four peers against one", gain)
	return nil
}

func measureBalance(ctx context.Context, b *bench) error {
	return b.withSwarm(ctx, simnet.Config{Storage: 49}, func(s *site) error {
		before, err := holdings(s)
		if err != nil {
			return err
		}
		var counts []int
		copies := 0
		for _, held := range before {
			counts, copies = append(counts, len(held)), copies+len(held)
		}
		fullest := float64(slices.Max(counts)*len(before)) / float64(copies)
		b.report("The fullest of 50 peers", figure{value: fullest, decimals: 2, unit: "× the mean"}.atMost(1.3))

		if _, err := s.AddStorage(ctx); err != nil {
			return err
		}
		settleErr := s.Settle(ctx)
		after, err := holdings(s)
		if err = errors.Join(settleErr, err); err != nil {
			return err
		}
		moved := 0
		for i, held := range after {
			for id := range held {
				if i == len(before) || !before[i][id] {
					moved++
				}
			}
		}
		b.report("Blocks that move when one more joins", figure{value: float64(moved*len(after)) / float64(copies), decimals: 2, unit: "× its fair share"}.atMost(1.5))
		return nil
	})
}

func holdings(s *site) (all []map[blocks.ID]bool, err error) {
	for _, n := range s.Nodes() {
		held := map[blocks.ID]bool{}
		for block, err := range n.Blocks() {
			if err != nil {
				return nil, err
			}
			held[block.ID()] = true
		}
		all = append(all, held)
	}
	return all, nil
}
