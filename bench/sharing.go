package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

// The ledger is longer than its longest share, so that each has two edges.
const (
	ledgerRows  = 1_100_000
	firstShared = 50_000
)

type ledgerRow struct {
	ID     int    `json:"_id"`
	Amount int    `json:"amount"`
	Memo   string `json:"memo"`
}

func ledger(scope zdb.Scope) *zdb.CollectionOf[ledgerRow] {
	return zdb.Collection[ledgerRow](scope, "ledger")
}

func newLedgerRow(id int, random *rand.Rand) ledgerRow {
	return ledgerRow{ID: id, Amount: random.IntN(1e6), Memo: fmt.Sprintf("%x", random.Uint64())}
}

func firstRows(count int) zdb.ShareOptions {
	return zdb.ShareOptions{Collection: "ledger", Query: zdb.Where("_id >= ? and _id < ?", firstShared, firstShared+count)}
}

func measureSharing(ctx context.Context, b *bench) (err error) {
	s := &site{bench: b}
	if s.Swarm, err = simnet.Start(ctx, simnet.Config{}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.leave()) }()
	// On a link that costs nothing, blocks would otherwise take another size.
	owner, err := s.newDevice(ctx, zdb.BlockSize(8<<10))
	if err != nil {
		return err
	}
	random := rand.New(rand.NewPCG(1, 1))
	if _, err := ledger(owner).Load(ctx, func(yield func(ledgerRow, error) bool) {
		for id := range ledgerRows {
			if !yield(newLedgerRow(id, random), nil) {
				return
			}
		}
	}, zdb.LoadOptions{}); err != nil {
		return err
	}
	if err := s.measureSlices(ctx, owner); err != nil {
		return err
	}
	shared, err := s.addReader(ctx, owner, "first", firstRows(1e6))
	if err != nil {
		return err
	}
	if err := s.measureSharedGets(ctx, shared, random); err != nil {
		return err
	}
	return s.measureSharedCommits(ctx, owner, random)
}

func (s *site) addReader(ctx context.Context, owner *device, user string, options zdb.ShareOptions) (zdb.Share, error) {
	dir, err := s.bench.newFolder()
	if err != nil {
		return zdb.Share{}, err
	}
	db, err := s.NewClient(simnet.Link{}).Init(ctx, dir, zdb.User(user))
	if err == nil {
		err = db.Close()
	}
	if err != nil {
		return zdb.Share{}, err
	}
	return owner.AddShare(ctx, user, options)
}

func (s *site) measureSlices(ctx context.Context, owner *device) error {
	cold, err := s.newDevice(ctx)
	if err == nil {
		_, err = cold.Head(ctx)
	}
	if err != nil {
		return err
	}
	var descent costs
	if err := cold.measure(&descent, func() error {
		_, err := ledger(cold).Get(ctx, 0)
		return err
	}); err != nil {
		return err
	}
	height := float64(descent.trips[0])

	var written, size atomic.Int64
	node := s.Nodes()[0]
	defer node.Watch(nil)
	node.Watch(func(r simnet.Request) {
		if r.Name == "upload" {
			written.Add(int64(len(r.Blocks)))
		}
		if r.Name == "upload" || r.Name == "append" {
			size.Add(int64(len(r.Message)))
		}
	})
	for _, rows := range []int{100, 10_000, 1_000_000} {
		written.Store(0)
		size.Store(0)
		added, err := s.addReader(ctx, owner, fmt.Sprint("reader of ", rows), firstRows(rows))
		if err != nil {
			return err
		}
		// Each of two edges may take two blocks at each level.
		s.bench.report(fmt.Sprintf("Share a range of %d rows, in a tree of height %.0f", rows, height),
			figure{value: float64(written.Load()), unit: "blocks"}.atMost(4*height), kilobytes(size.Load()))
		if err := owner.RevokeShare(ctx, added.ID); err != nil {
			return err
		}
	}
	return nil
}

func (s *site) measureSharedGets(ctx context.Context, shared zdb.Share, random *rand.Rand) error {
	var devices [2]*device
	var gets [2]costs
	for i, options := range [][]zdb.Option{nil, {zdb.User(shared.Reader.User), zdb.ReadShare(shared.ID)}} {
		var err error
		if devices[i], err = s.newDevice(ctx, options...); err != nil {
			return err
		}
	}
	// The two take turns, and read the same rows.
	for n := range warmUps + s.bench.samples {
		id := firstShared + random.IntN(1e6)
		for i, d := range devices {
			get := func() error {
				_, err := ledger(d).Get(ctx, id)
				return err
			}
			var err error
			if n < warmUps {
				err = get()
			} else {
				err = d.measure(&gets[i], get)
			}
			if err != nil {
				return err
			}
		}
	}
	trips, size, took := gets[0].at(50)
	s.bench.report("The owner's warm get", trips, size, took)
	trips, size, took = gets[1].at(50)
	s.bench.report("A reader's warm get", trips.atMost(1), size, took, ratio(median(gets[1].times), median(gets[0].times), "the owner's").atMost(1.15))
	return nil
}

func (s *site) measureSharedCommits(ctx context.Context, owner *device, random *rand.Rand) error {
	commits := func(id int) (costs, error) {
		return owner.measureWarm(s.bench.samples, func() error {
			_, err := ledger(owner).Put(ctx, newLedgerRow(id, random))
			return err
		})
	}
	outside, err := commits(0)
	if err != nil {
		return err
	}
	one, err := commits(firstShared)
	for n := 2; n <= 100 && err == nil; n++ {
		_, err = s.addReader(ctx, owner, fmt.Sprint("reader ", n), firstRows(1e6))
	}
	if err != nil {
		return err
	}
	hundred, err := commits(firstShared)
	if err != nil {
		return err
	}
	trips, size, took := outside.at(50)
	s.bench.report("A commit outside the share", trips, size, took)
	trips, size, took = one.at(50)
	s.bench.report("A commit in a share with 1 reader", trips, size, took)
	trips, size, took = hundred.at(50)
	bytes := figure{value: float64(median(hundred.bytes)) / float64(median(one.bytes)), decimals: 2, unit: "× the bytes with 1"}
	s.bench.report("The same with 100 readers", trips.atMost(1), size, took, bytes.atMost(1.05), ratio(median(hundred.times), median(one.times), "the time").atMost(1.05))
	return nil
}
