package main

import (
	"context"
	"slices"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

// randomInserts is enough for the recent tree to fill and spill over many times.
const randomInserts = 15_000

func measureWrites(ctx context.Context, b *bench) error {
	return b.withCities(ctx, func(a *atlas) error {
		pool, err := a.shuffled(ctx)
		if err != nil {
			return err
		}
		// putting stores copies of random cities, whose index entries land anywhere.
		putting := func(id func() any) func(*documents) error {
			return func(cities *documents) error {
				doc := slices.Clone(pool[0])
				doc[0].Value, pool = id(), append(pool[1:], pool[0])
				_, err := cities.Put(ctx, doc)
				return err
			}
		}
		generated := putting(func() any { return nil })
		err = a.reportWarm(ctx,
			tripTarget{"Insert with a generated id", 1, generated},
			tripTarget{"Replace", 2, putting(func() any { return a.pick().ID })})
		if err != nil {
			return err
		}

		each, err := a.bytesPerWrite(ctx, generated)
		if err != nil {
			return err
		}
		b.report("Random inserts with generated ids, folds included, each", kilobytes(each).atMost(8))
		// A given id must be looked up first, which reads a leaf.
		each, err = a.bytesPerWrite(ctx, putting(func() any { return a.pick().ID + 1 + a.random.Int64N(1000) }))
		b.report("The same with given ids, scattered among the others", kilobytes(each))
		return err
	})
}

// shuffled returns whole documents in random order.
func (a *atlas) shuffled(ctx context.Context) (docs []zdb.Document, err error) {
	d, err := a.newDevice(ctx)
	if err != nil {
		return nil, err
	}
	ids := make([]int64, 3*randomInserts)
	for i, at := range a.random.Perm(len(a.all))[:len(ids)] {
		ids[i] = a.all[at].ID
	}
	found, err := d.cities().GetMany(ctx, ids)
	for i := 0; i < len(found) && err == nil; i++ {
		docs = append(docs, *found[i])
	}
	return docs, err
}

// bytesPerWrite commits documents one at a time. It leaves out the first third,
// while the recent tree still has room and folds are cheap.
func (a *atlas) bytesPerWrite(ctx context.Context, write func(*documents) error) (int64, error) {
	d, err := a.newDevice(ctx)
	if err != nil {
		return 0, err
	}
	const uncounted = randomInserts / 3
	var before simnet.Traffic
	for i := range randomInserts {
		if i == uncounted {
			before = d.client.Traffic()
		}
		if err := write(d.cities()); err != nil {
			return 0, err
		}
	}
	err = d.Close() // waits for the last fold
	cost := d.client.Traffic().Since(before)
	return (cost.BytesIn + cost.BytesOut) / (randomInserts - uncounted), err
}
