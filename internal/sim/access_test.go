package sim_test

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

// What each kind of caller may ask, written apart from the node's own table. A
// request that is added to that one must be refused to all until it is named here.
var (
	forAnyone = []string{"enrol", "ways", "login", "hello", "get", "join", "mix", "formats"}
	forUsers  = slices.Concat(forAnyone, []string{"amend", "lookup", "usage", "received"})
	forWriter = slices.Concat(forUsers, []string{"sync", "past", "append", "upload", "lease", "release", "audit", "collect", "kept", "lock", "grants"})
	forOwner  = slices.Concat(forWriter, []string{"set-tag", "ledger"})
)

func (w *world) enrol(user wiretest.Key) *wiretest.Writer {
	w.Helper()
	conn, invitation, err := w.NewClient(sim.Link{}).Connect(w.Context())
	w.ok(err)
	writer, err := wiretest.Enrol(w.Context(), conn, wiretest.Enrolment(user, invitation, 0))
	w.ok(err)
	return writer
}

// stranger has the swarm key, and links to any node without a login.
func (w *world) stranger() (*swarm.Host, *rpc.Pool) {
	w.Helper()
	known := w.token(wire.RoleUser).Swarm
	host, err := swarm.NewClient(known.Key, w.NewClient(sim.Link{}))
	w.ok(err)
	host.Learn(&w.status().Roster)
	pool := rpc.NewPool(host)
	w.Cleanup(func() {
		w.ok(host.Close())
		pool.Close()
	})
	return host, pool
}

func policyFor(by *wiretest.Writer, change func(*record.Policy)) *wire.Append {
	policy := by.Authority.Policy
	change(&policy)
	return by.Request(record.Header{Kind: record.KindPolicy}, policy.Encode())
}

func (w *world) setWriters(others ...*wiretest.Writer) {
	w.Helper()
	w.ok(w.ada.Append(w.Context(), policyFor(w.ada, func(p *record.Policy) {
		p.Writers = slices.Clone(p.Writers[:1])
		for _, other := range others {
			p.Writers = append(p.Writers, record.Writer{Signer: other.User.PublicKey()})
		}
	})))
}

// onLogOf returns a user's connection, turned to another's log.
func onLogOf(owner, user *wiretest.Writer) *wiretest.Writer {
	turned := *owner
	turned.Conn, turned.User = user.Conn, user.User
	return &turned
}

func (w *world) ask(by *wiretest.Writer, req wire.Request) error {
	_, err := by.Conn.Start(w.Context(), req)()
	return err
}

// aimed returns a request of some kind that is empty but for what it is aimed at.
func (w *world) aimed(op wire.Op) wire.Request {
	req := op.NewRequest()
	if remove, ok := req.(*wire.Remove); ok {
		remove.Peer = w.Nodes()[1].ID()
	}
	if _, ok := req.(wire.LogRequest); ok {
		reflect.ValueOf(req).Elem().FieldByName("Log").Set(reflect.ValueOf(w.ada.Authority.Log))
	}
	return req
}

// walk makes every request. Those that are allowed may fail for being empty, but not for who asks.
func (w *world) walk(caller string, allowed []string, ask func(wire.Request) error) {
	w.Helper()
	for _, op := range wire.Ops {
		err := ask(w.aimed(op))
		refused := errors.Is(err, fault.Denied) || errors.Is(err, rpc.ErrNotLeader)
		switch {
		case slices.Contains([]string{"enrol", "login", "join"}, op.Name):
			if member := op.Name == "join" && caller == "a storage peer"; err == nil && !member {
				w.Errorf("%s got in by %q with no proof", caller, op.Name)
			}
		case refused == slices.Contains(allowed, op.Name):
			w.Errorf("%s asked %q and got: %v", caller, op.Name, err)
		}
	}
}

func TestEveryRequestByEveryCaller(t *testing.T) {
	simulate(t, sim.Config{Storage: 1}, func(w *world) {
		batch := w.store(5)
		writer, removed, disabled, other := w.enrol("bob"), w.enrol("cy"), w.enrol("di"), w.enrol("eve")
		w.setWriters(writer, removed, disabled)
		as := func(user *wiretest.Writer) func(wire.Request) error {
			return func(req wire.Request) error { return w.ask(user, req) }
		}
		// Rights end on connections that have used them.
		w.walk("a writer yet to be removed", forWriter, as(removed))
		w.walk("a writer yet to be disabled", forWriter, as(disabled))
		w.setWriters(writer, disabled)
		_, err := sim.Operate(w.Context(), w.Swarm, &wire.SetUser{User: "di", Disabled: new(true)})
		w.ok(err)
		w.walk("the owner", forOwner, as(w.ada))
		w.walk("a writer", forWriter, as(writer))
		w.walk("another user", forUsers, as(other))
		w.walk("a removed writer", forUsers, as(removed))
		w.walk("a disabled user", forAnyone, as(disabled))

		pinning, storage := w.Nodes()[0], w.Nodes()[1]
		at := func(n *sim.Node, pool *rpc.Pool) func(wire.Request) error {
			return func(req wire.Request) error {
				link, err := pool.Link(w.Context(), n.ID())
				w.ok(err)
				_, err = link.Start(req)(w.Context())
				return err
			}
		}
		_, stranger := w.stranger()
		host, member := w.stranger()
		_, err = rpc.Ask(w.Context(), member, pinning.ID(), &wire.Join{Invitation: w.token(wire.RoleStorage).Invitation})
		w.ok(err)
		time.Sleep(2 * time.Second)
		if joined, _ := w.status().Roster.Member(host.ID()); joined.Role != wire.RoleStorage {
			t.Fatal("the caller is no storage peer")
		}
		for caller, pool := range map[string]*rpc.Pool{"a stranger": stranger, "a storage peer": member} {
			w.walk(caller, forAnyone, at(pinning, pool))
			w.walk(caller+" at a storage peer", []string{"hello", "get", "mix"}, at(storage, pool))
			for _, n := range w.Nodes() {
				w.fails(at(n, pool)(&wire.Drop{IDs: wiretest.IDs(batch), Before: 1 << 60}), fault.Denied)
			}
		}
		w.fails(at(pinning, stranger)(&wire.Join{Invitation: w.token(wire.RoleUser).Invitation}), fault.Denied)
		w.fails(at(pinning, stranger)(wiretest.Enrolment("fay", w.token(wire.RoleStorage).Invitation, 0)), fault.Denied)
		w.read(w.ada, batch)
	})
}

func TestNobodyFreesOrClaimsAnothersBlocks(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		live, pending, eve := w.store(3), wiretest.Blocks(3, 200), w.enrol("eve")
		upload, err := w.ada.Upload(w.Context(), pending)
		w.ok(err)
		for _, theirs := range [][]blocks.Block{live, pending} {
			_, err := eve.Upload(w.Context(), theirs)
			w.fails(err, fault.Denied)
			w.fails(w.ask(eve, eve.Checkpoint(upload, theirs, nil)), fault.Denied)
			w.fails(w.ask(eve, eve.Checkpoint(upload, nil, theirs)), fault.Denied)
		}
		w.ok(w.ask(eve, &wire.Upload{Log: eve.Authority.Log, Upload: upload, Discard: true}))
		w.fails(w.ask(eve, &wire.Upload{Log: w.ada.Authority.Log, Upload: upload, Discard: true}), fault.Denied)
		w.fails(w.ask(eve, dropping(eve, w.ada.Authority.Log)), fault.Denied)
		w.ok(w.ask(eve, dropping(eve, eve.Authority.Log)))

		w.ok(w.ada.Append(w.Context(), w.ada.Checkpoint(upload, pending, nil)))
		time.Sleep(3 * wire.ReadLease)
		w.read(w.ada, slices.Concat(live, pending))
	})
}

func dropping(by *wiretest.Writer, log record.LogID) *wire.Amend {
	return &wire.Amend{Ways: wiretest.Enrolment(by.User, nil, 0).Ways, Keyring: []byte("after"), Drop: &log}
}

func TestOnlyTheOwnerSetsPolicyAndTags(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		bob := w.enrol("bob")
		w.setWriters(bob)
		bob = onLogOf(w.ada, bob)
		w.ok(bob.Delta(w.Context(), nil))
		log := w.ada.Authority.Log
		tag := &wire.SetTag{Log: log, Tag: wire.Tag{Version: bob.Head()}}
		w.fails(w.ask(bob, policyFor(bob, func(p *record.Policy) { p.Retention = time.Second })), fault.Denied)
		w.fails(w.ask(bob, tag), fault.Denied)
		w.ok(w.ask(w.ada, tag))
		tag.Remove = true
		w.fails(w.ask(bob, tag), fault.Denied)
		w.fails(w.ask(bob, dropping(bob, log)), fault.Denied)
	})
}

func TestTheNodeKeepsAWriteOnceLog(t *testing.T) {
	for _, writeOnce := range []bool{true, false} {
		simulate(t, sim.Config{}, func(w *world) {
			conn, invitation, err := w.client.Connect(w.Context())
			w.ok(err)
			enrolment := wiretest.Enrolment("bob", invitation, 0)
			policy := record.Policy{Writers: []record.Writer{{Signer: enrolment.Signer}}, WriteOnce: writeOnce}
			enrolment.Genesis = record.NewLog(record.Header{Time: time.Now()}, policy, wiretest.Key("bob")).Encoded
			bob, err := wiretest.Enrol(w.Context(), conn, enrolment)
			w.ok(err)
			first := wiretest.Blocks(3, 200)
			w.ok(bob.Replace(w.Context(), first, nil))
			w.ok(bob.Replace(w.Context(), nil, first))
			w.ok(w.ask(bob, &wire.Collect{Position: bob.Position()}))
			time.Sleep(3 * wire.ReadLease)

			_, unread := conn.Get(w.Context(), wiretest.IDs(first))
			pruned := w.ask(bob, &wire.Past{Log: bob.Authority.Log, At: 2, Until: bob.Head(), Snapshot: true})
			w.fails(w.ask(bob, policyFor(bob, func(p *record.Policy) { p.WriteOnce = !writeOnce })), fault.Denied)
			undropped := w.ask(bob, dropping(bob, bob.Authority.Log))
			if (unread == nil) != writeOnce || (pruned == nil) != writeOnce || errors.Is(undropped, fault.Denied) != writeOnce {
				t.Errorf("write-once %v: old blocks give %v, old records %v, and dropping %v", writeOnce, unread, pruned, undropped)
			}
		})
	}
}

func (w *world) refusal(err error, limit string) {
	w.Helper()
	if err == nil || !strings.Contains(err.Error(), limit) {
		w.Fatalf("got %v, want a refusal with %q", err, limit)
	}
}

func TestLimitsOfRequests(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		log := w.ada.Authority.Log
		for _, anywhere := range []bool{false, true} {
			w.refusal(w.ask(w.ada, &wire.Get{IDs: make([]blocks.ID, wire.MaxGet+1), Anywhere: anywhere}), "limit of 16")
		}
		w.refusal(w.ask(w.ada, &wire.Upload{Log: log, Blocks: wiretest.Blocks(3, blocks.MaxSize)}), "limit of 2097152")
		w.refusal(w.ask(w.ada, &wire.Upload{Log: log, Blocks: wiretest.Blocks(1, blocks.MaxSize+1)}), "1048576")

		empty := func(i int) *wire.Upload { return &wire.Upload{Log: log, Upload: wire.UploadID{byte(i), byte(i >> 8)}} }
		for i := range state.MaxUploads {
			w.ok(w.ask(w.ada, empty(i)))
		}
		w.refusal(w.ask(w.ada, empty(state.MaxUploads)), "limit of 256 unfinished uploads")
		w.ok(w.ask(w.ada, empty(0)))

		lock := func(i int) *wire.Lock {
			return &wire.Lock{Log: log, Step: wire.TakeLock, For: time.Minute, Claim: wire.Claim{Name: [32]byte{byte(i), byte(i >> 8)}, Holder: [16]byte{1}}}
		}
		for i := range wire.MaxLocks {
			w.ok(w.ask(w.ada, lock(i)))
		}
		w.refusal(w.ask(w.ada, lock(wire.MaxLocks)), "limit of 4096 locks")
		time.Sleep(wire.MaxLockTerm)
		w.ok(w.ask(w.ada, lock(wire.MaxLocks)))

		host, _ := w.stranger()
		for i := range rpc.MaxPeerConnections + 1 {
			stream, err := host.Open(w.Context(), w.Nodes()[0].ID(), rpc.Protocol)
			w.ok(err)
			link := rpc.NewLink(stream)
			defer link.Close()
			if _, err = rpc.Call(w.Context(), link, &wire.Hello{}); i < rpc.MaxPeerConnections {
				w.ok(err)
			} else {
				w.refusal(err, "limit of 8 connections from one peer")
			}
		}
	})
}

func TestBlockListsCountTowardsTheQuota(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		_, err := sim.Operate(w.Context(), w.Swarm, &wire.SetUser{User: "ada", Quota: new(int64(50_000))})
		w.ok(err)
		listing := func() *wire.Upload {
			lists, _ := record.Chunks(wiretest.IDs(wiretest.Blocks(1000, 8)))
			return &wire.Upload{Log: w.ada.Authority.Log, Lists: slices.Repeat(lists, 2)}
		}
		first := listing()
		w.ok(w.ask(w.ada, first))
		w.ok(w.ask(w.ada, first))
		w.refusal(w.ask(w.ada, listing()), "over quota")
		w.ok(w.ask(w.ada, &wire.Upload{Log: first.Log, Discard: true}))
		w.ok(w.ask(w.ada, listing()))
	})
}

func TestAWriterWhoFillsTheQuotaCanBeRemoved(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		bob := w.enrol("bob")
		w.setWriters(bob)
		_, err := sim.Operate(w.Context(), w.Swarm, &wire.SetUser{User: string(w.ada.User), Quota: new(int64(1000))})
		w.ok(err)
		bob = onLogOf(w.ada, bob)
		fill := func(by *wiretest.Writer) {
			for size := 1 << 19; size > 0; {
				req := by.Request(record.Header{Kind: record.KindDelta}, make([]byte, size))
				req.Upkeep = true
				if err := by.Append(w.Context(), req); err != nil {
					w.fails(err, fault.Denied)
					size /= 2
				}
			}
		}
		fill(bob)
		w.ada.Frontier = bob.Frontier
		fill(w.ada) // her own half of the loan
		w.fails(w.ask(w.ada, policyFor(w.ada, func(*record.Policy) {})), fault.Denied)
		w.setWriters()
	})
}
