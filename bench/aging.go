package main

import (
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

const singleCommits = 100_000

// measureAging counts round trips, which need no real socket, so it runs on simnet.
func measureAging(ctx context.Context, b *bench) error {
	g, err := b.gazetteer(ctx)
	if err != nil {
		return err
	}
	ids := make([]int64, singleCommits)
	for i, at := range g.random.Perm(len(g.all))[:singleCommits] {
		ids[i] = g.all[at].ID
	}
	db, err := b.embeddedCities(ctx)
	if err != nil {
		return err
	}
	docs, err := zdb.Collection[zdb.Document](db, "cities").GetMany(ctx, ids)
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	load := func(cities *documents, docs []*zdb.Document) error {
		_, err := cities.Load(ctx, func(yield func(zdb.Document, error) bool) {
			for i := range docs {
				if !yield(*docs[i], nil) {
					return
				}
			}
		}, zdb.LoadOptions{Indexes: citiesLoad.Indexes})
		return err
	}
	fresh, err := b.coldAfter(ctx, ids, func(cities *documents) error { return load(cities, docs) })
	if err != nil {
		return err
	}
	aged, err := b.coldAfter(ctx, ids, func(cities *documents) error {
		err := load(cities, nil)
		for i := 0; i < len(docs) && err == nil; i++ {
			_, err = cities.Put(ctx, *docs[i])
		}
		return err
	})
	if err != nil {
		return err
	}
	_, size, took := fresh.at(50)
	most := roundTrips(slices.Max(fresh.trips))
	b.report("Cold get after a load of 100,000 cities", most, size, took)
	_, size, took = aged.at(50)
	b.report("Cold get after 100,000 single commits of them, in random order", roundTrips(slices.Max(aged.trips)).atMost(most.value), size, took)
	return nil
}

// coldAfter fills a new swarm, and has new devices get one of the ids each.
func (b *bench) coldAfter(ctx context.Context, ids []int64, fill func(*documents) error) (c costs, err error) {
	s := &site{bench: b}
	if s.Swarm, err = simnet.Start(ctx, simnet.Config{}); err != nil {
		return c, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	visit := func(work func(*device) error) error {
		d, err := s.newDevice(ctx)
		if err != nil {
			return err
		}
		return errors.Join(work(d), d.Close())
	}
	err = visit(func(d *device) error { return fill(d.cities()) })
	for i := 0; i < len(ids) && err == nil; i += len(ids) / 10 {
		err = visit(func(d *device) error {
			return d.measure(&c, func() error {
				_, err := d.cities().Get(ctx, ids[i])
				return err
			})
		})
	}
	return c, err
}
