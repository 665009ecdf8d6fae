package zdb_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/sim"
)

// oldShop has the indexes and the reference that format 1 took without a word, and no array yet.
func (r *rig) oldShop(a *advice) (terminal, *zdb.CollectionOf[zdb.Document]) {
	ada := r.enrol("ada", formatOne, a.option())
	r.db = ada.DB
	r.with("products", `[{"_id":"A"},{"_id":"B"}]`)
	c := r.with("orders", `[{"_id":0,"items":{"sku":"B","serial":0,"title":"O'Brien"},"email":"z@x"}]`)
	r.must(errors.Join(
		c.AddIndex(r.ctx, zdb.Index{Fields: "items.serial", Unique: true}),
		c.AddIndex(r.ctx, zdb.Index{Fields: "items.title", Text: true}),
		c.AddReference(r.ctx, zdb.Reference{Field: "items.sku", Collection: "products"}),
	))
	r.advised(a, "")
	r.must(c.AddIndex(r.ctx, zdb.Index{Fields: `"lower(email)"`, Unique: true}))
	r.advised(a, `has a field "lower(email)"`)
	return ada, c
}

func (r *rig) hits(c *zdb.CollectionOf[zdb.Document], words string) int {
	r.Helper()
	hits, err := c.Search(r.ctx, words, zdb.All())
	r.must(err)
	return len(hits)
}

func TestFormatOneKeepsItsMeaningAndSaysSo(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		var a advice
		ada, c := r.oldShop(&a)
		r.enrol("bob")
		r.must(r.tryPut(c, `{"_id":1,"items":[{"sku":"A","serial":0,"title":"kettle"}]}`))
		r.advised(&a, "index on items.serial of \"orders\" is of format 1, so it does not look into the arrays on the way to items.serial; have the database's owner run `zdb upgrade`")
		r.must(r.tryPut(c, `{"_id":2,"email":"Z@x"}`))
		r.advised(&a, "takes lower(email) for the name of a column")

		// A query has the new meaning, whatever index there is.
		r.findsIDs(c, zdb.Where("items.serial = 0").Sort("_id"), "0 1")
		r.counts(c, zdb.Where("items.sku is null"), 1)
		r.counts(c, zdb.Where("lower(email) = 'z@x'"), 2)
		r.advised(&a, "")

		r.findsIDs(c, zdb.Where("items.serial = 0").Sort("_id").Pad(1), "0 1")
		r.advised(&a, "a padded query cannot use it")
		r.equal("hits", r.hits(c, "kettle obrien"), 0)
		r.advised(&a, "text index on items.title")
		r.must(errorOf(zdb.Collection[zdb.Document](ada, "products").Delete(r.ctx, "A")))
		r.advised(&a, "reference in field items.sku")

		// A program may declare again what is there, but nothing new that would mislead.
		r.must(errors.Join(c.AddIndex(r.ctx, zdb.Index{Fields: "lower(email)", Unique: true}), c.AddReference(r.ctx, zdb.Reference{Field: "items.sku", Collection: "products"})))
		r.advised(&a, "zdb upgrade")
		for _, fields := range []string{"items.qty", "items[0].qty", "lower(name)"} {
			r.fails(c.AddIndex(r.ctx, zdb.Index{Fields: fields}), zdb.ErrInvalid, "zdb upgrade")
		}
		r.fails(c.AddReference(r.ctx, zdb.Reference{Field: "items.maker", Collection: "products"}), zdb.ErrInvalid, "zdb upgrade")
		for _, q := range []zdb.Query{zdb.Where("items.sku is null"), zdb.All().Fields("items.sku"), zdb.Where("email ilike 'z%'"), zdb.Where("at != '2024/3/1'")} {
			r.fails(errorOf(ada.AddShare(r.ctx, "bob", zdb.ShareOptions{Collection: "orders", Query: q})), zdb.ErrInvalid, "zdb upgrade")
		}
		r.must(errorOf(ada.Check(r.ctx, nil)))
	})
}

func TestAnUpgradeListsConflictsAndThenRebuilds(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		var a advice
		ada, c := r.oldShop(&a)
		r.must(r.tryPut(c, `{"_id":1,"items":[{"sku":"A","serial":1,"title":"kettle"}]}`))
		r.must(r.tryPut(c, `{"_id":2,"items":[{"sku":"gone","serial":1}],"email":"Z@x"}`))
		before, err := c.Indexes(r.ctx)
		r.must(err)
		ada, err = r.reopen(ada, a.option())
		r.must(err)
		c = zdb.Collection[zdb.Document](ada, "orders")

		plan := r.plan(ada).Databases[0]
		conflicts := strings.Join(plan.Conflicts, "\n")
		for _, want := range []string{`refers to "gone"`, "documents 1 and 2 of \"orders\" have the same items.serial", "documents 0 and 2 of \"orders\" have the same lower(email)"} {
			r.equal(want, strings.Contains(conflicts, want), true)
		}
		r.equal("conflicts", plan.ConflictCount, int64(3))
		r.fails(ada.Upgrade(r.ctx), zdb.ErrReference, "nothing was upgraded")
		r.fails(c.AddIndex(r.ctx, zdb.Index{Fields: "lower(name)"}), zdb.ErrInvalid, "has format 1")

		r.must(errorOf(c.Delete(r.ctx, 2)))
		r.upgradeInSteps(ada, func() { r.must(errorOf(ada.Check(r.ctx, nil))) })

		a = nil
		r.fails(r.tryPut(c, `{"items":[{"serial":1}]}`), zdb.ErrDuplicate, "items.serial")
		r.fails(r.tryPut(c, `{"email":"Z@X"}`), zdb.ErrDuplicate, "lower(email)")
		r.fails(errorOf(zdb.Collection[zdb.Document](ada, "products").Delete(r.ctx, "A")), zdb.ErrReference, "document 1")
		r.equal("hits", r.hits(c, "kettle obrien"), 2)
		r.advised(&a, "")
		after, err := c.Indexes(r.ctx)
		r.must(err)
		before[3].Fields = "lower(email)"
		r.equal("the indexes", after, before)
	})
}

func TestThePlanFindsADocumentWithTooManyEntries(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", formatOne)
		c := zdb.Collection[zdb.Document](ada, "c")
		r.must(c.AddIndex(r.ctx, zdb.Index{Fields: "a.x,b.x"}))
		many := "[" + strings.Repeat(`{"x":1},`, 600) + "{}]"
		r.must(r.tryPut(c, `{"a":`+many+`,"b":`+many+`}`))
		ada, err := r.reopen(ada)
		r.must(err)
		r.fails(ada.Upgrade(r.ctx), zdb.ErrInvalid, "nothing was upgraded")
	})
}

func TestACollectionAtItsLimitOfIndexesCanBeUpgraded(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", formatOne)
		indexes := []zdb.Index{{Fields: `"lower(email)"`}}
		for i := range 63 {
			indexes = append(indexes, zdb.Index{Fields: fmt.Sprint("f", i)})
		}
		r.must(errorOf(zdb.Collection[zdb.Document](ada, "c").Load(r.ctx, numberedDocuments(1), zdb.LoadOptions{Indexes: indexes})))
		ada, err := r.reopen(ada)
		r.must(err)
		r.must(ada.Upgrade(r.ctx))
		after, err := zdb.Collection[zdb.Document](ada, "c").Indexes(r.ctx)
		r.must(err)
		indexes[0].Fields = "lower(email)"
		r.equal("the indexes", after, indexes)
	})
}

func (r *rig) shareOf(owner terminal, q zdb.Query) string {
	r.Helper()
	share, err := owner.AddShare(r.ctx, "bob", zdb.ShareOptions{Collection: "orders", Query: q})
	r.must(err)
	return share.ID
}

func TestNoShareHoldsMoreAfterAnUpgrade(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		var a advice
		ada, c := r.oldShop(&a)
		r.enrol("bob")
		r.must(c.AddIndex(r.ctx, zdb.Index{Fields: "items.qty", Covering: true}))
		readers := map[string]*zdb.CollectionOf[zdb.Document]{}
		var ranged string
		shown := 0
		for want, q := range map[string]zdb.Query{
			`{"_id":0,"items":{"serial":0}} {"_id":1} {"_id":2}`: zdb.All().Fields("items.serial"),
			`{"_id":0}`: zdb.Where("items.sku in ('A', 'B')").Fields("absent"),
			``:          zdb.Where("items.qty = 7"),
		} {
			id := r.shareOf(ada, q)
			readers[want] = zdb.Collection[zdb.Document](r.login("bob", zdb.ReadShare(id)), "orders")
			if want == "" {
				ranged = id
			}
			indexes, err := readers[want].Indexes(r.ctx)
			r.must(err)
			shown += len(indexes)
		}
		titles := zdb.Collection[zdb.Document](r.login("bob", zdb.ReadShare(r.shareOf(ada, zdb.All().Fields("items.title")))), "orders")
		r.equal("the indexes on items.serial and items.qty are shown", shown, 2)
		r.must(r.tryPut(c, `{"_id":1,"items":[{"sku":"A","serial":1,"qty":7}]}`))

		r.advised(&a, "a share of \"orders\" was granted in format 1")
		ada, err := r.reopen(ada, a.option())
		r.must(err)
		again, err := ada.AddShare(r.ctx, "bob", zdb.ShareOptions{Collection: "orders", Query: zdb.Where("items.qty = 7"), Expires: time.Now().Add(time.Hour)})
		r.must(err)
		r.equal("the share whose expiry changed", again.ID, ranged)
		r.must(ada.Upgrade(r.ctx))
		c = zdb.Collection[zdb.Document](ada, "orders")
		r.must(r.tryPut(c, `{"_id":2,"items":[{"sku":"A","serial":2,"qty":7,"title":"secret"}]}`))
		r.fails(r.tryPut(c, `{"items":[{"serial":2}]}`), zdb.ErrDuplicate, "items.serial")
		r.equal("the owner's hits", r.hits(c, "secret"), 1)
		r.equal("the reader's hits", []int{r.hits(titles, "o'brien"), r.hits(titles, "secret")}, []int{1, 0})
		for want, reader := range readers {
			r.finds(reader, zdb.All(), want)
			indexes, err := reader.Indexes(r.ctx)
			r.must(err)
			shown -= len(indexes)
			r.counts(reader, zdb.Where("items.serial > 0"), 0)
		}
		r.equal("indexes that were lost or gained", shown, 0)
		checked, err := ada.Check(r.ctx, nil)
		r.must(err)

		// The same words make another share now. An old index goes with the last share that holds it.
		r.counts(zdb.Collection[zdb.Document](r.login("bob", zdb.ReadShare(r.shareOf(ada, zdb.Where("items.qty = 7")))), "orders"), zdb.All(), 2)
		r.counts(readers[""], zdb.All(), 0)
		r.equal("needed", r.plan(ada).Needed(), false)
		r.must(ada.RevokeShare(r.ctx, ranged))
		r.advised(&a, "the share "+ranged+" was granted to this user with the same words")
		later, err := ada.Check(r.ctx, nil)
		r.must(err)
		r.equal("indexes, with one hidden more and one retired less", later.Indexes, checked.Indexes)
	})
}
