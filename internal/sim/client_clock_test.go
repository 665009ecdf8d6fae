package sim_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/remote"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/skew"
	"github.com/zdb/zdb/internal/wire"
)

// editingHellos passes each answer to a hello through edit.
func editingHellos(edit func(*wire.HelloReply)) sim.Hook {
	return func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
		reply, err := next(ctx, req)
		if hello, ok := reply.(*wire.HelloReply); ok {
			edit(hello)
		}
		return reply, err
	}
}

func (w *world) skewOf(conn *remote.Conn) skew.Reading {
	w.Helper()
	reading, err := conn.Skew(w.Context())
	w.ok(err)
	return reading
}

func TestASlowAnswerIsNotTakenForAWrongClock(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		w.leader().SetHook(editingHellos(func(*wire.HelloReply) { time.Sleep(3 * time.Minute) }))
		conn, _, err := w.client.Connect(w.Context())
		w.ok(err)
		if reading := w.skewOf(conn); reading.Swarm.IsZero() || reading.Exceeds(skew.Tolerance) {
			t.Errorf("%s, give or take %v", reading, reading.Margin)
		}
	})
}

func TestAClientLearnsThatTheSwarmsTimeWasPutRight(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		var mended atomic.Bool
		w.leader().SetHook(editingHellos(func(hello *wire.HelloReply) {
			if !mended.Load() {
				hello.Time = hello.Time.Add(time.Hour)
			}
		}))
		conn, _, err := w.client.Connect(w.Context())
		w.ok(err)
		if reading := w.skewOf(conn); reading.Ahead().Round(time.Minute) != -time.Hour {
			t.Errorf("at first %s", reading)
		}
		time.Sleep(time.Second)
		mended.Store(true)
		if reading := w.skewOf(conn); reading.Exceeds(skew.Tolerance) {
			t.Errorf("afterwards %s", reading)
		}
		before := conn.Traffic().RoundTrips
		w.skewOf(conn)
		if spent := conn.Traffic().RoundTrips - before; spent != 0 {
			t.Errorf("comparing clocks that agree cost %d round trips", spent)
		}
	})
}

func TestANodeThatTellsNoTimeShowsNoSkew(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		w.leader().SetHook(editingHellos(func(hello *wire.HelloReply) { hello.Time = time.Time{} }))
		conn, _, err := w.client.Connect(w.Context())
		w.ok(err)
		if reading := w.skewOf(conn); reading.Exceeds(skew.Tolerance) {
			t.Error(reading)
		}
	})
}
