package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"

	"github.com/zdb/zdb"
)

// idStride is above every id of the cities.
const idStride = 100_000_000

// citiesFile returns a CSV file with the cities so many times over. Copies
// differ in their ids, so they lie too far apart to compress each other.
func (b *bench) citiesFile(times int) (string, error) {
	once, err := b.unzipped("cities.csv.gz")
	if times == 1 || err != nil {
		return once, err
	}
	path := filepath.Join(b.scratch, fmt.Sprintf("cities-%d.csv", times))
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	text, err := os.ReadFile(once)
	if err != nil {
		return "", err
	}
	file, err := os.Create(path)
	if err != nil {
		return "", err
	}
	header, rows, _ := bytes.Cut(text, []byte("\n"))
	w := bufio.NewWriter(file)
	fmt.Fprintf(w, "%s\n", header)
	for i := range int64(times) {
		for row := range bytes.Lines(rows) {
			digits, rest, _ := bytes.Cut(row, []byte(","))
			id, err := strconv.ParseInt(string(digits), 10, 64)
			if err != nil {
				return "", errors.Join(err, file.Close())
			}
			fmt.Fprintf(w, "%d,%s", id+i*idStride, rest)
		}
	}
	return path, errors.Join(w.Flush(), file.Close())
}

// A gazetteer is the cities in memory: a seeded source of things to ask for and to insert.
type gazetteer struct {
	all    []city
	spare  []zdb.Document // whole cities in random order, with no _id
	random *rand.Rand
}

func (b *bench) gazetteer(ctx context.Context) (_ *gazetteer, err error) {
	const spares = 20_000
	db, err := b.embeddedCities(ctx)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	g := &gazetteer{random: rand.New(rand.NewPCG(1, 2))}
	for c, err := range zdb.Collection[city](db, "cities").Find(ctx, zdb.All().Sort("_id")) {
		if err != nil {
			return nil, err
		}
		g.all = append(g.all, c)
	}
	for range spares {
		doc, err := zdb.Collection[zdb.Document](db, "cities").Get(ctx, g.pick().ID)
		if err != nil {
			return nil, err
		}
		g.spare = append(g.spare, doc[1:])
	}
	return g, nil
}

// embeddedCities opens the cities load, which is made once and only read.
func (b *bench) embeddedCities(ctx context.Context) (*zdb.DB, error) {
	dir := filepath.Join(b.scratch, "embedded")
	if _, err := os.Stat(dir); err != nil {
		path, err := b.citiesFile(1)
		if err != nil {
			return nil, err
		}
		if _, _, err := loadEmbedded(ctx, dir, path); err != nil {
			return nil, err
		}
	}
	return zdb.Open(ctx, dir, zdb.Passphrase(passphrase))
}

func (g *gazetteer) pick() city { return g.all[g.random.IntN(len(g.all))] }

func (g *gazetteer) another() zdb.Document { return g.spare[g.random.IntN(len(g.spare))] }

// getting returns work that gets a random city from a load of so many times the cities.
func (g *gazetteer) getting(ctx context.Context, times int) func(*documents) error {
	return func(cities *documents) error {
		_, err := cities.Get(ctx, g.pick().ID+g.random.Int64N(int64(times))*idStride)
		return err
	}
}

// found returns how many documents a query gives.
func found(ctx context.Context, cities *documents, q zdb.Query) (n int64, err error) {
	for _, err := range cities.Find(ctx, q) {
		if n++; err != nil {
			return 0, err
		}
	}
	return n, nil
}
