package main

import (
	"context"
	"errors"

	"github.com/zdb/zdb"
)

func measurePlans(ctx context.Context, b *bench) error {
	return b.withCities(ctx, func(a *atlas) error {
		err := a.reportWarm(ctx,
			tripTarget{"Count of a range", 1, func(cities *documents) error {
				x, y := a.pick().Name, a.pick().Name
				n, err := cities.Count(ctx, zdb.Where("name between ? and ?", min(x, y), max(x, y)))
				if err == nil && n == 0 {
					err = errors.New("the range is empty")
				}
				return err
			}},
			tripTarget{"`country_code = ? and population > ?`, sorted, limit 10", 2, a.finding(ctx, func(from city) zdb.Query {
				return zdb.Where("country_code = ? and population > ?", from.Country, from.Population-1).Sort("population").Limit(10)
			})},
			tripTarget{"`name = ? and population > ?`, on two indexes", 4, a.finding(ctx, func(from city) zdb.Query {
				return zdb.Where("name = ? and population > ?", from.Name, from.Population/2-1)
			})})
		if err != nil {
			return err
		}
		d, err := a.newDevice(ctx)
		if err != nil {
			return err
		}
		if err := d.cities().AddIndex(ctx, zdb.Index{Fields: "name", Covering: true}); err != nil {
			return err
		}
		return a.reportWarm(ctx, tripTarget{"Range of 10 on a covering index", 1, a.finding(ctx, tenByName)})
	})
}
