package zdb_test

import (
	"bytes"
	"context"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func TestLocks(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		laptop := w.login("ada")
		w.node.Watch(func(r simnet.Request) {
			if r.Name == "lock" && bytes.Contains(r.Message, []byte("payroll")) {
				w.Error("the node sees a lock's name")
			}
		})
		within := func(d device, wait time.Duration) (*zdb.Lock, error) {
			ctx, cancel := context.WithTimeout(w.ctx, wait)
			defer cancel()
			return d.LockDocument(ctx, "rows", 1)
		}
		lock, err := within(ada, time.Second)
		w.must(err)
		w.must(errorOf(laptop.Lock(w.ctx, "payroll")))
		ada.client.Disconnect()
		w.fails(errorOf(within(laptop, time.Minute)), context.DeadlineExceeded, "")
		w.fails(errorOf(within(ada, time.Minute)), context.DeadlineExceeded, "")
		w.put(lock, 1, "under the lock")

		time.AfterFunc(10*time.Second, func() { _ = lock.Unlock(w.ctx) })
		late, err := within(laptop, 11*time.Second)
		w.must(err)
		w.put(late, 1, "in time")

		laptop.client.Isolate()
		w.must(errorOf(within(ada, 20*time.Second)))
		w.swarm.Heal()
		w.fails(errorOf(rows(late).Put(w.ctx, row{ID: 1, Text: "too late"})), zdb.ErrDenied, "lapsed")
		w.has(laptop, 1, "in time")
	})
}
