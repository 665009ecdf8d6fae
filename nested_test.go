package zdb_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func (w workbench) raise(scope zdb.Scope) error {
	return errorOf(rows(scope).Update(w.ctx, 1, zdb.Increment("rank", 1)))
}

func (w workbench) hasMemos(scope zdb.Scope, want int64) {
	w.Helper()
	if got, err := memos(scope).Count(w.ctx, zdb.All()); err != nil || got != want {
		w.Errorf("there are %d memos, %v; want %d", got, err, want)
	}
}

// onAnotherGoroutine waits for a call that its caller's transaction cannot tell from a stranger's.
func onAnotherGoroutine(call func() error) error {
	done := make(chan error)
	go func() { done <- call() }()
	return <-done
}

func TestANestedWriteWorksUnderContention(t *testing.T) {
	for _, way := range []string{"directly", "on another goroutine", "through a second DB"} {
		simulate(t, simnet.Config{}, func(w *world) {
			ada := w.enrol("ada", smallBlocks)
			w.put(ada, 1, "counter")
			w.must(errorOf(memos(ada).Put(w.ctx, memo{})))
			devices := []device{ada, w.login("ada", smallBlocks)}
			bystander := w.login("ada")
			var allRuns atomic.Int64
			var workers sync.WaitGroup
			for worker := range 4 {
				own := devices[worker%2]
				nested := func() error { return errorOf(memos(own).Put(w.ctx, memo{})) }
				write := map[string]func() error{
					"directly":             nested,
					"on another goroutine": func() error { return onAnotherGoroutine(nested) },
					"through a second DB":  func() error { return errorOf(memos(devices[1-worker%2]).Put(w.ctx, memo{})) },
				}[way]
				workers.Go(func() {
					for range 4 {
						runs := 0
						err := own.Update(w.ctx, func(tx *zdb.Tx) error {
							runs++
							return errors.Join(w.raise(tx), write())
						})
						allRuns.Add(int64(runs))
						// Only a second DB has to give the lease up, and so can lose again.
						if err != nil || (runs > 3 && way != "through a second DB") {
							t.Errorf("%s: %v after %d runs", way, err, runs)
						}
					}
				})
			}
			time.Sleep(time.Second)
			w.must(w.within(3*time.Second, func(ctx context.Context) error { return errorOf(rows(bystander).Put(ctx, row{ID: 2})) }))
			workers.Wait()
			if counter, err := rows(ada).Get(w.ctx, 1); counter.Rank != 16 || allRuns.Load() < 24 {
				t.Errorf("%s: the counter is at %d after %d runs: %v", way, counter.Rank, allRuns.Load(), err)
			}
			w.hasMemos(ada, 1+allRuns.Load())
			w.check(ada)
		})
	}
}

func TestANestedWriteThatKeepsItsTransactionFromCommittingFails(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBuffer, smallBlocks)
		second := w.login("ada")
		w.put(ada, 1, "counter")
		start := time.Now()
		for _, nested := range []func() error{
			func() error { return w.raise(ada) },
			func() error { return w.raise(second) },
			func() error { return loadRows(w.ctx, ada, 10, 20) },
		} {
			w.fails(ada.Update(w.ctx, func(tx *zdb.Tx) error {
				return errors.Join(errorOf(memos(tx).Put(w.ctx, memo{})), w.raise(tx), nested())
			}), zdb.ErrInvalid, "write through tx")
		}
		w.hasMemos(ada, 0)

		w.must(ada.Update(w.ctx, func(tx *zdb.Tx) error {
			w.must(errorOf(rows(tx).PutMany(w.ctx, rowsOf(100, 300))))
			w.has(tx, 100, rowOf(100).Text)
			w.fails(errorOf(memos(ada).Put(w.ctx, memo{})), zdb.ErrInvalid, "large transaction")
			w.fails(errorOf(ada.AddTag(w.ctx, "midway", 0)), zdb.ErrInvalid, "large transaction")
			return nil
		}))

		outcomes := map[string]error{}
		w.must(errorOf(rows(ada).Load(w.ctx, func(yield func(row, error) bool) {
			outcomes["source"] = errorOf(memos(ada).Put(w.ctx, memo{}))
			yield(rowOf(500), nil)
		}, zdb.LoadOptions{Progress: func(p zdb.Progress) { outcomes[p.Stage] = errorOf(memos(ada).Put(w.ctx, memo{})) }})))
		w.must(outcomes["source"])
		w.fails(outcomes["storing"], zdb.ErrInvalid, "bulk write")
		w.hasMemos(ada, 1)
		if took := time.Since(start); took > 10*time.Second {
			t.Errorf("that took %v", took)
		}
	})
}

// loseTwice has a function's third run keep other writers out, and returns how often it ran.
func (w *world) loseTwice(d, rival device, then func(tx *zdb.Tx) error) (runs int, err error) {
	err = d.Update(w.ctx, func(tx *zdb.Tx) error {
		runs++
		w.must(w.raise(tx))
		if runs <= 2 {
			return w.raise(rival)
		}
		return then(tx)
	})
	return runs, err
}

func TestNestedWritesThatFillTheTailFoldIt(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.put(ada, 1, "counter")
		runs, err := w.loseTwice(ada, w.login("ada"), func(*zdb.Tx) error {
			for from := 0; from < 1000; from += 50 {
				w.must(errorOf(zdb.Collection[row](ada, "others").PutMany(w.ctx, rowsOf(from, from+50))))
			}
			return nil
		})
		if err != nil || runs != 3 {
			t.Errorf("%v after %d runs", err, runs)
		}
		w.check(ada)
	})
}

func TestAFunctionThatStallsLetsOthersGoOn(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		rival := w.login("ada")
		w.put(ada, 1, "counter")

		// One that is only slow wins once its patience has grown, and no other goroutine fails for it.
		var others sync.WaitGroup
		runs, err := w.loseTwice(ada, rival, func(*zdb.Tx) error {
			others.Go(func() {
				if err := w.raise(ada); err != nil {
					t.Error(err)
				}
			})
			time.Sleep(8 * time.Second)
			return nil
		})
		others.Wait()
		if err != nil || runs != 4 {
			t.Errorf("a slow function: %v after %d runs", err, runs)
		}

		_, err = w.loseTwice(ada, rival, func(*zdb.Tx) error {
			return onAnotherGoroutine(func() error { return w.raise(ada) })
		})
		w.fails(err, zdb.ErrTryAgain, "write through tx")
	})
}

func TestALoopThatGetsOnIsNotStalled(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		rival := w.login("ada")
		w.must(loadRows(w.ctx, ada, 0, 100))
		for name, loop := range map[string]func(*zdb.Tx) error{
			"find": func(tx *zdb.Tx) error {
				for _, err := range rows(tx).Find(w.ctx, zdb.All()) {
					w.must(err)
					time.Sleep(time.Second)
				}
				return nil
			},
			"migration": func(tx *zdb.Tx) error {
				return errorOf(rows(tx).UpdateWhereFunc(w.ctx, zdb.All(), func(*row) error {
					time.Sleep(time.Second)
					return nil
				}))
			},
		} {
			var others sync.WaitGroup
			runs, err := w.loseTwice(ada, rival, func(tx *zdb.Tx) error {
				others.Go(func() {
					if err := w.raise(rival); err != nil {
						t.Error(err)
					}
				})
				return loop(tx)
			})
			others.Wait()
			if err != nil || runs != 3 {
				t.Errorf("%s: %v after %d runs", name, err, runs)
			}
		}
	})
}

func TestOnlyTheTransactionThatLostRunsAgain(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBuffer)
		rival := w.login("ada")
		bob := w.enrol("bob")
		w.put(ada, 1, "counter")
		outerRuns := 0
		innerRuns := 0
		w.must(ada.Update(w.ctx, func(outer *zdb.Tx) error {
			outerRuns++
			w.must(w.raise(outer))
			if outerRuns == 1 {
				w.must(w.raise(rival))
			}
			return bob.Update(w.ctx, func(inner *zdb.Tx) error {
				innerRuns++
				if innerRuns > 2 {
					w.Fatal("the inner function runs again for the outer one's loss")
				}
				// These writes leave memory, which is when the outer one finds that it has lost.
				if _, err := rows(outer).PutMany(w.ctx, rowsOf(10, 200)); err != nil {
					return err
				}
				if _, err := rows(outer).Get(w.ctx, 1); err != nil {
					return err
				}
				return errorOf(memos(inner).Put(w.ctx, memo{}))
			})
		}))
		w.holds(ada, 191)
		w.hasMemos(bob, 1)
	})
}

func TestNestedWritesFoldTheTailWhileAnotherFolderWaits(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		rival := w.login("ada", smallBlocks)
		rival.client.SetLink(simnet.Link{Latency: time.Second})
		w.put(ada, 1, "counter")
		fill := func(d device, from, to int) {
			for ; from < to; from += 50 {
				w.must(errorOf(zdb.Collection[row](d, "others").PutMany(w.ctx, rowsOf(from, from+50))))
			}
		}
		runs := 0
		w.must(ada.Update(w.ctx, func(tx *zdb.Tx) error {
			runs++
			w.must(w.raise(tx))
			if runs > 2 {
				fill(ada, 1000, 1500)
				return nil
			}
			w.must(w.raise(rival))
			if runs == 2 {
				// The rival takes the fold lease, and its checkpoint then waits for the third run.
				fill(rival, 0, 100)
				time.Sleep(time.Second)
			}
			return nil
		}))
		if runs != 3 {
			t.Errorf("the function ran %d times", runs)
		}
		w.check(ada)
	})
}
