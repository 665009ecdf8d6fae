package main

import (
	"context"
	"errors"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

// The targets are set for this link and this cache.
var slowLink = simnet.Link{Latency: 50 * time.Millisecond, Bandwidth: 1e6}

const cacheSize = 5e6

// A site is a simulated swarm with one account.
type site struct {
	*simnet.Swarm
	bench   *bench
	devices []*device
}

// A device is a client of a site, with a folder and a cache of its own. Its
// link costs nothing, except while it measures.
type device struct {
	*zdb.DB
	client *simnet.Client
}

// withSite runs measure on a swarm that holds a data set as a collection.
func (b *bench) withSite(ctx context.Context, config simnet.Config, collection, dataSet string, options zdb.ImportOptions, measure func(*site) error) (err error) {
	path, err := b.unzipped(dataSet)
	if err != nil {
		return err
	}
	s := &site{bench: b}
	if s.Swarm, err = simnet.Start(ctx, config); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.leave()) }()
	first, err := s.newDevice(ctx)
	if err != nil {
		return err
	}
	if _, err := importFile(ctx, first.DB, collection, path, options); err != nil {
		return err
	}
	if err := first.Close(); err != nil {
		return err
	}
	return measure(s)
}

// leave closes the devices, and then the swarm.
func (s *site) leave() (err error) {
	for _, d := range s.devices {
		err = errors.Join(err, d.Close())
	}
	return errors.Join(err, s.Close())
}

// newDevice returns a device that is connected and logged in, and has read nothing.
func (s *site) newDevice(ctx context.Context, options ...zdb.Option) (*device, error) {
	dir, err := s.bench.newFolder()
	if err != nil {
		return nil, err
	}
	d := &device{client: s.NewClient(simnet.Link{})}
	open := d.client.Login
	if len(s.devices) == 0 {
		open = d.client.Init
	}
	d.DB, err = open(ctx, dir, append(options, zdb.CacheSize(cacheSize))...)
	if err != nil {
		return nil, err
	}
	s.devices = append(s.devices, d)
	return d, nil
}

// costs holds a sample of each kind for every time that some work was done.
type costs struct {
	trips, bytes []int64 // bytes are those on the line, in and out
	times        []time.Duration
}

// at returns the figures at a percentile.
func (c costs) at(p float64) (trips, size, took figure) {
	return roundTrips(percentile(c.trips, p)), kilobytes(percentile(c.bytes, p)), millis(percentile(c.times, p))
}

// measure does work once on the slow link, and adds what it cost to c.
func (d *device) measure(c *costs, work func() error) error {
	d.client.SetLink(slowLink)
	defer d.client.SetLink(simnet.Link{})
	before, start := d.client.Traffic(), time.Now()
	err := work()
	took, cost := time.Since(start), d.client.Traffic().Since(before)
	c.trips = append(c.trips, cost.RoundTrips)
	c.bytes = append(c.bytes, cost.BytesIn+cost.BytesOut)
	c.times = append(c.times, took)
	return err
}

// warmUps is enough to meet most branches, and few of the leaves.
const warmUps = 100

// measureWarm does work, which must differ each time, first to warm the cache
// and then to take samples.
func (d *device) measureWarm(samples int, work func() error) (c costs, err error) {
	for i := 0; i < warmUps && err == nil; i++ {
		err = work()
	}
	for i := 0; i < samples && err == nil; i++ {
		err = d.measure(&c, work)
	}
	return c, err
}
