package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/bench/relay"
)

// fewSamples is for work of which each sample is slow, and all are alike.
const fewSamples = 5

// steady is enough gets to fill the cache.
const steady = 2000

// A match has zdb and PostgreSQL with the same rows, each behind a relay.
type match struct {
	*bench
	*gazetteer
	ours   *server
	theirs *postgres
	conn   *pgx.Conn // through the relay
}

func measureBesidePostgres(ctx context.Context, b *bench) error {
	g, err := b.gazetteer(ctx)
	if err != nil {
		return err
	}
	return b.withPostgres(ctx, func(p *postgres) error {
		return b.withServer(ctx, 1, func(s *server) (err error) {
			m := &match{bench: b, gazetteer: g, ours: s, theirs: p}
			m.conn, err = p.connect(ctx, p.Port())
			// Those that change the rows or the indexes come last.
			for _, measure := range []func(context.Context) error{m.coldGet, m.oneShot, m.export, m.queries, m.crowd, m.covering} {
				if err == nil {
					err = measure(ctx)
				}
			}
			return err
		})
	})
}

func fineMillis(d time.Duration) figure {
	return figure{value: d.Seconds() * 1e3, decimals: 1, unit: "ms"}
}

// of says whose figure this is.
func (f figure) of(whom string) figure {
	f.unit += " for " + whom
	return f
}

func (m *match) coldGet(ctx context.Context) error {
	c, err := m.ours.cold(ctx, fewSamples, m.getting(ctx, 1))
	if err != nil {
		return err
	}
	trips, size, took := c.at(50)
	m.report("Cold get, once connected", trips.atMost(3), size, took)
	return nil
}

func (m *match) oneShot(ctx context.Context) error {
	c, err := m.ours.newClient(ctx)
	if err != nil {
		return err
	}
	get := m.getting(ctx, 1)
	if err := errors.Join(repeat(steady, func() error { return get(c.cities()) }), c.Close()); err != nil {
		return err
	}
	m.ours.Set(papersLink)
	defer m.ours.Set(relay.Link{})
	var runs costs
	for range fewSamples {
		u, err := m.zdb(ctx, c.dir, nil, "get", "cities", fmt.Sprint(m.pick().ID), "--stats")
		if err != nil {
			return err
		}
		var stats zdb.Stats
		if err := json.Unmarshal([]byte(u.notes), &stats); err != nil {
			return err
		}
		runs.trips, runs.bytes = append(runs.trips, stats.RoundTrips), append(runs.bytes, stats.BytesIn+stats.BytesOut)
		runs.times = append(runs.times, u.took)
	}
	trips, size, took := runs.at(50)
	m.report("One-shot `zdb get`, from the dial; the time is the whole process, with scrypt", trips.atMost(6), size, took)
	return nil
}

// export sets a whole command with a cold cache against COPY on an open connection.
func (m *match) export(ctx context.Context) error {
	c, err := m.ours.newClient(ctx)
	if err == nil {
		err = c.Close()
	}
	if err != nil {
		return err
	}
	defer m.slowDown()()
	var ourLines, theirLines lineCount
	ourStart, theirStart := m.ours.Bytes(), m.theirs.Bytes()
	ours, err := m.zdb(ctx, c.dir, &ourLines, "export", "cities", "--format", "csv")
	if err != nil {
		return err
	}
	theirs, err := timed(func() error {
		_, err := m.conn.PgConn().CopyTo(ctx, &theirLines, "copy cities to stdout (format csv, header)")
		return err
	})
	if err != nil || ourLines != theirLines {
		return errors.Join(err, fmt.Errorf("zdb exported %d lines and PostgreSQL %d", ourLines, theirLines))
	}
	m.report("Export of all cities as CSV, once", ratio(ours.took, theirs, "COPY").atMost(0.6), seconds(ours.took), megabytes(m.ours.Bytes()-ourStart),
		seconds(theirs).of("COPY"), megabytes(m.theirs.Bytes()-theirStart).of("COPY"))
	return nil
}

func (m *match) slowDown() (restore func()) {
	set := func(link relay.Link) {
		m.ours.Set(link)
		m.theirs.Set(link)
	}
	set(papersLink)
	return func() { set(relay.Link{}) }
}

// A duel is the same work for both, made from a random city. Their answers must agree.
type duel struct {
	name   string
	limit  float64 // 0 if there is no target
	ours   func(*documents, city) (int64, error)
	theirs func(city) (int64, error)
}

func (m *match) fight(ctx context.Context, d duel) error {
	c, err := m.ours.newClient(ctx)
	if err != nil {
		return err
	}
	var ours, theirs []time.Duration
	turn := func() error {
		from, start := m.pick(), time.Now()
		ourAnswer, ourErr := d.ours(c.cities(), from)
		between := time.Now()
		theirAnswer, theirErr := d.theirs(from)
		ours, theirs = append(ours, between.Sub(start)), append(theirs, time.Since(between))
		if err := errors.Join(ourErr, theirErr); err != nil || ourAnswer != theirAnswer || ourAnswer == 0 {
			return errors.Join(err, fmt.Errorf("%s: zdb answers %d and PostgreSQL %d for %v", d.name, ourAnswer, theirAnswer, from))
		}
		return nil
	}
	if err := repeat(warmUps, turn); err != nil {
		return err
	}
	defer m.slowDown()()
	ours, theirs = nil, nil
	if err := repeat(m.samples, turn); err != nil {
		return err
	}
	against := ratio(median(ours), median(theirs), "PostgreSQL")
	if d.limit > 0 {
		against = against.atMost(d.limit)
	}
	m.report(d.name, against, fineMillis(median(ours)), fineMillis(median(theirs)).of("PostgreSQL"))
	return c.Close()
}

func (m *match) ranges(ctx context.Context, name string, limit float64) duel {
	return duel{name, limit,
		func(cities *documents, from city) (int64, error) { return found(ctx, cities, tenByName(from)) },
		func(from city) (int64, error) {
			return selected(ctx, m.conn, "select * from cities where name >= $1 order by name limit 10", from.Name)
		}}
}

func (m *match) queries(ctx context.Context) error {
	var doc zdb.Document
	for _, d := range []duel{
		{"Get by id", 1.2,
			func(cities *documents, from city) (int64, error) {
				_, err := cities.Get(ctx, from.ID)
				return 1, err
			},
			func(from city) (int64, error) {
				return selected(ctx, m.conn, "select * from cities where geonameid = $1", from.ID)
			}},
		{"Count of a range", 1.25,
			func(cities *documents, from city) (int64, error) {
				return cities.Count(ctx, zdb.Where("population >= ? and population <= ?", from.Population, from.Population*11/10))
			},
			func(from city) (n int64, err error) {
				err = m.conn.QueryRow(ctx, "select count(*) from cities where population between $1 and $2", from.Population, from.Population*11/10).Scan(&n)
				return n, err
			}},
		m.ranges(ctx, "Range of 10 on a plain index", 0),
		{"Insert", 1.1,
			func(cities *documents, _ city) (int64, error) {
				doc = m.another()
				_, err := cities.Put(ctx, doc)
				return 1, err
			},
			func(city) (int64, error) { return insertRow(ctx, m.conn, doc) }},
	} {
		if err := m.fight(ctx, d); err != nil {
			return err
		}
	}
	return nil
}

// covering leaves PostgreSQL its plain index, with which it needs one round trip too.
func (m *match) covering(ctx context.Context) error {
	c, err := m.ours.newClient(ctx, m.ours.direct())
	if err != nil {
		return err
	}
	if err := c.cities().DropIndex(ctx, zdb.Index{Fields: "name"}); err != nil {
		return err
	}
	if err := errors.Join(c.cities().AddIndex(ctx, zdb.Index{Fields: "name", Covering: true}), c.Close()); err != nil {
		return err
	}
	return m.fight(ctx, m.ranges(ctx, "Range of 10 on a covering index", 1.25))
}

const crowdSize = 64

// crowd inserts on loopback, with no relay.
func (m *match) crowd(ctx context.Context) (err error) {
	conns := make([]*pgx.Conn, crowdSize)
	for i := range conns {
		if conns[i], err = m.theirs.connect(ctx, m.theirs.port); err != nil {
			return err
		}
	}
	c, err := m.ours.newClient(ctx, m.ours.direct(), zdb.CacheSize(zdb.DefaultCacheSize))
	if err != nil {
		return err
	}
	var ours, theirs []time.Duration
	for range m.runs {
		ourTime, ourErr := m.insertTogether(func(_ int, doc zdb.Document) error {
			_, err := c.cities().Put(ctx, doc)
			return err
		})
		theirTime, theirErr := m.insertTogether(func(worker int, doc zdb.Document) error {
			_, err := insertRow(ctx, conns[worker], doc)
			return err
		})
		if err := errors.Join(ourErr, theirErr); err != nil {
			return err
		}
		ours, theirs = append(ours, ourTime), append(theirs, theirTime)
	}
	rate := func(times []time.Duration) figure {
		return figure{value: float64(len(m.spare)) / median(times).Seconds(), unit: "a second"}
	}
	m.report("Inserts from 64 goroutines, on loopback", ratio(median(ours), median(theirs), "PostgreSQL's time").atMost(1),
		rate(ours), rate(theirs).of("PostgreSQL"))
	return c.Close()
}

// insertTogether has a crowd commit each spare city by itself.
func (m *match) insertTogether(insert func(worker int, doc zdb.Document) error) (time.Duration, error) {
	var taken atomic.Int64
	var workers sync.WaitGroup
	errs, start := make([]error, crowdSize), time.Now()
	for worker := range crowdSize {
		workers.Go(func() {
			for i := taken.Add(1); i <= int64(len(m.spare)) && errs[worker] == nil; i = taken.Add(1) {
				errs[worker] = insert(worker, m.spare[i-1])
			}
		})
	}
	workers.Wait()
	return time.Since(start), errors.Join(errs...)
}
