package share

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/wire"
)

// meddler is a connection on which requests and replies can be changed.
type meddler struct {
	wire.Conn
	request func(wire.Request)
	reply   func(wire.Reply)
}

func (m *meddler) Start(ctx context.Context, req wire.Request) wire.Pending {
	if _, appends := req.(*wire.Append); appends && m.request != nil {
		m.request(req)
	}
	pending := m.Conn.Start(ctx, req)
	return func() (wire.Reply, error) {
		reply, err := pending()
		if _, done := reply.(*wire.Done); !done && err == nil && m.reply != nil {
			m.reply(reply)
		}
		return reply, err
	}
}

type user struct {
	*keyring.Session
	t    *testing.T
	conn *meddler
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func expect(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

func users(t *testing.T) (ada, bob, eve user) {
	node := must(embedded.Open(t.Context(), "node", embedded.Options{FS: vfs.NewMem()}))
	t.Cleanup(func() { expect(t, node.Close(), nil) })
	enrol := func(name string) user {
		u := user{t: t, conn: &meddler{Conn: node.Another()}}
		t.Cleanup(func() { expect(t, u.conn.Close(), nil) })
		passphrase := &keyring.Passphrase{Ask: func(context.Context, bool) (string, error) { return "for tests", nil }}
		account := keyring.Account{Scope: keyring.Scope{User: name, Cost: 1}, Conn: u.conn, Credentials: []keyring.Credential{passphrase}}
		u.Session = must(account.Enrol(t.Context(), nil, keyring.DatabaseSpec{Name: "main"}))
		return u
	}
	return enrol("ada"), enrol("bob"), enrol("eve")
}

func (u user) open(config txn.Config) *txn.DB {
	config.Conn, config.Sharer = u.conn, Sharer{}
	db := must(txn.Open(config))
	u.t.Cleanup(func() { expect(u.t, db.Close(context.Background()), nil) })
	return db
}

// blockSize makes a little data fill many blocks.
const blockSize = 1024

func (u user) database(name string) (*txn.DB, *keyring.Member) {
	m := must(u.Member(u.t.Context(), name, ""))
	return u.open(txn.Config{Log: m.Log, Identity: m, BlockSize: blockSize, TailLimit: 4 * blockSize}), m
}

func (u user) share(db *txn.DB, reader string, expires time.Time) (wire.Terms, error) {
	c, err := u.Contact(u.t.Context(), reader, "")
	if err != nil {
		return wire.Terms{}, err
	}
	var g txn.Grant
	g.Terms = wire.Terms{Reader: reader, Signer: c.Signer, Keys: c.Keys, Expires: expires}
	return Add(u.t.Context(), db, Spec{}, g)
}

func write(ctx context.Context, db *txn.DB, id int64) error {
	return db.Update(ctx, func(tx *txn.Tx) error {
		tx.Insert(catalog.New("rows").DocumentKey(value.Int(id)), nil)
		return nil
	})
}

func TestSwappedKeysAreCaught(t *testing.T) {
	ada, bob, eve := users(t)
	db, _ := ada.database("main")
	theirs := eve.Keyring().Identity.PublicKeys()
	for _, swap := range []func(*wire.PublicKeys){
		func(k *wire.PublicKeys) { k.Sharing = theirs.Sharing },
		func(k *wire.PublicKeys) { k.Mail = theirs.Mail },
	} {
		ada.conn.reply = func(reply wire.Reply) {
			if found, ok := reply.(*wire.LookupReply); ok {
				swap(&found.Keys)
			}
		}
		_, err := ada.Contact(t.Context(), "bob", bob.Keyring().Identity.Fingerprint())
		expect(t, err, fault.Corrupt)
		lie := ada.conn.reply
		ada.conn.reply = nil
		must(ada.share(db, "bob", time.Time{}))
		ada.conn.reply = lie
		_, err = ada.share(db, "bob", time.Time{})
		expect(t, err, fault.Corrupt)

		// Nor can it swap them when another reader comes, and bob's grant is renewed.
		ada.conn.reply = func(reply wire.Reply) {
			if listed, ok := reply.(*wire.GrantsReply); ok {
				swap(&listed.Grants[0].Terms.Keys)
			}
		}
		_, err = ada.share(db, "eve", time.Time{})
		expect(t, err, fault.Corrupt)
	}
}

func TestANodeCannotBringARevokedGrantBack(t *testing.T) {
	ada, _, _ := users(t)
	db, _ := ada.database("main")
	revoked := must(ada.share(db, "eve", time.Time{}))
	must(ada.share(db, "bob", time.Time{}))
	expect(t, Revoke(t.Context(), db, revoked.ID()), nil)
	ada.conn.reply = func(reply wire.Reply) {
		if listed, ok := reply.(*wire.GrantsReply); ok {
			listed.Grants = append(listed.Grants, wire.Granted{Terms: revoked})
		}
	}
	_, err := ada.share(db, "bob", time.Time{})
	expect(t, err, fault.Corrupt)
	_, err = db.Grants(t.Context())
	expect(t, err, fault.Corrupt)
}

func TestAReaderVerifiesWhatTheNodeSends(t *testing.T) {
	ada, bob, _ := users(t)
	db, _ := ada.database("main")
	terms := must(ada.share(db, "bob", time.Time{}))
	expect(t, write(t.Context(), db, 1), nil)
	for name, lie := range map[string]func(*wire.Missed){
		"":                   func(*wire.Missed) {},
		"no key":             func(m *wire.Missed) { m.Openings = nil },
		"no letter":          func(m *wire.Missed) { m.Openings[0].Letter = nil },
		"an altered key":     func(m *wire.Missed) { m.Openings[0].Transformed[9]++ },
		"an altered record":  func(m *wire.Missed) { m.Records[1][len(m.Records[1])-1]++ },
		"a withheld history": func(m *wire.Missed) { m.Records = m.Records[1:] },
	} {
		bob.conn.reply = func(reply wire.Reply) { lie(reply.(*wire.Missed)) }
		_, _, err := bob.open(txn.Config{Log: terms.Share, Reader: &bob.Keyring().Identity}).Head(t.Context())
		if (name == "") != (err == nil) || (err != nil && !errors.Is(err, fault.Corrupt)) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTheNodeRefusesAllButAReadersReads(t *testing.T) {
	ada, bob, eve := users(t)
	db, owner := ada.database("main")
	terms := must(ada.share(db, "bob", time.Time{}))
	requests := func(log record.LogID) (reads, others []wire.Request) {
		at := wire.Position{Log: log}
		return []wire.Request{&wire.Sync{Position: at}, &wire.Past{Log: log, At: 2, Until: 2, Snapshot: true}, &wire.Gate{Log: log}, &wire.Kept{Log: log}},
			[]wire.Request{&wire.Append{Position: at}, &wire.Upload{Log: log}, &wire.Lease{Position: at}, &wire.Collect{Position: at},
				&wire.Lock{Log: log}, &wire.SetTag{Log: log}, &wire.Grants{Log: log}}
	}
	ask := func(u user, want error, all []wire.Request) {
		t.Helper()
		for _, req := range all {
			if _, err := u.conn.Start(t.Context(), req)(); !errors.Is(err, want) {
				t.Errorf("%s by %s: got %v, want %v", wire.OpOf(req).Name, u.Keyring().User, err, want)
			}
		}
	}
	reads, others := requests(terms.Share)
	ask(bob, nil, reads)
	ask(bob, fault.Denied, others)
	for _, u := range []user{ada, eve} {
		ask(u, fault.Denied, append(reads, others...))
	}
	ofDatabase, more := requests(owner.Log)
	ask(bob, fault.Denied, append(ofDatabase, more...))
	expect(t, Revoke(t.Context(), db, terms.ID()), nil)
	ask(bob, fault.Denied, reads)
}

func TestAWriterRenewsGrantsButCannotMakeThem(t *testing.T) {
	ada, bob, eve := users(t)
	db, owner := ada.database("main")
	terms := must(ada.share(db, "bob", time.Time{}))
	expect(t, db.Amend(t.Context(), func(p *record.Policy, keys seal.Epochs) error {
		p.Writers = append(p.Writers, must(owner.Seat(must(ada.Contact(t.Context(), "eve", "")), keys)))
		return owner.NextEpoch(t.Context(), p, keys) // so that the next commit renews the share's keys
	}), nil)
	writer, _ := eve.database("ada/main")
	for _, meddle := range []func(*wire.Grant){
		func(g *wire.Grant) { g.Signer = eve.Keyring().Identity.Signer().PublicKey() },
		func(g *wire.Grant) { g.Terms = &terms },
	} {
		eve.conn.request = func(req wire.Request) { meddle(&req.(*wire.Append).Shares[0].Grants[0]) }
		expect(t, write(t.Context(), writer, 1), fault.Denied)
	}
	eve.conn.request = nil
	expect(t, write(t.Context(), writer, 1), nil)
	offer := must(wire.Call(t.Context(), bob.conn, &wire.Received{})).Offers[0]
	if offer.Since <= terms.From {
		t.Errorf("the key pair is still that of version %d", offer.Since)
	}
}

func FuzzSlice(f *testing.F) {
	def := catalog.New("rows")
	for _, ix := range []catalog.Index{{Fields: must(value.ParseFields("a")), Covering: true}, must(catalog.NewCopy(catalog.Copy{Where: "b = 1"}))} {
		if _, _, err := def.Ensure(ix); err != nil {
			f.Fatal(err)
		}
	}
	stored := must(def.Encode())
	for _, s := range []Spec{{}, {Collection: "rows", Where: "a < 1", Covering: "index on a"}, {Collection: "rows", Where: "b = 1", Hidden: true}} {
		f.Add([]byte(s.encode()), []byte(stored))
	}
	f.Fuzz(func(t *testing.T, spec, stored []byte) {
		ranges, shown, _ := Sharer{}.Slice(spec, []txn.Entry{{Key: def.Key(), Value: stored}})
		for i := 1; i < len(ranges); i++ {
			if ranges[i].From.Compare(ranges[i-1].To) < 0 {
				t.Fatalf("the ranges overlap: %x", ranges)
			}
		}
		for _, e := range shown {
			if _, err := catalog.Decode(e.Value); err != nil {
				t.Fatalf("a reader cannot read its catalog: %v", err)
			}
		}
	})
}
