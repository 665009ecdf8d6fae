package sim_test

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
	"github.com/zdb/zdb/sharing/proxy"
)

func junk(size int) []byte { return wiretest.Junk(rand.New(rand.NewPCG(rand.Uint64(), 0)), size) }

func (w *world) setQuota(quota int64) {
	_, err := sim.Operate(w.Context(), w.Swarm, &wire.SetUser{User: "ada", Quota: &quota})
	w.ok(err)
}

func (w *world) used() int64 {
	usage, err := wire.Call(w.Context(), w.ada.Conn, &wire.Usage{})
	w.ok(err)
	return usage.Used
}

func (w *world) rawAda() *rawLink {
	link := w.rawLink()
	if reply, err := link.ask(link.binding.Login("ada", w.ada.User)); reply == nil {
		w.Fatal(err, link.refusal)
	}
	return link
}

func TestATimeThatCannotBeStoredIsRefused(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		req := w.ada.Request(record.Header{Kind: record.KindDelta}, nil)
		req.Shares = []wire.ShareChange{{Grants: []wire.Grant{{Terms: &wire.Terms{Expires: time.Date(9999, 12, 31, 23, 59, 59, 1234e5, time.UTC)}}}}}
		link, op := w.rawAda(), wire.OpOf(req)
		w.ok(link.post(op, bytes.Replace(encode(req), []byte("59.1234Z"), []byte("59-01:00"), 1)))
		if reply, err := link.answer(op); reply != nil || err != nil || !bytes.Contains([]byte(link.refusal), []byte("years 0 to 9999")) {
			t.Errorf("got %v, %v, %q", reply, err, link.refusal)
		}
		w.store(1)
	})
}

func TestPoliciesCountAgainstTheQuota(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		w.setQuota(2 << 20)
		var err error
		for i := 0; i < 40 && err == nil; i++ {
			err = w.ada.Append(w.Context(), policyFor(w.ada, func(p *record.Policy) {
				p.Writers = []record.Writer{{Signer: w.ada.User.PublicKey(), Keys: junk(200 << 10)}}
			}))
			if err == nil {
				err = w.ada.Replace(w.Context(), nil, nil)
			}
			w.ok(w.collect())
		}
		w.refusal(err, "over quota")
		if rows, _ := w.measure(w.leader()); rows > 4<<20 || w.used() < rows*9/10 {
			t.Errorf("%d bytes are stored, and %d counted", rows, w.used())
		}
	})
}

func TestANewClientCanAlwaysFetchThePolicies(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		bob := w.enrol("bob")
		w.setWriters(bob)
		var err error
		for i := 0; i < 40 && err == nil; i++ {
			err = w.ada.Append(w.Context(), policyFor(w.ada, func(p *record.Policy) {
				p.Writers = slices.Clone(p.Writers)
				p.Writers[0].Keys = make([]byte, 1000<<10)
			}))
			w.ok(w.ada.Replace(w.Context(), nil, nil))
		}
		w.refusal(err, "at its limit")
		w.ok(w.ada.Append(w.Context(), policyFor(w.ada, func(p *record.Policy) {
			p.Writers = slices.Clone(p.Writers)
			p.Writers[0].Keys = make([]byte, 1000<<10)
			p.Epoch++
		})))
		w.setWriters()
		w.ok(w.ask(w.ada, &wire.Sync{Position: wire.Position{Log: w.ada.Authority.Log}}))
	})
}

func TestClaimingToDeleteGainsOnlyTheLoan(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Link: sim.Link{Latency: 5 * time.Millisecond}}, func(w *world) {
		const quota, loan = 16 << 20, 4 << 20
		w.setQuota(quota)
		// They come all at once, so that each alone would fit.
		var uploading sync.WaitGroup
		for range 40 {
			uploading.Go(func() {
				_ = w.ask(w.ada, &wire.Upload{Log: w.ada.Authority.Log, Blocks: wiretest.Blocks(2, 512<<10), Upkeep: true})
			})
		}
		uploading.Wait()
		if used := w.used(); used > quota+loan || used < quota {
			t.Errorf("the account uses %d bytes", used)
		}
		if stored := w.leader().Daemon().Depot().Summary().Bytes; stored > quota+loan {
			t.Errorf("%d bytes have reached the disk", stored)
		}
	})
}

// anotherLog makes a database of ada's, as the change after a revision of her account.
func (w *world) anotherLog(revision uint64, policy record.Policy) *wiretest.Writer {
	first := record.NewLog(record.Header{Time: time.UnixMilli(int64(revision) + 1)}, policy, w.ada.User)
	w.ok(w.ask(w.ada, &wire.Amend{Revision: revision, Ways: []wire.Way{{Verifier: w.ada.User.PublicKey()}}, Keyring: junk(8), Create: first.Encoded}))
	authority, err := record.Genesis(first)
	w.ok(err)
	return &wiretest.Writer{Conn: w.ada.Conn, User: w.ada.User, Authority: authority, Frontier: history.Frontier{}.Append(first.Hash())}
}

func TestWaysOutShareOneOverdraft(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Link: sim.Link{Latency: 20 * time.Millisecond}}, func(w *world) {
		w.setQuota(1 << 20)
		var logs []*wiretest.Writer
		for revision := range uint64(20) {
			logs = append(logs, w.anotherLog(revision, record.Policy{Retention: time.Hour, Writers: w.ada.Authority.Policy.Writers}))
		}
		var appending sync.WaitGroup
		for _, log := range logs {
			req := policyFor(log, func(p *record.Policy) {
				p.Retention = 0
				p.Writers = []record.Writer{{Signer: w.ada.User.PublicKey(), Keys: make([]byte, 400_000)}}
			})
			appending.Go(func() { _ = log.Append(w.Context(), req) })
		}
		appending.Wait()
		if used := w.used(); used > 3<<20 || used < 2<<20 {
			t.Errorf("the account uses %d bytes", used)
		}
	})
}

func TestAQuotaBelowWhatIsStoredLeavesRoomToDelete(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		header := record.Header{Format: record.Format2, Kind: record.KindPolicy, Version: w.ada.Head() + 1, History: w.ada.Frontier.Root()}
		policy := w.ada.Authority.Policy
		policy.Writers = []record.Writer{{Signer: w.ada.User.PublicKey(), Keys: make([]byte, 900_000)}}
		for range 2 {
			header.Version, header.History = w.ada.Head()+1, w.ada.Frontier.Root()
			header.Manifest = w.ada.Authority.NewManifest(header, policy.Encode(), record.Contents{}, w.ada.User)
			w.ok(w.ada.Append(w.Context(), w.ada.Request(header, policy.Encode())))
		}
		w.setQuota(100_000)
		req := w.ada.Request(record.Header{Kind: record.KindDelta}, []byte("delete"))
		req.Upkeep = true
		w.ok(w.ada.Append(w.Context(), req))
	})
}

// keepErasing gives the state 2.7 MB, and then has the leader cut Raft's log again and again until stop.
func (w *world) keepErasing() (stop func()) {
	kept := w.anotherLog(0, record.Policy{Retention: time.Hour, Writers: w.ada.Authority.Policy.Writers})
	for range 3 {
		w.ok(kept.Delta(w.Context(), junk(900<<10)))
	}
	ctx, cancel := context.WithTimeout(w.Context(), time.Minute)
	var erasing sync.WaitGroup
	erasing.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			_ = w.ada.Replace(ctx, nil, nil)
			w.ada.Conn.Start(ctx, &wire.Collect{Position: w.ada.Position()})
		}
	})
	return func() {
		cancel()
		erasing.Wait()
	}
}

func TestAPinningNodeCatchesUpWhileAUserKeepsErasing(t *testing.T) {
	link := sim.Link{Latency: 20 * time.Millisecond, Bandwidth: 1e6}
	const oneSnapshot = 4 << 20
	simulate(t, sim.Config{Link: link}, func(w *world) {
		defer w.keepErasing()()
		added, err := w.Add(w.Context(), wire.RolePinning)
		w.ok(err)
		if received, _ := added.Bytes(); received > oneSnapshot {
			t.Errorf("a new node was sent %d bytes before it got its vote", received)
		}
	})
	simulate(t, sim.Config{Pinning: 3, Link: link}, func(w *world) {
		away := w.followers()[0]
		away.Crash()
		defer w.keepErasing()()
		time.Sleep(8 * time.Second)
		before, _ := away.Bytes()
		w.ok(away.Restart(w.Context()))
		goal := w.leader().Daemon().Applied() + 20
		w.eventually(30*time.Second, "the node catches up", func() bool { return away.Daemon().Applied() > goal })
		if received, _ := away.Bytes(); received-before > oneSnapshot {
			t.Errorf("a node that came back was sent %d bytes", received-before)
		}
	})
}

func TestARefusedRequestCostsNoWrite(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		log, leader := w.ada.Authority.Log, w.leader()
		forged := w.ada.Request(record.Header{Kind: record.KindDelta}, junk(100<<10))
		forged.Record[len(forged.Record)-1]++
		withLists := w.ada.Request(record.Header{Kind: record.KindDelta}, nil)
		withLists.Lists = []record.Chunk{junk(1 << 20)}
		w.enrol("bob")
		stranger := w.rawLink()
		repeat := wiretest.Enrolment("bob", nil, 0)
		repeat.Genesis = junk(1 << 20)
		time.Sleep(2 * time.Second)
		before := leader.Daemon().Applied()
		for _, req := range []wire.Request{
			&wire.Amend{Keyring: junk(3 << 20)},
			&wire.SetTag{Log: log, Tag: wire.Tag{Version: 1, Name: junk(3 << 20)}},
			&wire.Upload{Log: log, Lists: []record.Chunk{junk(1 << 20)}},
			forged,
			withLists,
		} {
			if w.ask(w.ada, req) == nil {
				t.Errorf("%T was served", req)
			}
		}
		w.ok(w.ask(w.ada, &wire.Amend{Revision: 7, Keyring: junk(1 << 20)}))
		if reply, err := stranger.ask(repeat); reply == nil {
			t.Errorf("a repeated enrolment failed: %v", err)
		}
		if grown := leader.Daemon().Applied() - before; grown > 0 {
			t.Errorf("Raft's log has grown by %d entries", grown)
		}
	})
}

func TestRequestsThatStoreNothingDoNotFillRaftsLog(t *testing.T) {
	simulate(t, sim.Config{Pinning: 2}, func(w *world) {
		for range 24 {
			w.ok(w.ask(w.ada, &wire.SetTag{Log: w.ada.Authority.Log, Tag: wire.Tag{Name: make([]byte, 3<<20)}, Remove: true}))
			time.Sleep(100 * time.Millisecond)
		}
		time.Sleep(time.Second)
		w.store(1)
		for _, n := range w.Nodes() {
			if _, size := w.measure(n); size > 40<<20 {
				t.Errorf("Raft's log has %d MiB", size>>20)
			}
		}
	})
}

func TestNoRowIsTooLargeForANewPinningNode(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		w.ok(w.ada.Append(w.Context(), policyFor(w.ada, func(p *record.Policy) { p.Epoch = 200_000 })))
		first := record.NewLog(record.Header{}, record.Policy{Writers: w.ada.Authority.Policy.Writers}, w.ada.User)
		share, err := record.Genesis(first)
		w.ok(err)
		second := share.Sign(record.Header{Kind: record.KindBulk, Version: 2, Base: 1, History: first.Hash()}, make([]byte, 48), w.ada.User)
		terms := &wire.Terms{Share: share.Log, Reader: "ada", Signer: w.ada.User.PublicKey(), From: 2}
		terms.Signature = w.ada.User.Sign(terms.Message())
		req := w.ada.Request(record.Header{Kind: record.KindBulk, Base: w.ada.Head()}, nil)
		req.Shares = []wire.ShareChange{{Log: share.Log, Genesis: first.Encoded, Record: second.Encoded, Grants: []wire.Grant{{Signer: terms.Signer, Terms: terms}}}}

		req.Gates = make([]proxy.GateKey, 100_000)
		w.refusal(w.ada.Append(w.Context(), req), "a row of")
		req.Gates = make([]proxy.GateKey, 10)
		w.ok(w.ada.Append(w.Context(), req))
		w.ok(w.collect())
		_, err = w.Add(w.Context(), wire.RolePinning)
		w.ok(err)
	})
}

func TestLongAnswersWaitTheirTurn(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Link: sim.Link{Latency: 40 * time.Millisecond}}, func(w *world) {
		bob := w.enrol("bob")
		for range 4 {
			w.ok(w.ada.Delta(w.Context(), junk(1000<<10)))
		}
		link, req := w.rawAda(), &wire.Sync{Position: wire.Position{Log: w.ada.Authority.Log}}
		before := heapInUse()
		for range 128 {
			w.ok(link.post(wire.OpOf(req), encode(req)))
		}
		for range 5 {
			time.Sleep(15 * time.Millisecond)
			if grown := int64(heapInUse() - before); grown > 128<<20 {
				t.Fatalf("128 requests hold %d MiB", grown>>20)
			}
		}
		w.within(200*time.Millisecond, func() {
			_, err := bob.Sync(w.Context())
			w.ok(err)
		})
	})
}

func TestAWriterCannotPutOffTheirRemoval(t *testing.T) {
	for name, obstruct := range map[string]func(context.Context, *wiretest.Writer){
		"by the lease": func(context.Context, *wiretest.Writer) {},
		"by moving the head too": func(ctx context.Context, bob *wiretest.Writer) {
			_ = bob.Delta(ctx, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, sim.Config{}, func(w *world) {
				_, w.ada = w.device(sim.Link{Latency: 200 * time.Millisecond})
				other := w.enrol("bob")
				w.setWriters(other)
				bob := onLogOf(w.ada, other)
				ctx, stop := context.WithCancel(w.Context())
				var obstructing sync.WaitGroup
				defer obstructing.Wait()
				defer stop()
				obstructing.Go(func() {
					for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
						obstruct(ctx, bob)
						for _, lease := range []wire.LeaseName{wire.WriteLease, wire.FoldLease} {
							_, _ = wire.Call(ctx, bob.Conn, &wire.Lease{Position: bob.Position(), Name: lease, For: time.Minute})
						}
					}
				})
				time.Sleep(time.Second)
				w.within(10*time.Second, func() {
					for removed, tries := false, 0; !removed && tries < 10; tries++ {
						_, err := w.ada.Sync(w.Context())
						w.ok(err)
						req := policyFor(w.ada, func(p *record.Policy) { p.Writers = p.Writers[:1] })
						req.Hold = 2 * time.Second
						removed = w.ada.Append(w.Context(), req) == nil
					}
				})
				w.fails(w.ask(bob, &wire.Kept{Log: bob.Authority.Log}), fault.Denied)
				fold, err := wire.Call(w.Context(), w.ada.Conn, &wire.Lease{Position: w.ada.Position(), Name: wire.FoldLease, For: time.Second})
				if err != nil || fold.Missed == nil {
					t.Errorf("the removed writer keeps the fold lease: %v", err)
				}
			})
		})
	}
}

// asOldNode makes a node report what one of the first zdb does.
func asOldNode(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
	reply, err := next(ctx, req)
	if report, is := reply.(*wire.ProbeReply); is {
		report.Format = 0
	}
	return reply, err
}

func TestFormatTwoWaitsForEveryPinningNode(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 1}, func(w *world) {
		served := func() record.Format {
			time.Sleep(2 * time.Second)
			reply, err := wire.Call(w.Context(), w.ada.Conn, &wire.Formats{})
			w.ok(err)
			return reply.Newest
		}
		raise := func() error {
			header := record.Header{Format: record.Format2, Kind: record.KindPolicy, Version: w.ada.Head() + 1, History: w.ada.Frontier.Root()}
			payload := w.ada.Authority.Policy.Encode()
			header.Manifest = w.ada.Authority.NewManifest(header, payload, record.Contents{}, w.ada.User)
			return w.ada.Append(w.Context(), w.ada.Request(header, payload))
		}
		old := w.followers()[0]
		old.SetHook(asOldNode)
		w.Nodes()[3].SetHook(asOldNode) // A storage peer's age does not matter.
		if format := served(); format != record.Format1 {
			t.Errorf("beside an old node the swarm serves format %d", format)
		}
		w.refusal(raise(), "does not serve format 2 yet")

		old.SetHook(nil)
		if format := served(); format != record.Format2 {
			t.Errorf("the swarm serves format %d", format)
		}
		before := *w.ada.Authority
		w.ok(raise())
		header := record.Header{Kind: record.KindDelta, Version: w.ada.Head() + 1, History: w.ada.Frontier.Root()}
		w.refusal(w.ask(w.ada, &wire.Append{Position: w.ada.Position(), Record: before.Sign(header, nil, w.ada.User).Encoded}), "has format 1")
		w.refusal(w.ask(w.ada, &wire.SetTag{Log: before.Log, Tag: wire.Tag{Version: 1}}), "newer zdb")

		_, stranger := w.stranger()
		_, err := rpc.Ask(w.Context(), stranger, w.leader().ID(), &wire.Join{Invitation: w.token(wire.RolePinning).Invitation})
		w.refusal(err, "upgrade it")
		w.ok(w.collect()) // The next node is then sent a snapshot.
		_, err = w.Add(w.Context(), wire.RolePinning)
		w.ok(err)
	})
}
