package main

import (
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb"
)

func tenByName(from city) zdb.Query { return zdb.Where("name >= ?", from.Name).Sort("name").Limit(10) }

func measureReads(ctx context.Context, b *bench) error {
	return b.withCities(ctx, func(a *atlas) error {
		getting := func(n int) func(*documents) error {
			return func(cities *documents) error {
				ids := make([]int64, n)
				for i := range ids {
					ids[i] = a.pick().ID
				}
				docs, err := cities.GetMany(ctx, ids)
				if err == nil && slices.Contains(docs, nil) {
					err = errors.New("a city is missing")
				}
				return err
			}
		}
		warm, err := a.warm(ctx, getting(1))
		if err != nil {
			return err
		}
		trips, size, took := warm.at(50)
		b.report("Get by id, warm", trips.atMost(1), size.atMost(10), took)

		cold, err := a.cold(ctx, b.samples, getting(1))
		if err != nil {
			return err
		}
		trips, size, took = cold.at(50)
		b.report("Get by id, cold", trips.atMost(4), size, took)

		// One sample moves megabytes, and all are alike.
		many, err := a.cold(ctx, 1, getting(1000))
		if err != nil {
			return err
		}
		manyTrips, size, took := many.at(50)
		b.report("1,000 ids in one call, cold", manyTrips.atMost(trips.value), size, took)

		return a.reportWarm(ctx,
			tripTarget{"Range on name, limit 10, warm, with the documents", 2, a.finding(ctx, tenByName)},
			tripTarget{"The same on population", 2, a.finding(ctx, func(from city) zdb.Query {
				return zdb.Where("population >= ?", from.Population).Limit(10)
			})})
	})
}
