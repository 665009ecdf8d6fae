package share

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/wire"
)

// A ward is ada's database, of which eve is a writer with a modified client.
// Bob has two shares: the first, which eve goes for, and one that she leaves alone.
type ward struct {
	*testing.T
	ctx           context.Context
	ada, bob, eve user
	db            *txn.DB
	owner         *keyring.Member
	first, other  wire.Terms
	before        txn.Version // eve's doings
}

var (
	lowIDs = Spec{Collection: "rows", Where: "_id < 10"}
	names  = Spec{Collection: "rows", Fields: []value.Path{value.NewPath("name")}}
)

func newWard(t *testing.T, first Spec, snapshot bool) *ward {
	w := &ward{T: t, ctx: t.Context()}
	w.ada, w.bob, w.eve = users(t)
	w.db, w.owner = w.ada.database("main")
	w.ok(w.db.Amend(w.ctx, func(p *record.Policy, keys seal.Epochs) error {
		p.Retention, p.Writers = time.Hour, append(p.Writers, must(w.owner.Seat(must(w.ada.Contact(w.ctx, "eve", "")), keys)))
		return nil
	}))
	w.ok(w.put("rows", 1, 200))
	w.ok(w.put("notes", 1, 200))
	w.first, w.other = w.grant(first, snapshot), w.grant(Spec{Collection: "notes"}, false)
	w.before = w.head()
	return w
}

func (w *ward) ok(err error) {
	w.Helper()
	expect(w.T, err, nil)
}

func (w *ward) head() txn.Version {
	version, _, err := w.db.Head(w.ctx)
	w.ok(err)
	return version
}

func (w *ward) grant(spec Spec, snapshot bool) wire.Terms {
	c, g := must(w.ada.Contact(w.ctx, "bob", "")), txn.Grant{Snapshot: snapshot}
	g.Terms = wire.Terms{Reader: "bob", Signer: c.Signer, Keys: c.Keys}
	return must(Add(w.ctx, w.db, spec, g))
}

// put has the owner write the documents with ids from one number up to another.
func (w *ward) put(name string, from, to int) error {
	return w.db.Update(w.ctx, func(tx *txn.Tx) error {
		var docs []value.Object
		for id := from; id < to; id++ {
			docs = append(docs, must(value.ParseJSONObject(fmt.Appendf(nil, `{"_id":%d,"name":"n","secret":"%x"}`, id, seal.NewKey()))))
		}
		_, err := collection.Put(w.ctx, tx, name, docs, collection.Replace)
		return err
	})
}

// reads returns how many keys bob finds in a share, having checked all its blocks.
func (w *ward) reads(terms wire.Terms) (count int64, err error) {
	db := must(txn.Open(txn.Config{Conn: w.bob.conn, Log: terms.Share, Reader: &w.bob.Keyring().Identity}))
	err = db.View(w.ctx, func(tx *txn.Tx) error {
		_, err := tx.Check(w.ctx, nil)
		return errors.Join(err, tx.Read(w.ctx, func(r *txn.Reader) { count = r.Count(catalog.Contents()) }))
	})
	return count, errors.Join(err, db.Close(w.ctx))
}

func (w *ward) has(terms wire.Terms, want int64) {
	w.Helper()
	if got, err := w.reads(terms); err != nil || got != want {
		w.Fatalf("the reader finds %d keys, want %d: %v", got, want, err)
	}
}

func (w *ward) ended(terms wire.Terms) {
	w.Helper()
	_, err := w.reads(terms)
	expect(w.T, err, fault.Denied)
}

// sound makes sure that the database and its other share work, also once all history is gone.
func (w *ward) sound() {
	w.Helper()
	w.ok(errors.Join(w.put("rows", -2, 0), w.put("notes", 0, 1), txntest.Check(w.ctx, w.db)))
	must(w.db.Grants(w.ctx))
	w.has(w.other, 200)
	w.ok(w.db.Retain(w.ctx, 0))
	w.ok(txntest.Check(w.ctx, w.db))
	w.has(w.other, 200)
}

func (w *ward) removeEve() {
	w.Helper()
	w.ok(w.db.Amend(w.ctx, func(p *record.Policy, keys seal.Epochs) error {
		p.Writers = p.Writers[:1]
		return w.owner.NextEpoch(w.ctx, p, keys)
	}))
}

// A forgery is a record on its way from eve's client to the node.
type forgery struct {
	*wire.Append
	record.Header
	payload []byte
	table   []map[string]any
}

// forge has eve commit what work writes, in a bulk record that edit may change.
func (w *ward) forge(sharer txn.Sharer, work func(*txn.Tx) error, edit func(*forgery)) {
	w.Helper()
	m := must(w.eve.Member(w.ctx, "ada/main", ""))
	missed := must(wire.Call(w.ctx, w.eve.conn, &wire.Sync{Position: wire.Position{Log: m.Log}}))
	authority := must(chain.Head{Log: m.Log}.Advance(missed, [32]byte{})).Head.Authority
	key, purpose := must(m.OpenKeys(&authority.Policy)).Records[0], seal.Purpose{Label: "record's annex", Context: m.Log[:]}
	w.eve.conn.request = func(req wire.Request) {
		r := must(record.Decode(req.(*wire.Append).Record))
		var annex struct{ Table []map[string]any }
		w.ok(codec.Decode(must(key.OpenEnvelope(purpose, r.Annex, 1<<20))[1:], &annex))
		f := &forgery{req.(*wire.Append), r.Header, r.Payload, annex.Table}
		edit(f)
		if annex.Table = f.table; f.table != nil {
			f.Annex = key.Envelope(purpose, codec.Append([]byte{1}, annex))
		}
		f.Record = authority.Sign(f.Header, f.payload, m.SignerFor(&authority.Policy)).Encoded
	}
	db := must(txn.Open(txn.Config{Conn: w.eve.conn, Log: m.Log, Identity: m, Sharer: sharer, BlockSize: blockSize}))
	w.ok(db.Bulk(w.ctx, func(tx *txn.Tx) error {
		return errors.Join(work(tx), tx.Stream(w.ctx, func(func(txn.Change, error) bool) {}))
	}))
	w.ok(db.Close(w.ctx))
}

func (w *ward) spoil(edit func(*forgery)) {
	w.Helper()
	w.forge(Sharer{}, func(*txn.Tx) error { return nil }, edit)
}

// lax goes by the first definitions that it is shown.
type lax struct {
	Sharer
	resident []txn.Entry
}

func (l *lax) Slice(spec txn.Spec, resident []txn.Entry) ([]txn.Range, []txn.Entry, error) {
	if l.resident == nil {
		l.resident = resident
	}
	return l.Sharer.Slice(spec, l.resident)
}

func (w *ward) redefine(edit func(*catalog.Collection)) {
	w.Helper()
	w.forge(&lax{}, func(tx *txn.Tx) error {
		def := must(collection.Open(w.ctx, tx, "rows")).Collection
		edit(def)
		tx.Replace(def.Key(), must(def.Encode()))
		return nil
	}, func(*forgery) {})
}

func setting(field string, to any) func(*ward) {
	return func(w *ward) { w.spoil(func(f *forgery) { f.table[0][field] = to }) }
}

func TestAWriterCannotWidenAShare(t *testing.T) {
	for name, c := range map[string]struct {
		spec     Spec
		snapshot bool
		widen    func(*ward)
	}{
		"its spec":                 {lowIDs, false, setting("Spec", (&Spec{Collection: "rows"}).encode())},
		"its label":                {lowIDs, false, setting("Label", "notes")},
		"a snapshot, to live":      {lowIDs, true, setting("Snapshot", false)},
		"a snapshot, to cut again": {lowIDs, true, setting("Checkpoint", 0)},
		"by another's charter": {lowIDs, false, func(w *ward) {
			w.spoil(func(f *forgery) {
				for _, field := range []string{"Spec", "Label", "Charter"} {
					f.table[0][field] = f.table[1][field]
				}
			})
		}},
		"its hidden index": {names, false, func(w *ward) {
			w.redefine(func(def *catalog.Collection) { def.Indexes[0].Copy = &catalog.Copy{} })
		}},
		"the kind of its hidden index": {names, false, func(w *ward) {
			w.redefine(func(def *catalog.Collection) { def.Indexes[0].Covering = true })
		}},
		"where documents go": {names, false, func(w *ward) {
			w.redefine(func(def *catalog.Collection) { def.Section = def.Indexes[0].Number })
		}},
		"what its condition follows": {Spec{Collection: "rows", Where: "note.name is not null"}, false, func(w *ward) {
			w.redefine(func(def *catalog.Collection) {
				_, _, err := def.Ensure(catalog.Index{Fields: must(value.ParseFields("note"))})
				w.ok(err)
				def.References = []catalog.Reference{{Path: value.NewPath("note"), Target: "notes"}}
			})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWard(t, c.spec, c.snapshot)
			granted := must(w.reads(w.first))
			c.widen(w)
			expect(t, w.put("rows", 5000, 5001), fault.Corrupt)
			expect(t, w.put("rows", 5000, 5200), fault.Corrupt)
			w.has(w.first, granted)
			if _, err := w.db.Grants(w.ctx); !errors.Is(err, fault.Corrupt) || !strings.Contains(err.Error(), "zdb share revoke "+w.first.ID().String()) {
				t.Errorf("listing gives %v", err)
			}
			w.ok(w.db.Revert(w.ctx, w.before, catalog.Definitions()))
			w.sound()
		})
	}
	t.Run("its ranges", func(t *testing.T) {
		w := newWard(t, lowIDs, false)
		setting("Ranges", []btree.Range{catalog.Contents()})(w)
		w.ok(errors.Join(w.put("rows", 5000, 5001), w.put("rows", 0, 1)))
		w.has(w.first, 10)
	})
}

func TestTheOwnerRevokesASpoiltShare(t *testing.T) {
	for name, spoil := range map[string]func(*ward){
		"roster":     setting("Roster", [32]byte{1}),
		"spec":       setting("Spec", []byte("?")),
		"head":       setting("Frontier", []byte{1, 2, 3}),
		"policy":     setting("Policy", []byte("?")),
		"checkpoint": setting("Checkpoint", 1),
		"blocks":     setting("Contour", []blocks.ID{{1}}),
		"log":        setting("Log", record.LogID{1}),
		"left out":   func(w *ward) { w.spoil(func(f *forgery) { f.table = f.table[1:] }) },
		"catalog":    func(w *ward) { w.redefine(func(def *catalog.Collection) { def.Indexes = nil }) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWard(t, names, false)
			spoil(w)
			w.removeEve()
			w.ok(Revoke(w.ctx, w.db, w.first.ID()))
			w.ended(w.first)
			w.sound()
		})
	}
}

func TestAWriterAndTheNodeCannotBringBackARevokedGrant(t *testing.T) {
	w := newWard(t, lowIDs, false)
	c, g := must(w.ada.Contact(w.ctx, "eve", "")), txn.Grant{}
	g.Terms = wire.Terms{Reader: "eve", Signer: c.Signer, Keys: c.Keys}
	must(Add(w.ctx, w.db, Spec{Collection: "notes"}, g))
	withBob := must(wire.Call(w.ctx, w.ada.conn, &wire.Grants{Log: w.owner.Log})).Grants
	var roster any
	w.spoil(func(f *forgery) { roster = f.table[1]["Roster"] })
	w.ok(Revoke(w.ctx, w.db, w.other.ID()))

	w.spoil(func(f *forgery) { f.table[1]["Roster"] = roster })
	w.ada.conn.reply = func(reply wire.Reply) {
		if listed, ok := reply.(*wire.GrantsReply); ok {
			listed.Grants = withBob
		}
	}
	w.ada.conn.request = func(req wire.Request) {
		for _, change := range req.(*wire.Append).Shares {
			if change.Log == w.other.Share && slices.ContainsFunc(change.Grants, func(g wire.Grant) bool { return g.Signer == w.other.Signer }) {
				t.Error("the owner's client makes a key for the revoked reader")
			}
		}
	}
	w.removeEve()
	expect(t, w.put("notes", 0, 1), fault.Corrupt)
	_, err := w.db.Grants(w.ctx)
	expect(t, err, fault.Corrupt)
}

func TestARevocationOutlastsAGrantThatAWriterHid(t *testing.T) {
	revokeHidden(t, fault.NotFound, func(*forgery) {})
	revokeHidden(t, fault.Corrupt, func(f *forgery) { f.table[0]["Charter"] = []byte("?") })
}

func revokeHidden(t *testing.T, want error, spoilOthers func(*forgery)) {
	w := newWard(t, lowIDs, false)
	w.spoil(func(f *forgery) {
		f.table = f.table[1:]
		spoilOthers(f)
	})
	w.ada.conn.reply = func(reply wire.Reply) {
		if listed, ok := reply.(*wire.GrantsReply); ok {
			listed.Grants = slices.DeleteFunc(listed.Grants, func(g wire.Granted) bool { return g.Terms.Share == w.first.Share })
			listed.Shares = slices.DeleteFunc(listed.Shares, func(s wire.ShareHead) bool { return s.Log == w.first.Share })
		}
	}
	var manifest *record.Manifest
	w.ada.conn.request = func(req wire.Request) { manifest = must(record.Decode(req.(*wire.Append).Record)).Manifest }
	expect(t, Revoke(w.ctx, w.db, w.first.ID()), want)
	if manifest == nil || manifest.Approves(w.first.Approval()) {
		t.Error("the owner's list still has the hidden grant")
	}
}

func TestTheOwnerRevertsAWritersGarbage(t *testing.T) {
	for name, c := range map[string]struct {
		do         func(*ward)
		unreadable bool
	}{
		"trees":            {func(w *ward) { w.forge(Sharer{}, w.emptying, func(f *forgery) { f.payload = []byte("no envelope") }) }, true},
		"blocks not freed": {func(w *ward) { w.forge(Sharer{}, w.emptying, func(f *forgery) { f.Freed = nil }) }, false},
		"blocks in use freed": {func(w *ward) {
			live := must(wire.Call(w.ctx, w.ada.conn, &wire.Ledger{Log: w.owner.Log})).Live
			w.spoil(func(f *forgery) { f.Lists, f.Freed = record.Chunks(live) })
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWard(t, Spec{Collection: "rows", Where: "_id < 150"}, false)
			c.do(w)
			err := txntest.Check(w.ctx, w.db)
			if !errors.Is(err, fault.Corrupt) || c.unreadable != strings.Contains(err.Error(), fmt.Sprintf("zdb revert %d", w.before)) {
				t.Fatalf("a check gives %v", err)
			}
			w.removeEve()
			w.ok(w.db.Revert(w.ctx, w.before, catalog.Definitions()))
			w.has(w.first, 149)
			w.sound()
		})
	}
	t.Run("annex", func(t *testing.T) {
		w := newWard(t, lowIDs, false)
		w.spoil(func(f *forgery) { f.table, f.Annex = nil, []byte("no envelope") })
		w.head()
		if err := Revoke(w.ctx, w.db, w.first.ID()); !strings.Contains(fmt.Sprint(err), fmt.Sprintf("zdb revert %d", w.before)) {
			t.Errorf("revoking gives %v", err)
		}
		w.ok(w.db.Revert(w.ctx, w.before, catalog.Definitions()))
		w.ended(w.first)
		w.other = w.grant(Spec{Collection: "notes"}, false)
		w.sound()
	})
}

func (w *ward) emptying(tx *txn.Tx) error {
	return tx.Stream(w.ctx, func(yield func(txn.Change, error) bool) {
		for id := int64(1); id < 200 && yield(txn.Change{Key: catalog.New("rows").DocumentKey(value.Int(id)), Delete: true}, nil); {
			id++
		}
	})
}

// prune leaves only the blocks that the head, a tag or a share holds.
func (w *ward) prune() {
	w.Helper()
	w.removeEve()
	w.ok(w.db.Amend(w.ctx, func(p *record.Policy, _ seal.Epochs) error {
		p.Retention = 0
		return nil
	}))
	w.ok(errors.Join(w.eve.conn.Close(), w.db.Collect(w.ctx)))
}

func TestARepairGoesBackToATag(t *testing.T) {
	w := newWard(t, lowIDs, false)
	must(w.db.AddTag(w.ctx, "good", w.before))
	w.forge(Sharer{}, w.emptying, func(f *forgery) { f.payload = []byte("no envelope") })
	w.prune()
	w.ok(w.db.Revert(w.ctx, w.before, catalog.Definitions()))
	w.ok(w.db.RemoveTag(w.ctx, "good"))
	w.has(w.first, 9)
	w.sound()
}

// The record that revives the blocks also ends the snapshot, whose hold was all that kept them.
func TestARepairRevivesHeldBlocks(t *testing.T) {
	w := newWard(t, lowIDs, false)
	snapshot := w.grant(lowIDs, true)
	live := must(wire.Call(w.ctx, w.ada.conn, &wire.Ledger{Log: w.owner.Log})).Live
	w.spoil(func(f *forgery) {
		f.Lists, f.Freed = record.Chunks(live)
		f.table[2]["Label"] = ""
	})
	w.prune()
	w.ok(Revoke(w.ctx, w.db, snapshot.ID()))
	w.ended(snapshot)
	w.sound()
}

func TestAWriterCannotReviveBlocks(t *testing.T) {
	w := newWard(t, lowIDs, false)
	var freed []record.ChunkHash
	var lists []record.Chunk
	w.forge(Sharer{}, w.emptying, func(f *forgery) { freed, lists = f.Freed, slices.Clone(f.Lists) })
	w.spoil(func(f *forgery) {
		honest := *f.Append
		h, m := f.Header, must(w.eve.Member(w.ctx, "ada/main", ""))
		missed := must(wire.Call(w.ctx, w.eve.conn, &wire.Sync{Position: wire.Position{Log: m.Log}}))
		h.Added, honest.Lists = freed, lists
		authority := must(chain.Head{Log: m.Log}.Advance(missed, [32]byte{})).Head.Authority
		honest.Record = authority.Sign(h, f.payload, m.SignerFor(&authority.Policy)).Encoded
		_, err := wire.Call(w.ctx, w.eve.conn.Conn, &honest)
		expect(t, err, fault.Invalid)
	})
}
