package embedded_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func TestEveryPositionCatchesUp(t *testing.T) {
	inMemory(t, 0, func(t *testing.T, w *wiretest.Writer) {
		var earlier []wiretest.Writer
		for i := range 70 {
			earlier = append(earlier, *w)
			if i%20 == 19 {
				ok(t, w.Replace(t.Context(), nil, nil))
			} else {
				ok(t, w.Delta(t.Context(), []byte{byte(i)}))
			}
		}
		call(t, w, &wire.Collect{Position: w.Position()})
		for _, old := range earlier {
			want := int(w.Head() - max(old.Head(), w.Trees-1))
			missed, err := old.Sync(t.Context())
			ok(t, err)
			if old.Head() != w.Head() || len(missed.Records) != want {
				t.Fatalf("reached %d with %d records, want %d with %d", old.Head(), len(missed.Records), w.Head(), want)
			}
		}
		fresh := call(t, w, &wire.Sync{Position: wire.Position{Log: w.Authority.Log, Seen: w.Head()}})
		if _, err := (history.Frontier{}).Extend(uint64(w.Trees-1), fresh.Bridge); err != nil || len(fresh.Policies) != 1 {
			t.Errorf("a new process got %d policies and %v", len(fresh.Policies), err)
		}
		ahead := call(t, w, &wire.Sync{Position: wire.Position{Log: w.Authority.Log, Seen: 99}})
		if ahead.Head != w.Head() || ahead.Records != nil {
			t.Errorf("a client that is ahead got %+v", ahead)
		}
	})
}

func TestShortGapsAreFilled(t *testing.T) {
	inMemory(t, time.Hour, func(t *testing.T, w *wiretest.Writer) {
		far := *w
		ok(t, w.Delta(t.Context(), make([]byte, 300<<10)))
		near := *w
		ok(t, w.Delta(t.Context(), nil))
		ok(t, w.Replace(t.Context(), nil, nil))
		for want, old := range map[int]wiretest.Writer{1: far, 2: near} {
			if missed, err := old.Sync(t.Context()); err != nil || len(missed.Records) != want {
				t.Errorf("got %v, or not %d records", err, want)
			}
		}
	})
}

func TestLedgerRefusesWrongLists(t *testing.T) {
	inMemory(t, time.Hour, func(t *testing.T, w *wiretest.Writer) {
		ctx, batch := t.Context(), wiretest.Blocks(6, 50)
		live, freed, uploaded, spare, unknown, bobs := batch[0:1], batch[1:2], batch[2:3], batch[3:4], batch[4:5], batch[5:6]
		ok(t, enrol(t, another(t, w).Conn, "bob", 0).Replace(ctx, bobs, nil))
		ok(t, w.Replace(ctx, batch[:2], nil))
		stale := *w
		ok(t, w.Replace(ctx, nil, freed))
		stale.Frontier = w.Frontier
		upload, err := w.Upload(ctx, batch[2:4])
		ok(t, err)
		noLists := w.Checkpoint(upload, uploaded, nil)
		noLists.Lists = nil

		for _, req := range []*wire.Append{
			w.Checkpoint(upload, unknown, nil), w.Checkpoint(upload, live, nil), w.Checkpoint(wire.UploadID{}, uploaded, nil),
			w.Checkpoint(upload, uploaded, freed), w.Checkpoint(upload, nil, uploaded), w.Checkpoint(upload, uploaded, uploaded),
			stale.Checkpoint(upload, uploaded, nil), noLists,
		} {
			fails(t, w.Append(ctx, req), fault.Invalid)
		}
		fails(t, w.Append(ctx, w.Checkpoint(upload, bobs, nil)), fault.Denied)
		fails(t, w.Append(ctx, w.Checkpoint(upload, nil, bobs)), fault.Denied)
		_, err = w.Upload(ctx, bobs)
		fails(t, err, fault.Denied)

		ok(t, w.Append(ctx, w.Checkpoint(upload, uploaded, nil)))
		holds(t, w.Conn, spare, false)
		var want record.Tally
		for _, id := range wiretest.IDs(slices.Concat(live, uploaded)) {
			want.Add(id)
		}
		if got := call(t, w, &wire.Audit{Log: w.Authority.Log, At: w.Head()}).Live; got != want {
			t.Errorf("the ledger has %v, want %v", got, want)
		}
	})
}

func TestRetentionAndLeasesHoldHistory(t *testing.T) {
	inMemory(t, time.Hour, func(t *testing.T, w *wiretest.Writer) {
		old := wiretest.Blocks(3, 50)
		ok(t, w.Replace(t.Context(), old, nil))
		past := &wire.Past{Log: w.Authority.Log, At: w.Head(), Snapshot: true, Until: w.Head() + 1}
		ok(t, w.Replace(t.Context(), nil, old))
		time.Sleep(59*time.Minute + 30*time.Second)
		reader := another(t, w)
		for range 10 {
			call(t, reader, past)
			time.Sleep(wire.ReadLease - time.Second)
			call(t, w, &wire.Collect{Position: w.Position()})
			holds(t, w.Conn, old, true)
		}
		time.Sleep(2 * wire.ReadLease)
		holds(t, w.Conn, old, false)
		_, err := wire.Call(t.Context(), w.Conn, past)
		fails(t, err, fault.NotFound)
	})
}

func TestUploadsLapse(t *testing.T) {
	inMemory(t, 0, func(t *testing.T, w *wiretest.Writer) {
		batch := wiretest.Blocks(2, 50)
		upload, err := w.Upload(t.Context(), batch)
		ok(t, err)
		time.Sleep(wire.UploadLease - time.Second)
		call(t, w, &wire.Upload{Log: w.Authority.Log, Upload: upload})
		time.Sleep(wire.UploadLease - time.Second)
		holds(t, w.Conn, batch, true)
		time.Sleep(2 * time.Minute)
		holds(t, w.Conn, batch, false)
		fails(t, w.Append(t.Context(), w.Checkpoint(upload, batch, nil)), fault.Invalid)

		_, err = w.Upload(t.Context(), []blocks.Block{{}})
		fails(t, err, fault.Invalid)
		_, err = w.Upload(t.Context(), wiretest.Blocks(3, blocks.MaxSize))
		fails(t, err, fault.Invalid)
	})
}

func TestTailIsBounded(t *testing.T) {
	inMemory(t, 0, func(t *testing.T, w *wiretest.Writer) {
		payload := make([]byte, wire.MaxTail/5)
		for range 4 {
			ok(t, w.Delta(t.Context(), payload))
		}
		fails(t, w.Delta(t.Context(), payload), fault.Failed)
		ok(t, w.Replace(t.Context(), nil, nil))
		ok(t, w.Delta(t.Context(), payload))
	})
}

func TestWaitersAreServedInOrder(t *testing.T) {
	inMemory(t, 0, func(t *testing.T, w *wiretest.Writer) {
		ask := &wire.Lease{Position: w.Position(), Name: wire.WriteLease, For: 10 * time.Second, Wait: true}
		call(t, w, ask)
		if reply := call(t, another(t, w), w.Request(record.Header{Kind: record.KindDelta}, nil)); reply.Accepted || reply.Missed != nil {
			t.Fatalf("an append passed another's lease: %+v", reply)
		}
		order := make(chan int)
		for i := range 4 {
			waiter := another(t, w)
			go func() {
				for call(t, waiter, ask).Missed == nil {
					time.Sleep(100 * time.Millisecond)
				}
				order <- i
			}()
			time.Sleep(700 * time.Millisecond)
		}
		for want := range 4 {
			if got := <-order; got != want {
				t.Errorf("waiter %d came in place %d", got, want)
			}
		}
	})
}

func TestLoserHoldsTheLease(t *testing.T) {
	inMemory(t, 0, func(t *testing.T, w *wiretest.Writer) {
		loser := another(t, w)
		watch := wire.Send(t.Context(), loser.Conn, &wire.Sync{Position: w.Position(), Wait: true})
		synctest.Wait()
		start := time.Now()
		ok(t, w.Delta(t.Context(), nil))
		if missed, err := watch(); err != nil || missed.Head != w.Head() || time.Since(start) > 0 {
			t.Fatalf("a waiting sync was not woken: %v", err)
		}
		req := loser.Request(record.Header{Kind: record.KindDelta}, []byte("late"))
		req.Hold = time.Second
		if reply := call(t, loser, req); reply.Accepted || len(reply.Missed.Records) != 1 {
			t.Fatalf("a late append got %+v", reply)
		}
		ok(t, w.Delta(t.Context(), nil))
		if waited := time.Since(start); waited != req.Hold {
			t.Errorf("the next writer waited %v, want %v", waited, req.Hold)
		}
	})
}
