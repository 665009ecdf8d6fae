package main

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/zdb/zdb"
)

const (
	overwrites          = 100_000
	overwritesPerCommit = 50 // few enough to go through the tail and the folds
)

func measureSpace(ctx context.Context, b *bench) error {
	path, err := b.unzipped("cities.csv.gz")
	if err != nil {
		return err
	}
	worn, err := b.newFolder()
	if err != nil {
		return err
	}
	fresh, err := b.newFolder()
	if err != nil {
		return err
	}
	overwritten, err := sizeAfter(ctx, worn, func(db *zdb.DB) error {
		if err := db.Retain(ctx, 0); err != nil {
			return err
		}
		if _, err := importFile(ctx, db, "cities", path, citiesLoad); err != nil {
			return err
		}
		return overwriteCities(ctx, db)
	})
	if err != nil {
		return err
	}
	var loaded int64
	erased, err := sizeAfter(ctx, worn, func(from *zdb.DB) (err error) {
		loaded, err = sizeAfter(ctx, fresh, func(to *zdb.DB) error {
			all := zdb.Collection[zdb.Document](from, "cities").Find(ctx, zdb.All().Sort("_id"))
			_, err := zdb.Collection[zdb.Document](to, "cities").Load(ctx, all, zdb.LoadOptions{Indexes: citiesLoad.Indexes})
			return err
		})
		return errors.Join(err, from.Retain(ctx, 0))
	})
	if err != nil {
		return err
	}
	growth := func(size int64) figure {
		return figure{value: float64(size) / float64(loaded), decimals: 2, unit: "× a fresh load"}.atMost(1.5)
	}
	b.report("A fresh load of the overwritten cities", megabytes(loaded))
	b.report("After 100,000 random overwrites, with no history kept", megabytes(overwritten), growth(overwritten))
	b.report("The same after another `retain 0`", megabytes(erased), growth(erased))
	return nil
}

// sizeAfter does work on an embedded database, closes it, and measures its whole folder.
func sizeAfter(ctx context.Context, dir string, work func(*zdb.DB) error) (int64, error) {
	db, err := zdb.Open(ctx, dir, zdb.Passphrase("benchmark"))
	if err != nil {
		return 0, err
	}
	if err := errors.Join(work(db), db.Close()); err != nil {
		return 0, err
	}
	return folderSize(dir)
}

// overwriteCities gives random cities the population of others, which also moves two index entries each.
func overwriteCities(ctx context.Context, db *zdb.DB) error {
	var all []city
	for c, err := range zdb.Collection[city](db, "cities").Find(ctx, zdb.All().Sort("_id")) {
		if err != nil {
			return err
		}
		all = append(all, c)
	}
	random := rand.New(rand.NewPCG(1, 2))
	pick := func() city { return all[random.IntN(len(all))] }
	for range overwrites / overwritesPerCommit {
		err := db.Update(ctx, func(tx *zdb.Tx) (err error) {
			for i := 0; i < overwritesPerCommit && err == nil; i++ {
				_, err = zdb.Collection[city](tx, "cities").Update(ctx, pick().ID, zdb.Set("population", pick().Population))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
