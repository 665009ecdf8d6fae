package zdb_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

const orders = `[
	{"_id":1,"items":[{"sku":"A","qty":1,"card":"4111","title":"blue kettle"},{"sku":"B","qty":5}]},
	{"_id":2,"items":[{"sku":"C","qty":3},{"sku":"C","qty":2}]},
	{"_id":3,"items":[]}]`

func (w workbench) findsIDs(c *zdb.CollectionOf[zdb.Document], q zdb.Query, want string) {
	w.Helper()
	var ids []string
	for doc, err := range c.Find(w.ctx, q) {
		w.must(err)
		ids = append(ids, doc.ID().String())
	}
	if got := strings.Join(ids, " "); got != want {
		w.Errorf("found %q, want %q", got, want)
	}
}

func (w workbench) tryPut(c *zdb.CollectionOf[zdb.Document], text string) error {
	var doc zdb.Document
	w.must(doc.UnmarshalJSON([]byte(text)))
	return errorOf(c.Put(w.ctx, doc))
}

func TestQueriesGoThroughArrays(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("orders", orders)
	for _, index := range []zdb.Index{{Fields: "other"}, {Fields: "items.sku,items.qty"}, {Fields: "-items.qty", Covering: true}} {
		w.must(c.AddIndex(w.ctx, index))
		w.counts(c, zdb.Where("items.sku = 'C'"), 1)
		w.counts(c, zdb.Where("items.sku contains 'A'"), 1)
		w.counts(c, zdb.Where("items.sku = 'A' and items.qty > 2"), 1)
		w.counts(c, zdb.Where("any(items, sku = 'A' and qty > 2)"), 0)
		w.counts(c, zdb.Where("items.qty between 2 and 4"), 1)
		w.findsIDs(c, zdb.All().Sort("items.qty"), "3 1 2")
		w.findsIDs(c, zdb.All().Sort("-items.qty"), "1 2 3")
		w.findsIDs(c, zdb.All().Sort("items[1].qty"), "3 2 1")
		most, err := c.Max(w.ctx, "items.qty", zdb.All())
		w.equal("the greatest", fmt.Sprint(most, err), "5 <nil>")
	}
	w.finds(c, zdb.Where("_id = 1").Fields("items.card"), `{"_id":1,"items":[{"card":"4111"},{}]}`)
	doc, err := c.Get(w.ctx, 1)
	w.must(err)
	w.equal("Get", fmt.Sprint(doc.Get("items.sku"))+fmt.Sprint(doc.Get("items[1].qty")), "[A B] true5 true")
}

func TestEditsGoThroughArrays(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("orders", orders)
	w.must(errorOf(c.UpdateWhere(w.ctx, zdb.All(), zdb.Unset("items.card"), zdb.Unset("items.title"), zdb.Increment("items.qty", 1), zdb.Rename("items.sku", "items.code"))))
	w.must(errorOf(c.Update(w.ctx, 2, zdb.Set("items[1].qty", 0))))
	w.finds(c, zdb.All(), `{"_id":1,"items":[{"code":"A","qty":2},{"code":"B","qty":6}]} {"_id":2,"items":[{"code":"C","qty":4},{"code":"C","qty":0}]} {"_id":3,"items":[]}`)
	w.fails(errorOf(c.UpdateWhere(w.ctx, zdb.All(), zdb.Rename("items.code", "items.qty"))), zdb.ErrInvalid, "holds a value already")
	w.fails(errorOf(c.Update(w.ctx, 1, zdb.Rename("items", "_id"))), zdb.ErrInvalid, "_id cannot change")
}

func TestIndexesAndReferencesGoThroughArrays(t *testing.T) {
	w := newWorkbench(t)
	products := w.with("products", `[{"_id":"A","name":"kettle"},{"_id":"B"},{"_id":"C"},{"_id":"D"}]`)
	c := w.with("orders", orders)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "items.sku", Unique: true}))
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "items.title", Text: true}))
	w.must(c.AddReference(w.ctx, zdb.Reference{Field: "items.sku", Collection: "products"}))

	w.fails(w.tryPut(c, `{"items":[{"sku":"D"},{"sku":"B"}]}`), zdb.ErrDuplicate, "items.sku")
	w.fails(w.tryPut(c, `{"items":{"sku":"B"}}`), zdb.ErrDuplicate, "items.sku")
	w.fails(w.tryPut(c, `{"items":[{"sku":"D"},{"sku":"X"}]}`), zdb.ErrReference, `"X"`)
	w.must(w.tryPut(c, `{"_id":4,"items":[{"sku":["D"]}]}`))
	w.fails(w.tryPut(c, `{"_id":4,"items":{"sku":[["D"]]}}`), zdb.ErrReference, "not array")
	w.fails(errorOf(products.Delete(w.ctx, "B")), zdb.ErrReference, "document 1")
	hits, err := c.Search(w.ctx, "kettle", zdb.Where("items.sku.name = 'kettle'").Fields("items.sku.name"))
	w.must(err)
	w.equal("the hit", hits[0].Document.String(), `{"_id":1,"items":[{"sku":{"name":"kettle"}},{}]}`)

	for doc, err := range c.Find(w.ctx, zdb.Where("_id = 2").Include("items.sku")) {
		w.must(err)
		w.equal("included", doc.String(), `{"_id":2,"items":[{"sku":{"_id":"C"},"qty":3},{"sku":{"_id":"C"},"qty":2}]}`)
		w.must(errorOf(c.Put(w.ctx, doc)))
	}
	referrers := 0
	for _, err := range products.Referrers(w.ctx, "C") {
		w.must(err)
		referrers++
	}
	w.equal("referrers", referrers, 1)
	w.must(c.AddReference(w.ctx, zdb.Reference{Field: "items.sku", Collection: "products", OnDelete: zdb.UnsetField}))
	w.must(errorOf(products.Delete(w.ctx, "C")))
	w.finds(c, zdb.Where("_id = 2"), `{"_id":2,"items":[{"qty":3},{"qty":2}]}`)
}

func TestTheCombinationsOfTwoArraysAreBounded(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("c", `[{"a":[{"x":1}],"b":[{"x":1}]}]`)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "a.x,b.x"}))
	many := "[" + strings.Repeat(`{"x":1},`, 600) + "{}]"
	w.fails(w.tryPut(c, `{"a":`+many+`,"b":`+many+`}`), zdb.ErrInvalid, "index one array at a time")

	many = "[" + strings.Repeat(`{"x":1},`, 2100) + "{}]"
	wide := w.with("wide", `[{"a":`+many+`,"b":`+many+`}]`)
	w.counts(wide, zdb.Where("a.x = a.x"), 1)
	w.fails(errorOf(wide.Count(w.ctx, zdb.Where("a.x < b.x"))), zdb.ErrInvalid, "pairs of members")
}

func TestASharesPathsGoThroughArrays(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		w.db = w.enrol("ada").DB
		w.enrol("bob")
		c := w.with("orders", orders)
		w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "items.qty", Covering: true}))
		read := func(q zdb.Query) *zdb.CollectionOf[zdb.Document] {
			share, err := w.db.AddShare(w.ctx, "bob", zdb.ShareOptions{Collection: "orders", Query: q})
			w.must(err)
			return zdb.Collection[zdb.Document](w.login("bob", zdb.ReadShare(share.ID)), "orders")
		}
		skus := read(zdb.Where("any(items, lower(sku) = 'a' and qty < 2)").Fields("items.sku"))
		middling := read(zdb.Where("items.qty between 2 and 4"))
		w.must(w.tryPut(c, `{"_id":4,"items":[{"sku":"a","qty":0,"card":"5500"},{"qty":4}]}`))
		w.finds(skus, zdb.All(), `{"_id":1,"items":[{"sku":"A"},{"sku":"B"}]} {"_id":4,"items":[{"sku":"a"},{}]}`)
		w.findsIDs(middling, zdb.All(), "2 4")
		w.counts(middling, zdb.Where("items.card = '5500'"), 1)
	})
}

// While no document has an array on its way, a nested field costs what a plain one does.
func TestANestedIndexCountsAndSortsUntilAnArrayComes(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("c", `[{"_id":1,"at":{"n":2}},{"_id":2,"at":{"n":1}}]`)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "at.n"}))
	sorts := func() bool {
		plan, err := c.Explain(w.ctx, zdb.Where("at.n > 0").Sort("-at.n").Limit(1))
		w.must(err)
		return strings.Contains(plan.String(), "sort")
	}
	w.equal("it sorts without arrays", sorts(), false)
	w.must(w.tryPut(c, `{"_id":3,"at":[{"n":0},{"n":3}]}`))
	w.equal("it sorts with one", sorts(), true)
	w.must(errorOf(c.Delete(w.ctx, 3)))
	w.equal("it sorts when that is gone", sorts(), false)
}
