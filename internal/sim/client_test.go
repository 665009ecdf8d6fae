package sim_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/remote"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

func (w *world) dial(description swarm.Description, changed func(swarm.Description)) *remote.Conn {
	w.Helper()
	conn, err := remote.Dial(description, remote.Options{Network: w.NewClient(paperLink), Changed: changed})
	w.ok(err)
	return conn
}

// On a link without a limit of bandwidth, the clock checks the count.
func TestRoundTripsAreTheWaits(t *testing.T) {
	for name, config := range map[string]sim.Config{"one node": {}, "seven": {Pinning: 3, Storage: 4}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, config, func(w *world) {
				batch, start := w.store(1000), time.Now()
				client, device := w.device(sim.Link{Latency: time.Second / 4})
				expect := func(trips int64) {
					t.Helper()
					if got := device.Conn.Traffic(); got.RoundTrips != trips || time.Since(start) != time.Duration(trips)*time.Second/4 {
						t.Errorf("counted %d round trips in %v, want %d", got.RoundTrips, time.Since(start), trips)
					}
				}
				expect(swarm.DialTrips + 1)
				synced := wire.Send(w.Context(), device.Conn, &wire.Sync{Position: device.Position()})
				w.read(device, batch[:1])
				_, err := synced()
				w.ok(err)
				expect(5)
				for trips := range int64(5) {
					w.read(device, batch)
					expect(6 + trips)
				}
				time.Sleep(time.Second)
				if got, want := device.Conn.Traffic(), client.Traffic(); got != want {
					t.Errorf("the connection counted %+v, and the network %+v", got, want)
				}
			})
		})
	}
}

func TestWrongKeyAndDeadNode(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		known := w.token(wire.RoleUser).Swarm
		expect := func(description swarm.Description, limit time.Duration, kind error, words string) {
			t.Helper()
			w.within(limit, func() {
				_, err := wire.Call(w.Context(), w.dial(description, nil), &wire.Ways{User: "ada"})
				if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
					t.Errorf("got %v, want %v with %q", err, kind, words)
				}
			})
		}
		for range 20 { // the noise under a wrong key differs each time
			wrong := known
			wrong.Key = swarm.NewKey()
			expect(wrong, time.Second, fault.Denied, "swarm key")
		}
		w.Partition(w.Nodes()[0].Machine)
		expect(known, 5*time.Second, fault.Unreachable, "no node answers at /ip4/10.0.0.1")
		w.Heal()
		w.Nodes()[0].Crash()
		expect(known, 2*time.Second, fault.Unreachable, "no node answers")
	})
}

func TestSilenceIsNoticedButSlownessIsNot(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		client, device := w.device(sim.Link{Latency: 200 * time.Millisecond, Bandwidth: 100e3})
		batch := wiretest.Blocks(2, blocks.MaxSize)
		w.ok(device.Replace(w.Context(), batch, nil))
		w.read(device, batch)
		if traffic := client.Traffic(); max(traffic.BytesIn, traffic.BytesOut) > 2<<20+50_000 {
			t.Errorf("2 MiB each way cost %+v", traffic)
		}
		time.AfterFunc(time.Second, func() { w.Partition(w.Nodes()[0].Machine) })
		w.within(10*time.Second, func() {
			_, err := device.Conn.Get(w.Context(), wiretest.IDs(batch))
			w.fails(err, fault.Unreachable)
		})
		w.Heal()
		w.ok(device.Delta(w.Context(), nil))
	})
}

func TestRequestsOutliveTheirConnection(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		w.client.LoseAnswers(1)
		before := w.ada.Conn.Traffic().RoundTrips
		w.ok(w.ada.Delta(w.Context(), []byte("once")))
		if spent := w.ada.Conn.Traffic().RoundTrips - before; spent < 2+swarm.DialTrips {
			t.Errorf("a lost answer cost only %d round trips", spent)
		}
		node := w.Nodes()[0]
		node.Crash()
		time.AfterFunc(2*time.Second, func() { _ = node.Restart(w.Context()) })
		if missed, err := w.ada.Sync(w.Context()); err != nil || missed.Head != 2 {
			t.Fatalf("after a restart: %+v, %v", missed, err)
		}
	})
}

func TestSnapshotsStayLeasedUnlessTheClientSaysGoodbye(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		for _, goodbye := range []bool{true, false} {
			batch := w.store(3)
			client, reader := w.device(sim.Link{})
			_, err := reader.Sync(w.Context())
			w.ok(err)
			if goodbye {
				w.ok(reader.Conn.Close())
			}
			time.Sleep(time.Second)
			client.Disconnect()
			time.Sleep(time.Second)
			w.ok(w.ada.Replace(w.Context(), nil, batch))
			_, err = wire.Call(w.Context(), w.ada.Conn, &wire.Collect{Position: w.ada.Position()})
			w.ok(err)
			if _, err := w.ada.Conn.Get(w.Context(), wiretest.IDs(batch)); errors.Is(err, blocks.ErrMissing) != goodbye {
				t.Errorf("with goodbye %v, reading the old snapshot gave %v", goodbye, err)
			}
		}
	})
}

func TestTokensServeOnceAndForTheirRole(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		user, storage := w.token(wire.RoleUser), w.token(wire.RoleStorage)
		conn := w.dial(user.Swarm, nil)
		_, err := wire.Call(w.Context(), conn, &wire.Join{Invitation: user.Invitation})
		w.fails(err, fault.Denied)
		_, err = wiretest.Enrol(w.Context(), conn, wiretest.Enrolment("bob", user.Invitation, 0))
		w.ok(err)
		short, err := sim.Operate(w.Context(), w.Swarm, &wire.Invite{Role: wire.RoleUser, For: time.Second})
		w.ok(err)
		late, err := swarm.ParseToken(short.Token)
		w.ok(err)
		time.Sleep(time.Second)
		for _, invitation := range [][]byte{nil, user.Invitation, storage.Invitation, late.Invitation} {
			_, err := wire.Call(w.Context(), conn, wiretest.Enrolment("eve", invitation, 0))
			w.fails(err, fault.Denied)
		}
	})
}

func TestTheTableOfRequestsHoldsOnTheNetwork(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		token := w.token(wire.RoleStorage)
		stranger, storagePeer := w.dial(token.Swarm, nil), w.dial(token.Swarm, nil)
		_, err := wire.Call(w.Context(), storagePeer, &wire.Join{Invitation: token.Invitation})
		w.ok(err)
		for _, op := range wire.Ops {
			for name, conn := range map[string]wire.Conn{"stranger": stranger, "storage peer": storagePeer, "user": w.ada.Conn} {
				if op.Who == wire.Anyone || (name == "user" && op.Who != wire.Pinning && op.Who != wire.Operator) {
					continue
				}
				req := op.NewRequest()
				if remove, ok := req.(*wire.Remove); ok {
					remove.Peer = w.Nodes()[0].ID()
				}
				if _, err := conn.Start(w.Context(), req)(); !errors.Is(err, fault.Denied) {
					t.Errorf("%s by a %s: got %v, want a refusal", op.Name, name, err)
				}
			}
		}
	})
}

func onGet(change func(*wire.GetReply)) sim.Hook {
	return func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
		reply, err := next(ctx, req)
		if got, ok := reply.(*wire.GetReply); ok && err == nil {
			change(got)
		}
		return reply, err
	}
}

func lie(reply *wire.GetReply) {
	for _, block := range reply.Blocks {
		if block != nil {
			block[0]++
		}
	}
}

func TestReadsPassOverBadPeers(t *testing.T) {
	for name, spoil := range map[string]func(*world, *sim.Node){
		"slow":   func(_ *world, n *sim.Node) { n.SetHook(onGet(func(*wire.GetReply) { time.Sleep(time.Second / 2) })) },
		"lying":  func(_ *world, n *sim.Node) { n.SetHook(onGet(lie)) },
		"dead":   func(_ *world, n *sim.Node) { n.Crash() },
		"silent": func(w *world, n *sim.Node) { w.Partition(n.Machine) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, sim.Config{Storage: 3}, func(w *world) {
				batch := w.store(60)
				_, device := w.device(paperLink)
				time.Sleep(time.Second)
				w.read(device, batch)
				time.Sleep(time.Second)
				spoil(w, w.Nodes()[1])
				before := device.Conn.Traffic().RoundTrips
				for i := range batch {
					w.within(155*time.Millisecond, func() { w.read(device, batch[i:i+1]) })
				}
				if spent := device.Conn.Traffic().RoundTrips - before; spent > 61 {
					t.Errorf("60 reads took %d round trips", spent)
				}
				time.Sleep(time.Second)
			})
		})
	}
}

func TestALoneLiarIsCorruption(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		ids := wiretest.IDs(w.store(2))
		_, err := w.ada.Conn.Get(w.Context(), append(ids, blocks.ID{}))
		w.fails(err, blocks.ErrMissing)
		for _, change := range []func(*wire.GetReply){lie, func(r *wire.GetReply) { r.Blocks = nil }} {
			w.Nodes()[0].SetHook(onGet(change))
			_, err := w.ada.Conn.Get(w.Context(), ids)
			w.fails(err, fault.Corrupt)
		}
	})
}

func TestASlowLinkIsNotFloodedWithHedges(t *testing.T) {
	simulate(t, sim.Config{Storage: 3}, func(w *world) {
		batch := wiretest.Blocks(200, wiretest.BlockSize)
		w.ok(w.ada.Replace(w.Context(), batch, nil))
		client, device := w.device(sim.Link{Latency: 50 * time.Millisecond, Bandwidth: 100e3})
		cost := func(part []blocks.Block) int64 {
			before := client.Traffic().BytesIn
			for some := range slices.Chunk(part, 10) {
				w.read(device, some)
			}
			return (client.Traffic().BytesIn - before) / wiretest.BlockSize
		}
		// It hedges until it has learned the link's speed, and then no more.
		if first, second := cost(batch[:100]), cost(batch[100:]); first > 200 || second > 105 {
			t.Errorf("100 blocks cost as much as %d, and the next 100 as %d", first, second)
		}
	})
}
