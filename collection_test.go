package zdb_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
)

// workbench is an embedded database, which is checked when its test ends.
type workbench struct {
	*testing.T
	ctx context.Context
	db  *zdb.DB
}

func newWorkbench(t *testing.T) workbench {
	db, err := zdb.Open(t.Context(), t.TempDir(), zdb.Passphrase("for tests"), settings.Func(func(s *settings.Client) { s.PassphraseCost = 1 }))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_, err := db.Check(context.Background(), nil)
		if err := errors.Join(err, db.Close()); err != nil {
			t.Error(err)
		}
	})
	return workbench{t, t.Context(), db}
}

func (w workbench) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w workbench) fails(err, kind error, message string) {
	w.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), message) {
		w.Errorf("got %v, want %v with %q", err, kind, message)
	}
}

func errorOf[R any](_ R, err error) error { return err }

// with returns a collection after storing the documents of a JSON array in it.
func (w workbench) with(name, docs string) *zdb.CollectionOf[zdb.Document] {
	w.Helper()
	var parsed []zdb.Document
	w.must(json.Unmarshal([]byte(docs), &parsed))
	c := zdb.Collection[zdb.Document](w.db, name)
	w.must(errorOf(c.PutMany(w.ctx, parsed)))
	return c
}

func (w workbench) finds(c *zdb.CollectionOf[zdb.Document], q zdb.Query, want string) {
	w.Helper()
	var got []string
	for doc, err := range c.Find(w.ctx, q) {
		w.must(err)
		got = append(got, doc.String())
	}
	if got := strings.Join(got, " "); got != want {
		w.Errorf("got  %s\nwant %s", got, want)
	}
}

func (w workbench) counts(c *zdb.CollectionOf[zdb.Document], q zdb.Query, want int64) {
	w.Helper()
	if n, err := c.Count(w.ctx, q); n != want || err != nil {
		w.Errorf("counted %d, %v; want %d", n, err, want)
	}
}

func numberedDocuments(n int) iter.Seq2[zdb.Document, error] {
	return func(yield func(zdb.Document, error) bool) {
		for i := range n {
			if !yield(zdb.Document{{Name: "_id", Value: i}, {Name: "n", Value: i}}, nil) {
				return
			}
		}
	}
}

func TestDocumentsByID(t *testing.T) {
	w := newWorkbench(t)
	type note struct {
		Text string `json:"text"`
		ID   zdb.ID `json:"_id"`
	}
	notes := zdb.Collection[*note](w.db, "notes")
	generated, err := notes.Insert(w.ctx, &note{Text: "first"})
	w.must(err)
	w.with("notes", `[{"_id":7,"text":"number"},{"_id":"7","text":"old"},{"_id":"7","text":"text"}]`)

	found, err := notes.GetMany(w.ctx, generated, []int{7, 8}, []string(nil), "7")
	w.must(err)
	if len(found) != 4 || **found[0] != (note{"first", generated}) || (*found[1]).Text != "number" || found[2] != nil || (*found[3]).Text != "text" {
		t.Errorf("got %v", found)
	}
	w.fails(errorOf(notes.Insert(w.ctx, *found[1])), zdb.ErrDuplicate, "_id 7")
	w.fails(errorOf(notes.Put(w.ctx, nil)), zdb.ErrInvalid, "must be a struct")
	w.fails(errorOf(notes.Get(w.ctx, 1.5)), zdb.ErrInvalid, "text or an integer")
	w.fails(errorOf(notes.Get(w.ctx, 8)), zdb.ErrNotFound, "_id 8")
	w.fails(errorOf(zdb.Collection[struct{ Text int }](w.db, "notes").Get(w.ctx, 7)), zdb.ErrInvalid, `document 7: field "text"`)
	w.fails(errorOf(zdb.Collection[note](w.db, "").Get(w.ctx, 7)), zdb.ErrInvalid, "name must be")
	if n, err := notes.Delete(w.ctx, 7, 7, 8); n != 1 || err != nil {
		t.Errorf("deleted %d, %v", n, err)
	}
}

func TestMistakesInAQuery(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("c", `[{"a":1},{"a":2}]`)
	_, cursor, err := c.Page(w.ctx, zdb.All().Sort("a").Limit(1))
	w.must(err)
	for message, q := range map[string]zdb.Query{
		"character 4":                 zdb.Where("a =").Sort("a").Where("a = 1"),
		"value 1 of the condition":    zdb.Where("a = ?", math.NaN()),
		"name is missing":             zdb.All().Sort("a,"),
		"negative":                    zdb.All().Limit(-1),
		"not declared as a reference": zdb.All().Include("a"),
		"same condition and sort":     zdb.All().Sort("-a").After(cursor),
		"padding must be":             zdb.All().Pad(1 << 30),
	} {
		var last error
		for _, err := range c.Find(w.ctx, q) {
			last = err
		}
		w.fails(last, zdb.ErrInvalid, message)
	}
	w.finds(c, zdb.All().Limit(0), "")
	w.finds(zdb.Collection[zdb.Document](w.db, "absent"), zdb.All(), "")
}

func TestUniqueIndex(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("users", `[{"_id":1,"mail":"a"},{"_id":2,"mail":"b"},{"_id":3},{"_id":4,"mail":null}]`)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "mail", Unique: true}))
	w.must(errorOf(c.Update(w.ctx, 1, zdb.Set("name", "Ada"))))
	w.with("users", `[{"_id":1,"mail":"b"},{"_id":2,"mail":"a"}]`) // a swap

	w.must(w.db.Update(w.ctx, func(tx *zdb.Tx) error {
		users := zdb.Collection[zdb.Document](tx, "users")
		w.fails(errorOf(users.Update(w.ctx, 3, zdb.Set("mail", "a"))), zdb.ErrDuplicate, "same mail")
		w.fails(users.AddIndex(w.ctx, zdb.Index{Fields: "name"}), zdb.ErrInvalid, "call it on the DB")
		return errorOf(users.Update(w.ctx, 4, zdb.Set("mail", "d")))
	}))
	w.finds(c, zdb.Where("_id > 2").Sort("_id"), `{"_id":3} {"_id":4,"mail":"d"}`)

	var racers sync.WaitGroup
	for range 8 {
		racers.Go(func() {
			if _, err := c.Put(w.ctx, zdb.Document{{Name: "mail", Value: "wanted"}}); err != nil {
				w.fails(err, zdb.ErrDuplicate, "same mail")
			}
		})
	}
	racers.Wait()
	w.counts(c, zdb.Where("mail = 'wanted'"), 1)
}

func TestIndexIsAddedWhileOthersWrite(t *testing.T) {
	w := newWorkbench(t)
	c := zdb.Collection[zdb.Document](w.db, "c")
	w.must(errorOf(c.Load(w.ctx, numberedDocuments(5000), zdb.LoadOptions{})))
	built := make(chan error)
	go func() { built <- c.AddIndex(w.ctx, zdb.Index{Fields: "n", Covering: true}) }()
	for id := range 5000 {
		w.must(errorOf(c.Update(w.ctx, id, zdb.Set("n", -1))))
		select {
		case err := <-built:
			w.must(err)
			w.counts(c, zdb.Where("n < 0"), int64(id+1))
			return
		default:
		}
	}
	w.must(<-built)
}

func TestListAndDrop(t *testing.T) {
	w := newWorkbench(t)
	kept, dropped := w.with("kept", `[{"a":1}]`), w.with("dropped", `[{"a":1}]`)
	for _, ix := range []zdb.Index{{Fields: "a"}, {Fields: "b, -c.d"}, {Fields: "a", Covering: true}, {Fields: "a"}} {
		w.must(errors.Join(kept.AddIndex(w.ctx, ix), dropped.AddIndex(w.ctx, ix)))
	}
	if got, err := kept.Indexes(w.ctx); !reflect.DeepEqual(got, []zdb.Index{{Fields: "b,-c.d"}, {Fields: "a", Covering: true}}) {
		t.Errorf("got %v, %v", got, err)
	}
	w.must(errors.Join(kept.DropIndex(w.ctx, zdb.Index{Fields: "a"}), dropped.Drop(w.ctx)))
	w.fails(kept.DropIndex(w.ctx, zdb.Index{Fields: "a"}), zdb.ErrNotFound, "no index on a")
	w.fails(dropped.Drop(w.ctx), zdb.ErrNotFound, "no collection")
	w.fails(kept.AddIndex(w.ctx, zdb.Index{Fields: "_id"}), zdb.ErrInvalid, "leave _id out")
	if names, err := zdb.Collections(w.ctx, w.db); fmt.Sprint(names) != "[kept]" {
		t.Errorf("got %v, %v", names, err)
	}
	if report, err := w.db.Check(w.ctx, nil); report.Documents != 1 || report.IndexEntries != 1 {
		t.Errorf("got %+v, %v", report, err)
	}
}

func TestUpdatesAreAtomic(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("c", `[{"_id":1,"n":1},{"_id":2,"n":1.5},{"_id":3},{"_id":4,"n":9223372036854775807},{"_id":5,"n":"x"}]`)
	w.fails(errorOf(c.UpdateWhere(w.ctx, zdb.Where("_id < 5"), zdb.Increment("n", 1))), zdb.ErrInvalid, "document 4: field n would overflow")
	w.fails(errorOf(c.Update(w.ctx, 5, zdb.Increment("n", 1))), zdb.ErrInvalid, "holds text")
	w.fails(errorOf(c.Update(w.ctx, 5, zdb.Set("n.m", 1))), zdb.ErrInvalid, "not an object")
	w.fails(errorOf(c.Update(w.ctx, 5, zdb.Set("_id", 6))), zdb.ErrInvalid, "cannot change")
	w.fails(errorOf(c.Update(w.ctx, 6, zdb.Unset("n"))), zdb.ErrNotFound, "_id 6")

	var writers sync.WaitGroup
	for range 10 {
		writers.Go(func() {
			if n, err := c.UpdateWhere(w.ctx, zdb.Where("_id < 4"), zdb.Increment("n", 2)); n != 3 || err != nil {
				t.Errorf("updated %d, %v", n, err)
			}
		})
	}
	writers.Wait()
	w.finds(c, zdb.All().Sort("_id").Limit(3), `{"_id":1,"n":21} {"_id":2,"n":21.5} {"_id":3,"n":20}`)
}

func TestLargeChangesByCondition(t *testing.T) {
	w := newWorkbench(t)
	c := zdb.Collection[zdb.Document](w.db, "c")
	var stages []string
	w.must(errorOf(c.Load(w.ctx, numberedDocuments(6000), zdb.LoadOptions{
		Indexes: []zdb.Index{{Fields: "n", Unique: true}},
		Progress: func(p zdb.Progress) {
			if p.Done == p.Total || p.Done == 1024 && p.Total == 0 {
				stages = append(stages, fmt.Sprint(p.Stage, " ", p.Done, p.Total))
			}
		},
	})))
	if got := fmt.Sprint(stages); got != "[reading 1024 0 storing 6000 6000 indexing 6000 6000]" {
		t.Errorf("progress: %s", got)
	}
	w.fails(errorOf(c.UpdateWhere(w.ctx, zdb.Where("n < 5000"), zdb.Increment("n", 1))), zdb.ErrDuplicate, "4999")
	if n, err := c.UpdateWhere(w.ctx, zdb.Where("n >= 1000"), zdb.Increment("n", 1)); n != 5000 || err != nil {
		t.Errorf("updated %d, %v", n, err)
	}
	if n, err := c.DeleteWhere(w.ctx, zdb.Where("n between 1 and 5999")); n != 5998 || err != nil {
		t.Errorf("deleted %d, %v", n, err)
	}
	w.finds(c, zdb.All().Sort("n"), `{"_id":0,"n":0} {"_id":5999,"n":6000}`)
}

func TestRelatedDocuments(t *testing.T) {
	w := newWorkbench(t)
	lands := w.with("lands", `[{"_id":"FR","name":"France"}]`)
	people := w.with("people", `[{"_id":1,"name":"Hugo","land":"FR"},{"_id":2,"name":"Sand"}]`)
	books := w.with("books", `[{"_id":"a","by":1,"eds":[2,1]},{"_id":"b","by":3}]`)
	by := zdb.Reference{Field: "by", Collection: "people", OnDelete: zdb.Cascade}
	w.fails(books.AddReference(w.ctx, by), zdb.ErrReference, "refers to 3")
	w.with("books", `[{"_id":"b","by":2}]`)
	w.must(errors.Join(
		books.AddReference(w.ctx, by),
		books.AddReference(w.ctx, zdb.Reference{Field: "eds", Collection: "people", OnDelete: zdb.UnsetField}),
		books.AddIndex(w.ctx, zdb.Index{Fields: "by.name"}),
		people.AddReference(w.ctx, zdb.Reference{Field: "land", Collection: "lands"}),
	))
	w.fails(books.AddIndex(w.ctx, zdb.Index{Fields: "by.land.name"}), zdb.ErrInvalid, "only one")
	w.fails(books.DropIndex(w.ctx, zdb.Index{Fields: "by"}), zdb.ErrInvalid, "drop the reference first")
	w.fails(books.DropReference(w.ctx, "by"), zdb.ErrInvalid, "drop the index first")
	w.fails(people.Drop(w.ctx), zdb.ErrReference, `"books" refers to`)

	const hugo = `{"_id":1,"name":"Hugo","land":"FR"}`
	w.finds(books, zdb.Where("by.land.name = 'France'").Include("by.land", "eds"),
		`{"_id":"a","by":{"_id":1,"name":"Hugo","land":{"_id":"FR","name":"France"}},"eds":[{"_id":2,"name":"Sand"},`+hugo+`]}`)
	w.must(errorOf(people.Update(w.ctx, 2, zdb.Set("name", "Dupin"))))
	w.finds(books, zdb.All().Sort("by.name").Limit(1).Fields("by.name"), `{"_id":"b","by":{"name":"Dupin"}}`)

	var referrers []string
	for r, err := range people.Referrers(w.ctx, 2) {
		w.must(err)
		referrers = append(referrers, fmt.Sprint(r))
	}
	if got := fmt.Sprint(referrers); got != "[{books by b} {books eds a}]" {
		t.Errorf("referrers: %s", got)
	}

	w.fails(errorOf(lands.Delete(w.ctx, "FR")), zdb.ErrReference, `document 1 in "people"`)
	w.must(errorOf(people.Delete(w.ctx, 2)))
	w.finds(books, zdb.All(), `{"_id":"a","by":1,"eds":[1]}`)
	w.must(errors.Join(people.DropReference(w.ctx, "land"), lands.Drop(w.ctx), books.Drop(w.ctx), people.Drop(w.ctx)))
}

func TestPlanIsDrawn(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("c", `[{"a":1,"b":1},{"a":2,"b":2},{"a":2,"b":3}]`)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "a"}))
	plan, err := c.Explain(w.ctx, zdb.Where("a = 2 and b != ?", "\x1b[2J").Sort("b").Limit(1))
	w.must(err)
	for _, want := range []string{"┌─ scan", "└─ limit", "b != '\ufffd[2J'", "estimated: 1 round trip", "an index on a,b would help"} {
		if !strings.Contains(plan.String(), want) {
			t.Errorf("no %q in\n%s", want, plan)
		}
	}
}
