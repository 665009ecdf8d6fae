package txn_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/wire"
)

func put(ctx context.Context, tx *txn.Tx, key, value string) error {
	_, exists, err := tx.Get(ctx, txn.Key(key))
	if exists {
		tx.Replace(txn.Key(key), txn.Value(value))
	} else {
		tx.Insert(txn.Key(key), txn.Value(value))
	}
	return err
}

func set(t *testing.T, db *txn.DB, key, value string) {
	t.Helper()
	must(t, db.Update(t.Context(), func(tx *txn.Tx) error { return put(t.Context(), tx, key, value) }))
}

func read(ctx context.Context, db *txn.DB, key string) (value string, err error) {
	err = db.View(ctx, func(tx *txn.Tx) error {
		stored, _, err := tx.Get(ctx, txn.Key(key))
		value = string(stored)
		return err
	})
	return value, err
}

func expect(t *testing.T, db *txn.DB, key, want string) {
	t.Helper()
	if got, err := read(t.Context(), db, key); err != nil || got != want {
		t.Fatalf("%s = %q, %v; want %q", key, got, err, want)
	}
}

// load streams count keys whose values depend on the generation.
func load(ctx context.Context, db *txn.DB, count int, generation uint64) error {
	return db.Bulk(ctx, func(tx *txn.Tx) error {
		return tx.Stream(ctx, func(yield func(txn.Change, error) bool) {
			random := rand.New(rand.NewPCG(generation, 0))
			for n := 5; n < count; n++ {
				if !yield(txn.Change{Key: keyOf(n), Value: fmt.Appendf(nil, "%d %x", generation, random.Uint64())}, nil) {
					return
				}
			}
		})
	})
}

// tap stands between a client and its node.
type tap struct {
	wire.Conn
	around func(req wire.Request, send func() (wire.Reply, error)) (wire.Reply, error)
}

func (c *tap) Start(ctx context.Context, req wire.Request) wire.Pending {
	reply, err := c.around(req, func() (wire.Reply, error) { return c.Conn.Start(ctx, req)() })
	return func() (wire.Reply, error) { return reply, err }
}

func tapped(node *txntest.Node, config txn.Config, around func(wire.Request, func() (wire.Reply, error)) (wire.Reply, error)) *txn.DB {
	config = node.Connect(config)
	config.Conn = &tap{config.Conn, around}
	return node.Client(config)
}

func TestConflicts(t *testing.T) {
	count := func(keys txn.Range) func(context.Context, *txn.Tx) error {
		return func(ctx context.Context, tx *txn.Tx) error {
			return tx.Read(ctx, func(r *txn.Reader) { r.Count(keys) })
		}
	}
	get := func(key string) func(context.Context, *txn.Tx) error {
		return func(ctx context.Context, tx *txn.Tx) error { _, _, err := tx.Get(ctx, txn.Key(key)); return err }
	}
	for _, c := range []struct {
		name  string
		read  func(context.Context, *txn.Tx) error
		other string // the key that another client writes meanwhile
		runs  int
	}{
		{"a key that was read", get("b"), "b", 2},
		{"an absent key", get("c"), "c", 2},
		{"a key that is written", get("b"), "mine", 2},
		{"a phantom in a count", count(txn.Range{From: txn.Key("a"), To: txn.Key("d")}), "c", 2},
		{"a phantom in a scan", func(ctx context.Context, tx *txn.Tx) error {
			_, _, err := tx.Cursor(txn.Range{From: txn.Key("a")}, false).Next(ctx)
			return err
		}, "a1", 2},
		{"another key", get("b"), "c", 1},
		{"just past a range", count(txn.Range{From: txn.Key("a"), To: txn.Key("d")}), "d", 1},
	} {
		for _, size := range []int{1, 9000} {
			t.Run(fmt.Sprint(c.name, " ", size), func(t *testing.T) {
				node := txntest.NewNode(t)
				db, other := node.Client(txn.Config{TailLimit: 2000}), node.Client(txn.Config{})
				set(t, db, "b", "1")
				runs := 0
				must(t, db.Update(t.Context(), func(tx *txn.Tx) error {
					err := errors.Join(c.read(t.Context(), tx), put(t.Context(), tx, "mine", string(make([]byte, size))))
					if runs++; runs == 1 {
						set(t, other, c.other, "2")
					}
					return err
				}))
				if runs != c.runs {
					t.Errorf("ran %d times, want %d", runs, c.runs)
				}
				must(t, txntest.Check(t.Context(), other))
			})
		}
	}
}

func TestStaleFailureRunsAgain(t *testing.T) {
	node := txntest.NewNode(t)
	db, other := node.Client(txn.Config{}), node.Client(txn.Config{})
	set(t, db, "a", "1")
	set(t, other, "b", "2")
	must(t, db.Update(t.Context(), func(tx *txn.Tx) error {
		if _, found, err := tx.Get(t.Context(), txn.Key("b")); err != nil || !found {
			return errors.Join(err, errors.New("b is missing"))
		}
		return nil
	}))
}

func TestStaleReadsNeedNoNetwork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := txntest.NewNode(t)
		db, other := node.Client(txn.Config{}), node.Client(txn.Config{})
		set(t, db, "a", "old")
		set(t, other, "a", "new")
		for _, want := range []string{"old", "new"} {
			var got txn.Value
			must(t, db.ViewStale(t.Context(), time.Second, func(tx *txn.Tx) (err error) {
				got, _, err = tx.Get(t.Context(), txn.Key("a"))
				return err
			}))
			if string(got) != want {
				t.Errorf("read %q, want %q", got, want)
			}
			time.Sleep(2 * time.Second)
		}
	})
}

func TestLostAnswerCommitsOnce(t *testing.T) {
	// Meanwhile the log moves on so far that the record itself is not sent back.
	for _, meanwhile := range []string{"nothing", "a load and pruning"} {
		synctest.Test(t, func(t *testing.T) {
			node, lose := txntest.NewNode(t), new(atomic.Bool)
			other := node.Client(txn.Config{})
			must(t, other.Retain(t.Context(), 0))
			db := tapped(node, txn.Config{}, func(req wire.Request, send func() (wire.Reply, error)) (wire.Reply, error) {
				if _, appending := req.(*wire.Append); !lose.Load() {
					return send()
				} else if !appending {
					return nil, fault.Unreachable
				}
				_, err := send()
				must(t, err)
				if meanwhile != "nothing" {
					must(t, load(t.Context(), other, 2000, 1))
					time.Sleep(2 * wire.ReadLease)
				}
				must(t, other.Collect(t.Context()))
				lose.Store(false)
				return send()
			})
			set(t, db, "n", "")
			lose.Store(true)
			runs := 0
			must(t, db.Update(t.Context(), func(tx *txn.Tx) error {
				runs++
				return put(t.Context(), tx, "n", fmt.Sprint(runs))
			}))
			expect(t, other, "n", "1")
		})
	}
}

func increment(ctx context.Context, db *txn.DB, runs *atomic.Int64) error {
	return db.Update(ctx, func(tx *txn.Tx) error {
		runs.Add(1)
		value, _, err := tx.Get(ctx, txn.Key("counter"))
		time.Sleep(time.Millisecond)
		return errors.Join(err, put(ctx, tx, "counter", string(value)+"x"))
	})
}

func TestHotCounterStarvesNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := txntest.NewNode(t)
		var group sync.WaitGroup
		for range 4 {
			db := node.Client(txn.Config{TailLimit: 2000})
			for range 3 {
				group.Go(func() {
					for range 10 {
						var runs atomic.Int64
						if err := increment(t.Context(), db, &runs); err != nil || runs.Load() > 3 {
							t.Errorf("an increment ran %d times: %v", runs.Load(), err)
						}
					}
				})
			}
		}
		group.Wait()
		if value, err := read(t.Context(), node.Client(txn.Config{}), "counter"); err != nil || len(value) != 120 {
			t.Errorf("the counter is at %d after 120 increments: %v", len(value), err)
		}
	})
}

func TestCommitsAreGrouped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := tapped(txntest.NewNode(t), txn.Config{}, func(_ wire.Request, send func() (wire.Reply, error)) (wire.Reply, error) {
			time.Sleep(50 * time.Millisecond)
			return send()
		})
		set(t, db, "first", "")
		var group sync.WaitGroup
		for n := range 64 {
			group.Go(func() { set(t, db, fmt.Sprint(n), "v") })
		}
		group.Wait()
		if version, _, err := db.Head(t.Context()); err != nil || version > 4 {
			t.Errorf("64 commits took up to version %d: %v", version, err)
		}
		expect(t, db, "63", "v")
	})
}

func TestTailStaysShort(t *testing.T) {
	const limit = 4000
	node := txntest.NewNode(t)
	for n := range 60 {
		db := node.Client(txn.Config{TailLimit: limit})
		set(t, db, fmt.Sprint(n), "one commit, as from a command")
		must(t, db.Close(t.Context()))
	}
	tail := 0
	expect(t, tapped(node, txn.Config{}, func(_ wire.Request, send func() (wire.Reply, error)) (wire.Reply, error) {
		reply, err := send()
		for _, r := range reply.(*wire.Missed).Records {
			tail += len(r)
		}
		return reply, err
	}), "0", "one commit, as from a command")
	if tail > limit+1000 {
		t.Errorf("a new client read %d bytes of records", tail)
	}
}

// recording notes the blocks that a client reads.
type recording struct {
	blocks.Getter
	ids []blocks.ID
}

func (r *recording) Get(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	r.ids = append(r.ids, ids...)
	return r.Getter.Get(ctx, ids)
}

func TestGarbageWaitsForReadersAndThenGoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, node := t.Context(), txntest.NewNode(t)
		config := node.Connect(txn.Config{})
		seen := &recording{Getter: config.Conn}
		config.Blocks = seen
		writer, reader := node.Client(txn.Config{BlockSize: 512}), node.Client(config)
		must(t, writer.Retain(ctx, 0))
		must(t, load(ctx, writer, 3000, 1))
		must(t, reader.View(ctx, func(tx *txn.Tx) error {
			must(t, tx.Confirm(ctx))
			must(t, load(ctx, writer, 3000, 2))
			time.Sleep(5 * wire.ReadLease)
			must(t, writer.Collect(ctx))
			for e, err := range tx.All(ctx, txn.Range{}) {
				if err != nil || e.Value[0] != '1' {
					t.Fatalf("the old snapshot gave %q, %v", e.Value, err)
				}
			}
			return nil
		}))
		time.Sleep(2 * wire.ReadLease)
		must(t, writer.Collect(ctx))
		for _, id := range seen.ids {
			if _, err := seen.Getter.Get(ctx, []blocks.ID{id}); !errors.Is(err, blocks.ErrMissing) {
				t.Fatalf("a replaced block is still there: %v", err)
			}
		}
		if len(seen.ids) < 50 {
			t.Errorf("only %d blocks were read", len(seen.ids))
		}
		must(t, txntest.Check(ctx, reader))
	})
}

func TestIdleClientSurvivesCollection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, node := t.Context(), txntest.NewNode(t)
		busy, reader, writer := node.Client(txn.Config{}), node.Client(txn.Config{}), node.Client(txn.Config{})
		must(t, busy.Retain(ctx, 0))
		must(t, load(ctx, busy, 3000, 1))
		expect(t, reader, "a", "")
		expect(t, writer, "a", "")
		must(t, load(ctx, busy, 3000, 2))
		time.Sleep(2 * wire.ReadLease)
		must(t, busy.Collect(ctx))
		set(t, writer, string(keyOf(99)), "new")
		expect(t, reader, string(keyOf(99)), "new")
	})
}

func TestFailedBulkStoresNothing(t *testing.T) {
	ctx := t.Context()
	db := txntest.Open(t, txn.Config{BlockSize: 256})
	must(t, load(ctx, db, 500, 1))
	err := db.Bulk(ctx, func(tx *txn.Tx) error {
		_ = tx.Stream(ctx, func(yield func(txn.Change, error) bool) {
			_ = yield(txn.Change{Key: txn.Key("new"), Value: make(txn.Value, 3<<20)}, nil) &&
				yield(txn.Change{Key: txn.Key("newer")}, nil) && yield(txn.Change{}, errUndo)
		})
		return nil // Ignoring the failure must not commit half.
	})
	if !errors.Is(err, errUndo) {
		t.Errorf("Bulk: %v", err)
	}
	expect(t, db, "new", "")
}

func TestMisuseIsRefused(t *testing.T) {
	ctx, db := t.Context(), txntest.Open(t, txn.Config{})
	var leaked *txn.Tx
	must(t, db.View(ctx, func(tx *txn.Tx) error { leaked = tx; return nil }))
	_, _, afterEnd := leaked.Get(ctx, txn.Key("a"))
	write := func(key txn.Key, size int) func(*txn.Tx) error {
		return func(tx *txn.Tx) error { tx.Insert(key, make(txn.Value, size)); return tx.Flush(ctx) }
	}
	for name, err := range map[string]error{
		"after its end":  afterEnd,
		"read-only":      db.View(ctx, write(txn.Key("a"), 0)),
		"a long key":     db.Update(ctx, write(make(txn.Key, btree.MaxKeySize+1), 0)),
		"a huge catalog": db.Update(ctx, write(keyOf(0), txn.MaxResident)),
	} {
		if !errors.Is(err, fault.Invalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCheckFindsWrongWeights(t *testing.T) {
	for _, fold := range []bool{false, true} {
		ctx, db := t.Context(), txntest.NewNode(t).Client(txn.Config{})
		must(t, load(ctx, db, 5000, 1))
		must(t, db.Update(ctx, func(tx *txn.Tx) error { tx.Insert(keyOf(77), nil); return nil }))
		if fold {
			must(t, db.Fold(ctx))
		}
		if err := txntest.Check(ctx, db); !errors.Is(err, fault.Corrupt) {
			t.Errorf("folded %v: %v", fold, err)
		}
	}
}

// Leases serve progress alone, so losing one must not let a stale cursor through.
func TestLostLeaseLosesNoCommit(t *testing.T) {
	ctx, node := t.Context(), txntest.NewNode(t)
	config, other := node.Connect(txn.Config{WriteBuffer: 100}), node.Client(txn.Config{})
	db := node.Client(config)
	must(t, load(ctx, db, 500, 1))
	err := db.Bulk(ctx, func(tx *txn.Tx) error {
		c := tx.Cursor(txn.Range{}, false)
		_, err := wire.Call(ctx, config.Conn, &wire.Release{Log: config.Log, Name: wire.WriteLease})
		must(t, err)
		set(t, other, string(keyOf(400)), "other's")
		_, _, err = db.Head(ctx)
		for ok := true; ok && err == nil; {
			var e txn.Entry
			if e, ok, err = c.Next(ctx); ok {
				tx.Replace(e.Key, e.Value)
			}
		}
		return err
	})
	if !errors.Is(err, txn.ErrConflict) {
		t.Errorf("Bulk: %v", err)
	}
	expect(t, other, string(keyOf(400)), "other's")
}

func TestAbandonedCommitIsNotSentAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := txntest.NewNode(t)
		db, other := node.Client(txn.Config{}), node.Client(txn.Config{})
		set(t, db, "a", "old")
		must(t, other.Bulk(t.Context(), func(*txn.Tx) error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			if err := db.Update(ctx, func(tx *txn.Tx) error { return put(ctx, tx, "a", "late") }); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("Update: %v", err)
			}
			time.Sleep(time.Minute)
			return nil
		}))
		time.Sleep(time.Minute)
		expect(t, other, "a", "old")
	})
}
