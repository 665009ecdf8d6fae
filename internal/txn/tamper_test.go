package txn_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/wire"
)

func lying(node *txntest.Node, config txn.Config, lie func(*wire.Missed)) *txn.DB {
	return tapped(node, config, func(_ wire.Request, send func() (wire.Reply, error)) (wire.Reply, error) {
		reply, err := send()
		if missed, ok := reply.(*wire.Missed); ok && err == nil {
			lie(missed)
		}
		return reply, err
	})
}

func flipped(r record.Encoded, at int) record.Encoded {
	r = slices.Clone(r)
	r[at] ^= 1
	return r
}

// history makes a log with a policy before its checkpoint and deltas on both sides.
func history(t *testing.T, heads chain.Memory) (*txntest.Node, *txn.DB) {
	node := txntest.NewNode(t)
	db := node.Client(txn.Config{Heads: heads})
	set(t, db, "a", "0")
	must(t, db.Retain(t.Context(), 1<<50))
	set(t, db, "b", "0")
	must(t, db.Fold(t.Context()))
	for n := range 3 {
		set(t, db, "a", fmt.Sprint(n+1))
	}
	return node, db
}

func TestLiesAboutRecords(t *testing.T) {
	node, _ := history(t, "")
	var honest, foreign wire.Missed
	expect(t, lying(node, txn.Config{}, func(m *wire.Missed) { honest = *m }), "a", "3")
	otherNode, _ := history(t, "")
	expect(t, lying(otherNode, txn.Config{}, func(m *wire.Missed) { foreign = *m }), "a", "3")

	lies := map[string]func(*wire.Missed){
		"swap two":           func(m *wire.Missed) { m.Records[2], m.Records[3] = m.Records[3], m.Records[2] },
		"drop one":           func(m *wire.Missed) { m.Records = slices.Delete(m.Records, 2, 3) },
		"drop the last":      func(m *wire.Missed) { m.Records = m.Records[:3] },
		"drop all":           func(m *wire.Missed) { m.Records = nil },
		"drop the first":     func(m *wire.Missed) { m.Records = m.Records[1:] },
		"replay one":         func(m *wire.Missed) { m.Records, m.Head = append(m.Records, m.Records[1]), m.Head+1 },
		"hide a policy":      func(m *wire.Missed) { m.Policies = m.Policies[:1] },
		"hide all policies":  func(m *wire.Missed) { m.Policies = nil },
		"bend the proof":     func(m *wire.Missed) { m.Bridge[0][0] ^= 1 },
		"cut the proof":      func(m *wire.Missed) { m.Bridge = nil },
		"serve another log":  func(m *wire.Missed) { *m = foreign },
		"graft another's on": func(m *wire.Missed) { m.Records[3] = foreign.Records[3] },
	}
	for at := range honest.Records[3] {
		lies[fmt.Sprint("alter byte ", at)] = func(m *wire.Missed) { m.Records[3] = flipped(m.Records[3], at) }
	}
	for name, lie := range lies {
		if value, err := read(t.Context(), lying(node, txn.Config{}, lie), "a"); !errors.Is(err, fault.Corrupt) {
			t.Errorf("%s: read %q, %v", name, value, err)
		}
	}
}

func TestRollbackIsRefused(t *testing.T) {
	heads := chain.Memory(t.TempDir())
	node, db := history(t, heads)
	var old wire.Missed
	expect(t, lying(node, txn.Config{}, func(m *wire.Missed) { old = *m }), "a", "3")
	set(t, db, "a", "4")
	must(t, db.Close(t.Context()))

	replay := func(m *wire.Missed) { *m = old }
	expect(t, lying(node, txn.Config{}, replay), "a", "3") // A new device cannot know.
	if value, err := read(t.Context(), lying(node, txn.Config{Heads: heads}, replay), "a"); !errors.Is(err, fault.Corrupt) {
		t.Errorf("a device that saw a later version read %q, %v", value, err)
	}
	expect(t, node.Client(txn.Config{Heads: heads}), "a", "4")
}

// A node that acknowledges a record and then drops it leaves its writer on a fork.
func TestForkIsRefused(t *testing.T) {
	for _, since := range []string{"one commit", "many commits", "a fold"} {
		t.Run(since, func(t *testing.T) {
			heads := chain.Memory(t.TempDir())
			node, other := history(t, "")
			victim := tapped(node, txn.Config{Heads: heads}, func(req wire.Request, send func() (wire.Reply, error)) (wire.Reply, error) {
				if _, appending := req.(*wire.Append); appending {
					return &wire.AppendReply{Accepted: true}, nil
				}
				return send()
			})
			set(t, victim, "a", "dropped")
			set(t, other, "a", "kept")
			if since != "one commit" {
				set(t, other, "b", "1")
			}
			if since == "a fold" {
				must(t, other.Fold(t.Context()))
			}
			_, running := read(t.Context(), victim, "a")
			must(t, victim.Close(t.Context()))
			_, restarted := read(t.Context(), node.Client(txn.Config{Heads: heads}), "a")
			if !errors.Is(running, fault.Corrupt) || !errors.Is(restarted, fault.Corrupt) {
				t.Errorf("while running: %v; after a restart: %v", running, restarted)
			}
		})
	}
}

func TestDamagedHeadIsNotForgotten(t *testing.T) {
	heads := chain.Memory(t.TempDir())
	node, db := history(t, heads)
	must(t, db.Close(t.Context()))
	config := node.Connect(txn.Config{Heads: heads})
	path := filepath.Join(string(heads), config.Log.String())
	stored, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, flipped(stored, 9), 0o600))
	if _, err := txn.Open(config); !errors.Is(err, fault.Corrupt) {
		t.Errorf("Open: %v", err)
	}
}

func TestLiesAboutThePast(t *testing.T) {
	node, _ := history(t, "")
	for name, lie := range map[string]func(*wire.PastReply){
		"alter": func(p *wire.PastReply) { p.Records[0] = flipped(p.Records[0], 40) },
		"drop":  func(p *wire.PastReply) { p.Records = p.Records[:1] },
		"none":  func(p *wire.PastReply) { p.Records = nil },
	} {
		db := tapped(node, txn.Config{}, func(_ wire.Request, send func() (wire.Reply, error)) (wire.Reply, error) {
			reply, err := send()
			if past, ok := reply.(*wire.PastReply); ok {
				lie(past)
			}
			return reply, err
		})
		if err := db.ViewAt(t.Context(), 6, func(*txn.Tx) error { return nil }); !errors.Is(err, fault.Corrupt) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// appendGarbage commits a delta that does not open, and returns the head before it.
func appendGarbage(t *testing.T, node *txntest.Node) *wire.Missed {
	ctx := t.Context()
	config := node.Connect(txn.Config{})
	missed, err := wire.Call(ctx, config.Conn, &wire.Sync{Position: wire.Position{Log: config.Log}})
	must(t, err)
	step, err := chain.Head{Log: config.Log}.Advance(missed, [32]byte{})
	must(t, err)
	header := record.Header{Kind: record.KindDelta, Version: missed.Head + 1, History: missed.Root}
	garbage := step.Head.Authority.Sign(header, []byte("not an envelope"), config.Identity.SignerFor(&step.Head.Authority.Policy))
	_, err = wire.Call(ctx, config.Conn, &wire.Append{Position: step.Head.Position(), Record: garbage.Encoded})
	must(t, err)
	return missed
}

func TestWritersGarbageIsReverted(t *testing.T) {
	ctx := t.Context()
	node, db := history(t, "")
	earlier := node.Client(txn.Config{})
	expect(t, earlier, "a", "3")
	missed := appendGarbage(t, node)

	for _, db := range []*txn.DB{db, node.Client(txn.Config{})} {
		_, reading := read(ctx, db, "a")
		writing := db.Update(ctx, func(tx *txn.Tx) error { return put(ctx, tx, "a", "4") })
		if !errors.Is(reading, fault.Corrupt) || !errors.Is(writing, fault.Corrupt) || !strings.Contains(reading.Error(), fmt.Sprintf("`zdb revert %d`", missed.Head)) {
			t.Errorf("reading: %v; writing: %v", reading, writing)
		}
		must(t, db.Amend(ctx, func(*record.Policy, seal.Epochs) error { return nil }))
		must(t, db.ViewAt(ctx, missed.Head, func(tx *txn.Tx) error {
			if value, _, err := tx.Get(ctx, txn.Key("a")); err != nil || string(value) != "3" {
				t.Errorf("the version before has %q, %v", value, err)
			}
			return nil
		}))
	}

	// A client that has seen the garbage goes on, and so does one that meets it together with the repair.
	must(t, node.Client(txn.Config{}).Revert(ctx, missed.Head-1, txn.Range{}))
	for _, db := range []*txn.DB{db, earlier, node.Client(txn.Config{})} {
		expect(t, db, "a", "2")
		must(t, txntest.Check(ctx, db))
	}
	set(t, db, "a", "5")
	expect(t, earlier, "a", "5")
}

func TestGarbageIsNoWayAroundWriteOnce(t *testing.T) {
	ctx, node := t.Context(), txntest.NewNodeOf(t, keyring.DatabaseSpec{WriteOnce: true})
	db := node.Client(txn.Config{Protected: func(txn.Key) bool { return true }})
	set(t, db, "a", "kept")
	last := appendGarbage(t, node).Head
	if err := db.Revert(ctx, last-1, txn.Range{}); !errors.Is(err, fault.Denied) {
		t.Errorf("going back over a readable version gives %v", err)
	}
	must(t, db.Revert(ctx, last, txn.Range{}))
	expect(t, db, "a", "kept")
}
