package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/oramtest"
	"github.com/zdb/zdb/oram"
	"github.com/zdb/zdb/simnet"
)

const (
	evictEvery = 46 // reads
	topSlots   = 32 // that the client keeps of a store the size of the cities load
)

// A reader is the one client of a database with the cities load, in either mode.
type reader struct {
	*device
	ids    []int64
	random *rand.Rand
}

func (r *reader) get(ctx context.Context) error {
	_, err := r.cities().Get(ctx, r.ids[r.random.IntN(len(r.ids))])
	return err
}

func (r *reader) moved() int64 {
	traffic := r.client.Traffic()
	return traffic.BytesIn + traffic.BytesOut
}

// rest waits until the link has been idle for a while.
func (r *reader) rest(quiet time.Duration) {
	for before := int64(-1); before != r.moved(); time.Sleep(quiet) {
		before = r.moved()
	}
}

// readings are what one mode costs.
type readings struct {
	occasional  costs
	bytesPerGet float64 // evictions and saves included
	everySecond costs
	slow, free  float64 // gets a second
}

func (r *reader) take(ctx context.Context) (m readings, err error) {
	get := func() error { return r.get(ctx) }
	if _, err := r.measureWarm(0, get); err != nil {
		return m, err
	}
	// One at a time is the dearest way: a burst shares the buckets of its evictions.
	const evictions = 28 // the state is copied whole about every 14
	r.rest(time.Second)
	before := r.moved()
	for i := range evictions * evictEvery {
		if i%16 == 0 {
			r.rest(100 * time.Millisecond)
			err = r.measure(&m.occasional, get)
		} else {
			err = get()
		}
		if err != nil {
			return m, err
		}
		r.rest(5 * time.Millisecond)
	}
	r.rest(time.Second)
	m.bytesPerGet = float64(r.moved()-before) / (evictions * evictEvery)

	if m.free, err = r.sustain(ctx, 100*evictEvery); err != nil {
		return m, err
	}
	r.client.SetLink(slowLink)
	defer r.client.SetLink(simnet.Link{})
	for range evictEvery {
		start := time.Now()
		if err := get(); err != nil {
			return m, err
		}
		m.everySecond.times = append(m.everySecond.times, time.Since(start))
		time.Sleep(time.Second - time.Since(start))
	}
	r.rest(2 * time.Second)
	m.slow, err = r.sustain(ctx, 8*evictEvery)
	return m, err
}

// sustain returns the rate of gets in a row, counting the time that their evictions take.
func (r *reader) sustain(ctx context.Context, gets int) (perSecond float64, err error) {
	start := time.Now()
	for range gets {
		if err := r.get(ctx); err != nil {
			return 0, err
		}
	}
	// The lease is renewed every few seconds, which is no eviction.
	const quiet, chatter = 500 * time.Millisecond, 2000
	for before := int64(0); r.moved()-before > chatter; time.Sleep(quiet) {
		before = r.moved()
	}
	return float64(gets) / (time.Since(start) - quiet).Seconds(), nil
}

func measureOblivious(ctx context.Context, b *bench) error {
	return b.withCities(ctx, func(a *atlas) error {
		var ids []int64
		for _, c := range a.all {
			ids = append(ids, c.ID)
		}
		owner, err := a.newDevice(ctx)
		if err != nil {
			return err
		}
		plain, err := owner.Usage(ctx)
		if err != nil {
			return err
		}
		start := time.Now()
		if err := owner.CopyDatabase(ctx, "hidden", zdb.DatabaseOptions{Oblivious: true}, nil); err != nil {
			return err
		}
		copying := time.Since(start)
		both, err := owner.Usage(ctx)
		if err != nil {
			return err
		}
		checker, err := a.newDevice(ctx, zdb.Database("hidden"))
		if err != nil {
			return err
		}
		report, err := checker.Check(ctx, nil)
		if err = errors.Join(err, checker.Close()); err != nil {
			return err
		}
		stored := both.Used - plain.Used
		b.report("Copy into the mode", seconds(copying), figure{value: float64(report.Blocks), unit: "blocks"}, megabytes(report.Bytes))
		b.report("Peers' storage, one replica", megabytes(stored), times(float64(stored)/float64(plain.Used)))

		// The top level and the cache together hold 3% of the blocks.
		cache := zdb.CacheSize(report.Bytes*3/100 - topSlots*btree.DefaultBlockSize)
		var modes [2]readings
		for i, name := range []string{"main", "hidden"} {
			d, err := a.openWith(ctx, (*simnet.Client).Login, zdb.Database(name), cache)
			if err == nil {
				modes[i], err = (&reader{d, ids, rand.New(rand.NewPCG(1, 2))}).take(ctx)
			}
			if err != nil {
				return err
			}
		}
		b.reportOblivious(modes[0], modes[1])
		return nil
	})
}

type opener func(*simnet.Client, context.Context, string, ...zdb.Option) (*zdb.DB, error)

// openWith is newDevice with no cache but the one that the options give.
func (s *site) openWith(ctx context.Context, open opener, options ...zdb.Option) (*device, error) {
	dir, err := s.bench.newFolder()
	if err != nil {
		return nil, err
	}
	d := &device{client: s.NewClient(simnet.Link{})}
	if d.DB, err = open(d.client, ctx, dir, options...); err != nil {
		return nil, err
	}
	s.devices = append(s.devices, d)
	return d, nil
}

func times(factor float64) figure { return figure{value: factor, decimals: 1, unit: "× plain"} }

func (b *bench) reportOblivious(plain, hidden readings) {
	trips, size, took := hidden.occasional.at(50)
	inBlocks := figure{value: float64(median(hidden.occasional.bytes)) / btree.DefaultBlockSize, decimals: 2, unit: "blocks"}
	b.report("One block read, before the answer", trips.atMost(1), inBlocks.atMost(1.1), size)
	b.report("Bytes moved for a get, all told", kilobytes(int64(hidden.bytesPerGet)), times(hidden.bytesPerGet/plain.bytesPerGet).atMost(24))
	b.report("An occasional get, warm branches", took, ratio(median(hidden.occasional.times), median(plain.occasional.times), "plain").atMost(1.3))
	b.report("A get every second: median, slowest", millis(median(hidden.everySecond.times)), millis(percentile(hidden.everySecond.times, 100)))
	rate := func(n float64, mode string) figure { return figure{value: n, unit: "a second " + mode} }
	b.report("Sustained gets, slow link", rate(hidden.slow, "oblivious"), rate(plain.slow, "plain"))
	b.report("Sustained gets, free link", rate(hidden.free, "oblivious"), rate(plain.free, "plain"))
}

// measureStash reads a full store in a cycle, which is the worst case: no read
// finds its block still in the stash. The stash does not depend on the blocks' size.
func measureStash(ctx context.Context, b *bench) (err error) {
	const count, accesses = 2944, 1_000_000
	dir, err := b.newFolder()
	if err != nil {
		return err
	}
	store, err := oram.Open(ctx, oram.Config{Peers: new(oramtest.Swarm).Connect(), Dir: dir, BlockSize: 64})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close(ctx)) }()
	var all []blocks.Block
	var ids []blocks.ID
	for n := range uint64(count) {
		block := blocks.Block(binary.BigEndian.AppendUint64(nil, n))
		all, ids = append(all, block), append(ids, block.ID())
	}
	if err := errors.Join(store.Put(ctx, all), store.Commit(ctx, oram.Change{Add: ids})); err != nil {
		return err
	}
	var held []int
	for done := 0; done < accesses; done += evictEvery {
		found, err := store.Get(ctx, ids[done%count:][:evictEvery])
		if err = errors.Join(err, store.Commit(ctx, oram.Change{})); err != nil {
			return err
		} else if found[0].ID() != ids[done%count] {
			return fmt.Errorf("access %d returned another block", done)
		}
		held = append(held, store.Usage().Held)
	}
	inBlocks := func(n int) figure { return figure{value: float64(n), unit: "blocks"} }
	b.report("Stash and top level after each eviction of a million accesses: median, most",
		inBlocks(median(held)), inBlocks(percentile(held, 100)).atMost(float64(store.Usage().HeldLimit)))
	return nil
}
