package main

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

// city holds what queries are made from.
type city struct {
	ID         int64  `json:"_id"`
	Name       string `json:"name"`
	Country    string `json:"country_code"`
	Population int64  `json:"population"`
}

type documents = zdb.CollectionOf[zdb.Document]

// atlas is a site with the cities load, and a seeded source of cities to ask for.
type atlas struct {
	*site
	all    []city
	random *rand.Rand
}

func (b *bench) withCities(ctx context.Context, measure func(*atlas) error) error {
	return b.withSite(ctx, simnet.Config{}, "cities", "cities.csv.gz", citiesLoad, func(s *site) error {
		d, err := s.newDevice(ctx)
		if err != nil {
			return err
		}
		a := &atlas{site: s, random: rand.New(rand.NewPCG(1, 2))}
		for c, err := range zdb.Collection[city](d.DB, "cities").Find(ctx, zdb.All().Sort("_id")) {
			if err != nil {
				return err
			}
			a.all = append(a.all, c)
		}
		return measure(a)
	})
}

func (a *atlas) pick() city { return a.all[a.random.IntN(len(a.all))] }

func (d *device) cities() *documents { return zdb.Collection[zdb.Document](d.DB, "cities") }

// warm measures work on a device of its own, so that no row profits from another.
func (a *atlas) warm(ctx context.Context, work func(*documents) error) (costs, error) {
	d, err := a.newDevice(ctx)
	if err != nil {
		return costs{}, err
	}
	return d.measureWarm(a.bench.samples, func() error { return work(d.cities()) })
}

// cold measures work as the first thing that each of several devices does.
func (a *atlas) cold(ctx context.Context, samples int, work func(*documents) error) (c costs, err error) {
	for range samples {
		d, err := a.newDevice(ctx)
		if err == nil {
			err = d.measure(&c, func() error { return work(d.cities()) })
		}
		if err != nil {
			return c, err
		}
	}
	return c, nil
}

// A tripTarget is work that may take so many round trips when warm.
type tripTarget struct {
	name  string
	trips float64
	work  func(*documents) error
}

func (a *atlas) reportWarm(ctx context.Context, targets ...tripTarget) error {
	for _, target := range targets {
		c, err := a.warm(ctx, target.work)
		if err != nil {
			return fmt.Errorf("%s: %w", target.name, err)
		}
		trips, size, took := c.at(50)
		a.bench.report(target.name, trips.atMost(target.trips), size, took)
	}
	return nil
}

// finding returns work that runs a query made from a random city. The city
// itself must match, so an empty answer is an error and not a fast sample.
func (a *atlas) finding(ctx context.Context, query func(city) zdb.Query) func(*documents) error {
	return func(cities *documents) error {
		from := a.pick()
		found := 0
		for _, err := range cities.Find(ctx, query(from)) {
			if found++; err != nil {
				return err
			}
		}
		if found == 0 {
			return fmt.Errorf("the query for %v found nothing", from)
		}
		return nil
	}
}
