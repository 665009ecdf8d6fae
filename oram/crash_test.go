package oram_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/oram"
)

var errCrash = errors.New("the client has crashed")

// crashAt lets so many steps pass. A call is two: reaching the peers, and the answer coming back.
func (r *rig) crashAt(steps int64) {
	var taken atomic.Int64
	r.intercept(func(_ string, call func() error) error {
		if taken.Add(1) > steps {
			return errCrash
		}
		if err := call(); taken.Add(1) <= steps {
			return err
		}
		return errCrash
	})
}

// work passes through opening, reads, an eviction, a commit, growth and closing.
// It returns how many blocks were surely committed, and how many may have been.
func (r *rig) work() (sure, maybe int, err error) {
	sure, maybe = 80, 80
	store, err := oram.Open(r.Context(), r.config(r.dir))
	if err != nil {
		return sure, maybe, err
	}
	defer kill(store)
	for _, total := range []int{85, 100} {
		for _, batch := range [][]int{{0}, {0}, span(0, oram.EvictEvery), {0}} {
			if err := r.read(store, batch...); err != nil {
				return sure, maybe, err
			}
			synctest.Wait()
		}
		if err := r.add(store, span(sure, total)); err != nil {
			return sure, total, err
		}
		sure, maybe = total, total
	}
	return sure, maybe, errors.Join(r.read(store, 0), store.Close(r.Context()))
}

func TestACrashAtEachStep(t *testing.T) {
	for _, device := range []string{"same", "other"} {
		for steps, finished := int64(0), false; !finished && !t.Failed(); steps++ {
			if testing.Short() || device == "other" {
				steps += 2
			}
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t)
				store := r.open(r.dir)
				r.must(errors.Join(r.add(store, span(0, 80)), store.Close(t.Context())))
				r.crashAt(steps)
				sure, maybe, err := r.work()
				if finished = err == nil; !finished && !errors.Is(err, errCrash) {
					t.Fatal(err)
				}
				if device == "other" {
					r.dir = t.TempDir()
				}
				// Recovery crashes too.
				r.crashAt(steps % 9)
				if store, err := oram.Open(t.Context(), r.config(r.dir)); err == nil {
					kill(store)
				}
				r.intercept(nil)
				events := r.seen()
				store = r.open(r.dir)
				recovery := r.seen()
				if device == "same" && slices.ContainsFunc(recovery, func(e event) bool { return e.kind == "get" }) {
					t.Errorf("step %d: the same device fetched whole blocks", steps)
				}
				if store.Usage().Used == maybe {
					sure = maybe
				}
				r.audit(store, span(0, sure))
				r.noSlotInNewCompany(slices.Concat(events, recovery, r.seen()))
			})
		}
	}
}

// Reads that overlap an eviction take blocks out of buckets that may or may not be saved.
func TestACrashAfterReadsDuringAnEviction(t *testing.T) {
	for _, lands := range []bool{false, true} {
		t.Run(fmt.Sprint("saved=", lands), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t)
				store := r.open(r.dir)
				r.must(r.add(store, span(0, 300)))
				resume := make(chan struct{})
				r.intercept(func(kind string, call func() error) error {
					if kind != "save" {
						return call()
					}
					if <-resume; lands {
						r.must(call())
					}
					return errCrash
				})
				r.must(r.read(store, span(0, oram.EvictEvery)...))
				synctest.Wait()
				r.must(r.read(store, span(0, 300)...))
				close(resume)
				synctest.Wait()
				kill(store)
				r.intercept(nil)
				store = r.open(r.dir)
				r.audit(store, span(0, 300))
				r.noSlotInNewCompany(r.seen())
			})
		})
	}
}

func TestPeersPutBackToAnOlderCopy(t *testing.T) {
	for _, closed := range []bool{false, true} {
		r := newRig(t)
		store := r.open(r.dir)
		r.must(errors.Join(r.add(store, span(0, 300)), store.Close(t.Context())))
		restore := r.swarm.Copy()
		store = r.open(r.dir)
		if r.must(r.read(store, span(0, 20)...)); closed {
			r.must(store.Close(t.Context()))
		}
		kill(store)
		restore()
		r.audit(r.open(r.dir), span(0, 300))
		r.noSlotInNewCompany(r.seen())
	}
}

func TestAReaderOutlivesACancelledCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		store := r.open(r.dir)
		r.must(r.add(store, span(0, 300)))
		answer, read := make(chan struct{}), make(chan error)
		r.intercept(func(_ string, call func() error) error {
			<-answer
			return call()
		})
		go func() { read <- r.read(store, 0) }()
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := store.Commit(ctx, oram.Change{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the commit: %v", err)
		}
		close(answer)
		r.must(<-read)
	})
}

func TestStagedBlocksOutliveAFailedCommit(t *testing.T) {
	r := newRig(t)
	store := r.open(r.dir)
	r.crashAt(3)
	if err := r.add(store, span(0, 100)); !errors.Is(err, errCrash) {
		t.Fatal(err)
	}
	r.intercept(nil)
	store.Discard(ids(99))
	if err := store.Commit(t.Context(), oram.Change{Add: ids(span(0, 100)...)}); !errors.Is(err, blocks.ErrMissing) {
		t.Errorf("adding a discarded block: %v", err)
	}
	r.must(store.Commit(t.Context(), oram.Change{Add: ids(span(0, 99)...)}))
	r.audit(store, span(0, 99))
}
