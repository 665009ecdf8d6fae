package zdb_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func (w *world) share(owner device, reader string, options zdb.ShareOptions) string {
	w.Helper()
	added, err := owner.AddShare(w.ctx, reader, options)
	w.must(err)
	return added.ID
}

func (w *world) read(reader, id string) device {
	w.Helper()
	return w.login(reader, zdb.ReadShare(id))
}

func (w *world) failsAs(err, kind error) {
	w.Helper()
	if !errors.Is(err, kind) {
		w.Fatalf("got %v, want %v", err, kind)
	}
}

func (w *world) shutOut(d device) {
	w.Helper()
	w.failsAs(errorOf(rows(d).Get(w.ctx, 1)), zdb.ErrDenied)
}

func part(condition string, fields ...string) zdb.ShareOptions {
	options := zdb.ShareOptions{Collection: "rows", Query: zdb.Where(condition)}
	if len(fields) > 0 {
		options.Query = options.Query.Fields(fields...)
	}
	return options
}

// answer returns a query's documents as text.
func (w *world) answer(scope zdb.Scope, collection string, q zdb.Query) string {
	w.Helper()
	var lines []string
	for doc, err := range zdb.Collection[zdb.Document](scope, collection).Find(w.ctx, q) {
		w.must(err)
		line, err := doc.MarshalJSON()
		w.must(err)
		lines = append(lines, string(line))
	}
	return strings.Join(lines, "\n")
}

func (w *world) indexes(scope zdb.Scope, collection string) string {
	w.Helper()
	all, err := zdb.Collection[zdb.Document](scope, collection).Indexes(w.ctx)
	w.must(err)
	var fields []string
	for _, ix := range all {
		fields = append(fields, ix.Fields)
	}
	return strings.Join(fields, " ")
}

func (w workbench) equal(what string, got, want any) {
	w.Helper()
	if !reflect.DeepEqual(got, want) {
		w.Fatalf("%s: got %.400v, want %.400v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func TestAReaderQueriesEachKindOfShare(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.enrol("bob")
		w.must(loadRows(w.ctx, ada, 0, 600))
		w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "-rank", Covering: true}))
		w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "text", Text: true}))
		for n, c := range []struct {
			options zdb.ShareOptions
			indexes string
			copied  bool
		}{
			{zdb.ShareOptions{}, "rank -rank text", false},
			{part(""), "rank -rank text", false},
			{part("_id between 100 and 399 or _id > 590"), "", false},
			{part("rank < 500000"), "-rank", false},
			{part("rank < 500000 and text like '%a%'"), "", true},
			{part("", "text"), "text", true},
			{part("_id >= 100", "rank"), "", true},
			{part("", "_id"), "", true},
		} {
			before, err := ada.Check(w.ctx, nil)
			w.must(err)
			id := w.share(ada, "bob", c.options)
			after, err := ada.Check(w.ctx, nil)
			w.must(err)
			w.equal("a copy was made", after.IndexEntries > before.IndexEntries, c.copied)
			w.equal("the owner's indexes", w.indexes(ada, "rows"), "rank -rank text")

			bob := w.read("bob", id)
			w.equal("the owner", bob.Owner().Account, ada.Account())
			w.equal("the reader's indexes", w.indexes(bob, "rows"), c.indexes)
			w.must(errorOf(rows(ada).Put(w.ctx, row{ID: 200 + n, Rank: n, Text: "a walrus"})))
			w.must(errorOf(rows(ada).Delete(w.ctx, 300+n)))
			q := c.options.Query
			w.equal("all", w.answer(bob, "rows", zdb.All().Sort("_id")), w.answer(ada, "rows", q.Sort("_id")))
			w.equal("a page", w.answer(bob, "rows", zdb.Where("_id < 350").Sort("-_id").Skip(3).Limit(7)),
				w.answer(ada, "rows", q.Where("_id < 350").Sort("-_id").Skip(3).Limit(7)))
			got, err := rows(bob).Count(w.ctx, zdb.All())
			w.must(err)
			w.holds(bob, got)
			want, err := rows(ada).Count(w.ctx, q)
			w.must(err)
			w.equal("the count", got, want)
			found, err := rows(bob).GetMany(w.ctx, 200+n, 300+n)
			w.must(err)
			w.equal("a row and a deleted one", found[0] != nil && found[1] == nil, true)
			hits, err := rows(bob).Search(w.ctx, "walrus", zdb.All())
			if strings.Contains(c.indexes, "text") {
				w.must(err)
				w.equal("hits", len(hits), n+1)
			} else {
				w.failsAs(err, zdb.ErrInvalid)
			}
			w.check(bob)

			w.must(ada.RevokeShare(w.ctx, id))
			after, err = ada.Check(w.ctx, nil)
			w.must(err)
			w.equal("indexes, hidden ones too, after the revocation", after.Indexes, before.Indexes)
		}
	})
}

func TestAnIndexOnARelatedFieldNeedsThatCollection(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.enrol("bob")
		type doc = map[string]any
		people, posts := zdb.Collection[doc](ada, "people"), zdb.Collection[doc](ada, "posts")
		w.must(errorOf(people.PutMany(w.ctx, []doc{{"_id": 1, "town": "Oslo"}, {"_id": 2, "town": "Rome"}})))
		w.must(errorOf(posts.PutMany(w.ctx, []doc{{"_id": 10, "by": 1}, {"_id": 20, "by": 2}})))
		w.must(posts.AddReference(w.ctx, zdb.Reference{Field: "by", Collection: "people"}))
		w.must(posts.AddIndex(w.ctx, zdb.Index{Fields: "by.town"}))
		inOslo := zdb.Where("by.town = 'Oslo'")

		whole := w.read("bob", w.share(ada, "bob", zdb.ShareOptions{}))
		w.equal("indexes", w.indexes(whole, "posts"), "by by.town")
		w.equal("a join", w.answer(whole, "posts", inOslo), w.answer(ada, "posts", inOslo))

		alone := w.read("bob", w.share(ada, "bob", zdb.ShareOptions{Collection: "posts"}))
		w.equal("indexes", w.indexes(alone, "posts"), "by")
		w.equal("a join", w.answer(alone, "posts", inOslo), "")
		names, err := zdb.Collections(w.ctx, alone)
		w.must(err)
		w.equal("collections", fmt.Sprint(names), "[posts]")

		// A condition may follow a reference. Posts then come and go with their authors.
		local := w.read("bob", w.share(ada, "bob", zdb.ShareOptions{Collection: "posts", Query: inOslo}))
		w.must(errorOf(people.PutMany(w.ctx, []doc{{"_id": 1, "town": "Rome"}, {"_id": 2, "town": "Oslo"}})))
		w.equal("posts", w.answer(local, "posts", zdb.All()), `{"_id":20,"by":2}`)
		for _, d := range []device{ada, whole, alone, local} {
			w.check(d)
		}
	})
}

func TestWatchSeesRowsEnterAndLeave(t *testing.T) {
	for _, condition := range []string{"rank < 10", "rank < 10 and text != 'x'"} {
		simulate(t, simnet.Config{}, func(w *world) {
			ada := w.enrol("ada")
			w.enrol("bob")
			w.enrol("eve")
			w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "rank", Covering: true}))
			id := w.share(ada, "bob", part(condition))
			bob := w.read("bob", id)
			next, stop := iter.Pull2(rows(bob).Watch(w.ctx, w.version(bob)))
			defer stop()
			expect := func(want string) {
				w.Helper()
				e, err, _ := next()
				w.must(err)
				w.equal("event", fmt.Sprint(e.Op, " ", e.ID, " ", e.Document.Rank), want)
			}
			rank := func(id, rank int) { w.must(errorOf(rows(ada).Put(w.ctx, row{ID: id, Rank: rank}))) }
			rank(1, 50)
			rank(1, 5)
			expect("insert 1 5")
			rank(1, 3)
			w.share(ada, "eve", part(condition)) // a new key pair, which bob is not to notice
			w.must(errorOf(rows(ada).Load(w.ctx, func(yield func(row, error) bool) {
				_ = yield(row{ID: 3, Rank: 1}, nil) && yield(row{ID: 2, Rank: 2}, nil)
			}, zdb.LoadOptions{})))
			rank(1, 30)
			for _, want := range []string{"replace 1 3", "insert 2 2", "insert 3 1", "delete 1 0"} {
				expect(want)
			}

			revoked := make(chan time.Time)
			go func() {
				time.Sleep(time.Second)
				if err := ada.RevokeShare(w.ctx, id); err != nil {
					w.Error(err)
				}
				revoked <- time.Now()
			}()
			_, err, _ := next()
			ended := time.Now()
			w.failsAs(err, zdb.ErrDenied)
			w.equal("the watch ended with the revocation", ended.Sub(<-revoked) < paperLink.Latency, true)
		})
	}
}

func TestExpiryAndRevocationHoldAcrossLeaders(t *testing.T) {
	simulate(t, simnet.Config{Pinning: 3}, func(w *world) {
		ada := w.enrol("ada")
		w.put(ada, 1, "one")
		readers, ids := map[string]device{}, map[string]string{}
		for _, user := range []string{"expires", "revoked", "stays"} {
			w.enrol(user)
			options := part("")
			if user == "expires" {
				options.Expires = time.Now().Add(time.Minute)
			}
			ids[user] = w.share(ada, user, options)
			readers[user] = w.read(user, ids[user])
			w.has(readers[user], 1, "one")
		}
		w.must(ada.RevokeShare(w.ctx, ids["revoked"]))
		w.shutOut(readers["revoked"])
		w.must(ada.Close())

		leader, err := w.swarm.Leader(w.ctx)
		w.must(err)
		leader.Crash()
		w.shutOut(readers["revoked"])
		w.has(readers["expires"], 1, "one")
		time.Sleep(time.Minute)
		w.shutOut(readers["expires"])
		for _, user := range []string{"expires", "revoked"} {
			w.failsAs(errorOf(w.try((*simnet.Client).Login, zdb.User(user), zdb.ReadShare(ids[user]))), zdb.ErrDenied)
		}

		ada = w.login("ada")
		w.put(ada, 1, "two")
		w.has(readers["stays"], 1, "two")
		shares, err := ada.Shares(w.ctx)
		w.must(err)
		w.equal("shares", len(shares), 1)
		w.check(ada)
	})
}

func TestAReaderOnlyReads(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.enrol("bob")
		w.enrol("eve")
		w.put(ada, 1, "one")
		w.share(ada, "eve", part(""))
		id := w.share(ada, "bob", part(""))
		bob := w.read("bob", id)
		granted := w.version(bob)
		for _, err := range []error{
			errorOf(rows(bob).Put(w.ctx, row{ID: 2})),
			errorOf(rows(bob).Delete(w.ctx, 1)),
			loadRows(w.ctx, bob, 0, 10),
			rows(bob).AddIndex(w.ctx, zdb.Index{Fields: "text"}),
			rows(bob).Drop(w.ctx),
			bob.Retain(w.ctx, 0),
			bob.Revert(w.ctx, granted),
			errorOf(bob.AddTag(w.ctx, "mine", 0)),
			errorOf(bob.Lock(w.ctx, "mine")),
			errorOf(bob.AddWriter(w.ctx, "eve", "")),
			errorOf(bob.AddShare(w.ctx, "eve", part(""))),
			bob.RevokeShare(w.ctx, id),
			errorOf(w.try((*simnet.Client).Login, zdb.User("eve"), zdb.ReadShare(id))),
			errorOf(w.try((*simnet.Client).Login, zdb.User("bob"), zdb.Database("ada/main"))),
		} {
			w.failsAs(err, zdb.ErrDenied)
		}
		w.put(ada, 1, "two")
		w.has(bob.At(granted), 1, "one")
		w.failsAs(errorOf(rows(bob.At(granted-1)).Get(w.ctx, 1)), zdb.ErrNotFound)
		versions := 0
		for _, err := range bob.History(w.ctx) {
			w.must(err)
			versions++
		}
		w.equal("versions", versions, 2)
	})
}

func TestSharesAreListed(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada, bob := w.enrol("ada"), w.enrol("bob")
		w.put(ada, 1, "one")
		options := part("rank = 0", "text")
		added, err := ada.AddShare(w.ctx, "bob", options)
		w.must(err)
		w.equal("the reader", added.Reader, zdb.Contact{Account: bob.Account(), FirstUse: true})
		options.Expires = time.Now().Add(time.Hour)
		w.equal("the id of the same share", w.share(ada, "bob", options), added.ID)
		only := func(d device) zdb.Share {
			shares, err := d.Shares(w.ctx)
			w.must(err)
			w.equal("shares", len(shares), 1)
			w.equal("terms", fmt.Sprint(shares[0].ID, shares[0].Collection, shares[0].Expires), fmt.Sprint(added.ID, "rows", options.Expires.UTC()))
			return shares[0]
		}
		gave, got := only(ada), only(bob)
		w.equal("given", fmt.Sprint(gave.Received, gave.Where, gave.Fields, gave.LastRead.IsZero()), fmt.Sprint(false, "rank = 0", []string{"text"}, true))
		w.equal("received", fmt.Sprint(got.Received, got.Where, got.Owner.Account), fmt.Sprint(true, "", ada.Account()))

		reader := w.read("bob", added.ID)
		w.has(reader, 1, "one")
		time.Sleep(10 * time.Second)
		w.has(reader, 1, "one")
		w.equal("the last read is known", time.Since(only(ada).LastRead) < time.Second, true)
		w.node.Crash()
		w.must(w.node.Restart(w.ctx))
		w.equal("and to the minute after a restart", time.Since(only(ada).LastRead) < time.Minute, true)
	})
}

func TestBadSharesAreRefused(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.enrol("bob")
		w.put(ada, 1, "one")
		add := func(options zdb.ShareOptions) error { return errorOf(ada.AddShare(w.ctx, "bob", options)) }
		w.failsAs(errorOf(ada.AddShare(w.ctx, "nobody", part(""))), zdb.ErrNotFound)
		w.failsAs(add(zdb.ShareOptions{Collection: "absent"}), zdb.ErrNotFound)
		w.failsAs(add(part("rank <")), zdb.ErrInvalid)
		w.failsAs(add(zdb.ShareOptions{Query: zdb.Where("rank = 1")}), zdb.ErrInvalid)
		w.failsAs(add(zdb.ShareOptions{Collection: "rows", Query: zdb.All().Limit(1)}), zdb.ErrInvalid)
		w.failsAs(add(zdb.ShareOptions{Expires: time.Now()}), zdb.ErrInvalid)
		w.failsAs(ada.RevokeShare(w.ctx, "nonsense"), zdb.ErrInvalid)
		w.failsAs(ada.RevokeShare(w.ctx, strings.Repeat("a", 24)), zdb.ErrNotFound)

		// What a live share rests on stays until it is revoked.
		covering := zdb.Index{Fields: "rank", Covering: true}
		w.must(rows(ada).AddIndex(w.ctx, covering))
		id := w.share(ada, "bob", part("rank < 5"))
		w.failsAs(rows(ada).DropIndex(w.ctx, covering), zdb.ErrInvalid)
		w.failsAs(rows(ada).Drop(w.ctx), zdb.ErrInvalid)
		w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "rank", Unique: true})) // which rebuilds it
		w.has(w.read("bob", id), 1, "one")
		w.must(ada.RevokeShare(w.ctx, id))
		w.must(rows(ada).DropIndex(w.ctx, covering))

		for n := range 32 {
			w.must(add(part(fmt.Sprint("_id = ", n))))
		}
		w.failsAs(add(part("rank = 33")), zdb.ErrInvalid)
		report, err := ada.Check(w.ctx, nil)
		w.must(err)
		w.equal("hidden indexes left by a refusal", report.Indexes, int64(0))
	})
}

func TestEveryWriterKeepsSharesInStep(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.enrol("bob")
		w.enrol("wes")
		w.must(loadRows(w.ctx, ada, 0, 300))
		id := w.share(ada, "bob", part("_id < 200"))
		frozen := part("_id < 100")
		frozen.Snapshot = true
		snapshot := w.share(ada, "bob", frozen)
		bob := w.read("bob", id)
		w.must(errorOf(ada.AddWriter(w.ctx, "wes", "")))
		wes := w.login("wes", zdb.Database("ada/main"), smallBlocks)
		w.failsAs(errorOf(wes.AddShare(w.ctx, "wes", part(""))), zdb.ErrDenied)
		w.failsAs(wes.RevokeShare(w.ctx, id), zdb.ErrDenied)
		before := w.version(ada)
		for n := range 30 {
			if n == 10 {
				wes.client.LoseAnswers(1)
			}
			w.put(wes, n, fmt.Sprint("by wes ", n))
			w.has(bob, n, fmt.Sprint("by wes ", n))
		}
		w.must(wes.Close())
		w.must(ada.RemoveWriter(w.ctx, "wes"))
		w.put(ada, 1, "after wes")
		w.has(bob, 1, "after wes")
		w.must(ada.Revert(w.ctx, before))
		w.has(bob, 1, rowOf(1).Text)

		w.must(ada.Rekey(w.ctx, nil))
		w.settle()
		w.must(ada.Retain(w.ctx, 0))
		for _, d := range []device{ada, bob, w.read("bob", id), w.read("bob", snapshot)} {
			w.check(d)
			w.has(d, 99, rowOf(99).Text)
		}
	})
}

func TestSharesHoldTheirBlocksAndNoLonger(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.enrol("bob")
		w.must(ada.Retain(w.ctx, 0))
		w.must(loadRows(w.ctx, ada, 0, 1000))
		frozen := part("rank > 1000", "text")
		want := w.answer(ada, "rows", frozen.Query.Sort("_id"))
		frozen.Snapshot = true
		snapshot, live := w.share(ada, "bob", frozen), w.share(ada, "bob", part("_id >= 100"))
		overwrite := func(ctx context.Context) error {
			if _, err := rows(ada).UpdateWhere(ctx, zdb.All(), zdb.Set("text", fmt.Sprint(time.Now()))); err != nil {
				return err
			}
			w.settle()
			return ada.Retain(ctx, 0)
		}
		spare := func() int64 {
			w.settle()
			w.must(ada.Retain(w.ctx, 0))
			report, err := ada.Check(w.ctx, nil)
			w.must(err)
			w.settle()
			return int64(len(w.stored())) - report.Blocks
		}

		// A slow reader of a live share keeps its version, whatever the retention.
		w.must(overwrite(w.ctx)) // so that the snapshot does not hold the same blocks
		current, err := rows(ada).Get(w.ctx, 700)
		w.must(err)
		w.must(w.read("bob", live).View(w.ctx, func(tx *zdb.Tx) error {
			w.has(tx, 100, current.Text)
			w.must(errors.Join(overwrite(w.ctx), overwrite(w.ctx)))
			w.has(tx, 700, current.Text)
			return nil
		}))
		w.equal("the snapshot", w.answer(w.read("bob", snapshot), "rows", zdb.All().Sort("_id")), want)
		w.check(w.read("bob", live))
		w.equal("the snapshot holds blocks", spare() > 50, true)
		w.must(ada.RevokeShare(w.ctx, snapshot))
		w.must(ada.RevokeShare(w.ctx, live))
		w.equal("blocks that nothing links", spare(), int64(0))
	})
}

func TestSharingCosts(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, 5000))
		cost := func(d device, do func()) zdb.Stats {
			before := d.Stats()
			do()
			after := d.Stats()
			return zdb.Stats{RoundTrips: after.RoundTrips - before.RoundTrips, BytesOut: after.BytesOut - before.BytesOut}
		}
		var commits []zdb.Stats
		var id string
		for n := range 5 {
			w.enrol(fmt.Sprint("reader", n))
			id = w.share(ada, fmt.Sprint("reader", n), part("_id between 100 and 4000"))
			w.put(ada, 200, "warm")
			commits = append(commits, cost(ada, func() { w.put(ada, 200, "same") }))
		}
		w.equal("round trips of a commit", commits[0].RoundTrips, int64(1))
		w.equal("a commit with five readers", commits[4], commits[0])

		bob := w.read("reader4", id)
		w.has(bob, 2000, rowOf(2000).Text)
		w.equal("round trips of a cached get", cost(bob, func() { w.has(bob, 2000, rowOf(2000).Text) }).RoundTrips, int64(1))
		trips := make([]int64, 60)
		for n := range trips {
			trips[n] = cost(bob, func() { w.has(bob, 2000+n, rowOf(2000+n).Text) }).RoundTrips
		}
		slices.Sort(trips)
		w.equal("round trips of gets under a cached branch", trips[len(trips)-2], int64(1))

		// What happens outside a share does not reach its log.
		w.must(loadRows(w.ctx, ada, 5000, 5001))
		head := w.version(bob)
		w.must(loadRows(w.ctx, ada, 6000, 6100))
		for n := range 60 {
			w.put(ada, 7000+n, "outside")
		}
		w.equal("the share's version", w.version(bob), head)
		w.check(bob)
	})
}
