package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/node"
	"github.com/zdb/zdb/simnet"
)

const (
	crowdClients = 200
	crowdWriters = 16
	crowdTime    = 10 * time.Second
)

type tally struct {
	ID    string `json:"_id,omitempty"`
	Count int64  `json:"count"`
}

func tallies(db *zdb.DB) *zdb.CollectionOf[tally] { return zdb.Collection[tally](db, "tallies") }

// A crowd is clients that commit at once, each on a connection of its own.
type crowd []*zdb.DB

func measureCrowd(ctx context.Context, b *bench) error {
	dir, err := b.newFolder()
	if err != nil {
		return err
	}
	n, err := node.Start(ctx, node.Config{Dir: dir})
	if err != nil {
		return err
	}
	way := zdb.RecoveryCode(zdb.NewRecoveryCode()) // which spares 200 runs of scrypt
	onLoopback := func(user func(int) string) entrance {
		known := map[string]bool{}
		return func(i int, dir string) (*zdb.DB, error) {
			token, err := n.Invite(ctx, node.RoleUser)
			if err != nil {
				return nil, err
			}
			open := zdb.Login
			if !known[user(i)] {
				open, known[user(i)] = zdb.Init, true
			}
			return open(ctx, dir, zdb.Join(token), zdb.User(user(i)), way)
		}
	}
	err = b.withCrowd(crowdClients, onLoopback(func(i int) string { return fmt.Sprint("user", i) }), func(c crowd) error {
		_, err := c.commit(b, fmt.Sprintf("%d clients, a database each, loopback", len(c)), inserting(ctx))
		return err
	})
	if err == nil {
		err = b.measureWriters(ctx, "loopback", onLoopback(func(int) string { return "team" }))
	}
	if err := errors.Join(err, n.Close()); err != nil {
		return err
	}

	swarm, err := simnet.Start(ctx, simnet.Config{})
	if err != nil {
		return err
	}
	err = b.measureWriters(ctx, "slow link", func(i int, dir string) (*zdb.DB, error) {
		if i == 0 {
			return swarm.NewClient(slowLink).Init(ctx, dir)
		}
		return swarm.NewClient(slowLink).Login(ctx, dir)
	})
	return errors.Join(err, swarm.Close())
}

type entrance func(i int, dir string) (*zdb.DB, error)

func (b *bench) withCrowd(size int, open entrance, measure func(crowd) error) (err error) {
	var c crowd
	defer func() {
		for _, db := range c {
			err = errors.Join(err, db.Close())
		}
	}()
	for i := range size {
		dir, err := b.newFolder()
		if err != nil {
			return err
		}
		db, err := open(i, dir)
		if err != nil {
			return err
		}
		c = append(c, db)
	}
	return measure(c)
}

func inserting(ctx context.Context) func(*zdb.DB) error {
	return func(db *zdb.DB) error {
		_, err := tallies(db).Put(ctx, tally{Count: 1})
		return err
	}
}

func (b *bench) measureWriters(ctx context.Context, link string, open entrance) error {
	return b.withCrowd(crowdWriters, open, func(c crowd) error {
		if _, err := tallies(c[0]).Put(ctx, tally{ID: "hot"}); err != nil {
			return err
		}
		inserts, err := c.commit(b, fmt.Sprintf("%d writers, no conflicts, %s", len(c), link), inserting(ctx))
		if err != nil {
			return err
		}
		increments, err := c.commit(b, fmt.Sprintf("%d writers, one hot counter, %s", len(c), link), func(db *zdb.DB) error {
			_, err := tallies(db).Update(ctx, "hot", zdb.Increment("count", 1))
			return err
		})
		if err != nil {
			return err
		}
		hot, getErr := tallies(c[0]).Get(ctx, "hot")
		stored, err := tallies(c[0]).Count(ctx, zdb.All())
		if err = errors.Join(getErr, err); err == nil && (hot.Count != increments || stored != inserts+1) {
			err = fmt.Errorf("%d inserts and %d increments left %d documents and a count of %d", inserts, increments, stored, hot.Count)
		}
		return err
	})
}

// commit has each client commit without pause, reports a row, and returns the number of commits.
func (c crowd) commit(b *bench, work string, commit func(*zdb.DB) error) (int64, error) {
	times, errs := make([][]time.Duration, len(c)), make([]error, len(c))
	var clients sync.WaitGroup
	start := time.Now()
	for i, db := range c {
		clients.Go(func() {
			for errs[i] == nil && (len(times[i]) == 0 || time.Since(start) < crowdTime) {
				began := time.Now()
				errs[i] = commit(db)
				times[i] = append(times[i], time.Since(began))
			}
		})
	}
	clients.Wait()
	took, all := time.Since(start), slices.Concat(times...)
	if err := errors.Join(errs...); err != nil {
		return 0, fmt.Errorf("%s: %w", work, err)
	}
	slices.SortFunc(times, func(a, b []time.Duration) int { return len(a) - len(b) })
	least, most := float64(len(times[0])), float64(len(times[len(c)-1]))
	tail := millis(percentile(all, 99))
	tail.unit = "ms at the 99th percentile"
	b.report(work, figure{value: float64(len(all)) / took.Seconds(), unit: "commits/s"}, tail,
		figure{value: least, unit: "commits by the slowest"}, figure{value: most, unit: "by the fastest"},
		figure{value: most / least, decimals: 2, unit: "× as many"}.atMost(3))
	return int64(len(all)), nil
}
