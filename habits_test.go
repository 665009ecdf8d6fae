package zdb_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/simnet"
)

// advice collects the warnings of a database.
type advice []string

func (a *advice) option() zdb.Option {
	return zdb.OnWarning(func(message string) { *a = append(*a, message) })
}

// advised checks the warnings since the last call: that there is none, or that they hold a text.
func (w workbench) advised(a *advice, want string) {
	w.Helper()
	got := strings.Join(*a, "\n")
	*a = nil
	if !strings.Contains(got, want) || (want == "" && got != "") {
		w.Errorf("the warnings are %q, want %q", got, want)
	}
}

func TestAFieldThatNoDocumentHasDrawsAWarning(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		var a advice
		r.db = r.enrol("ada", a.option()).DB
		r.with("teams", `[{"_id":1,"name":"red"}]`)
		c := r.with("c", `[{"_id":1,"age":1,"country":"NO","team":1},{"_id":2,"age":2,"items":[{},{"sku":null}],"about":"text"}]`)
		r.must(errors.Join(c.AddReference(r.ctx, zdb.Reference{Field: "team", Collection: "teams"}), c.AddIndex(r.ctx, zdb.Index{Fields: "about", Text: true})))
		find := func(q zdb.Query) {
			_, _, err := c.Page(r.ctx, q)
			r.must(err)
		}
		for want, q := range map[string]zdb.Query{
			"":                                   zdb.Where("items.sku is null and team.name = 'red'").Sort("country").Fields("about"),
			"field agee; did you mean age?":      zdb.Where("agee > 1"),
			"field NO; text goes in single":      zdb.Where("country = NO"),
			"field Age; did you mean age?":       zdb.All().Sort("Age"),
			"field sku; did you mean items.sku":  zdb.All().Fields("sku"),
			"field items.skus; did you":          zdb.Where("any(items, skus = 1)"),
			"team.nmae; did you mean team.name":  zdb.Where("team.nmae = 'red'"),
			"team.names; did you mean team.name": zdb.All().Fields("team.names"),
		} {
			find(q)
			r.advised(&a, want)
		}
		r.must(errorOf(c.Search(r.ctx, "text", zdb.Where("agee > 1"))))
		r.advised(&a, "did you mean age?")
		r.must(errorOf(c.Min(r.ctx, "aeg", zdb.All())))
		r.advised(&a, "did you mean age?")
		r.must(errorOf(c.UpdateWhere(r.ctx, zdb.All(), zdb.Set("fresh", 1), zdb.Unset("contry"))))
		r.advised(&a, "did you mean country?")
		r.must(errorOf(c.Update(r.ctx, 1, zdb.Unset("team.name"))))
		r.advised(&a, "field team.name")
		r.must(errorOf(c.Update(r.ctx, 1, zdb.Rename("team", "side"))))
		r.advised(&a, "stays on the old name")
		r.must(c.AddIndex(r.ctx, zdb.Index{Fields: "age DESC"}))
		r.advised(&a, "did you mean -age?")

		// A log hears that there are warnings, but no name.
		r.counts(zdb.Collection[zdb.Document](r.login("ada"), "c"), zdb.Where("agee > 1"), 0)
		logged := r.warnings.take()
		r.equal("the log", strings.Contains(logged, "OnWarning") && !strings.Contains(logged, "agee"), true)
	})
}

func TestASortWrittenAsInSQL(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		var a advice
		r.db = r.enrol("ada", a.option()).DB
		c := r.with("c", `[{"_id":1,"age":1,"item":3},{"_id":2,"age":3,"item":1,"item desc":"b"},{"_id":3,"age":2,"item":2,"item desc":"a"}]`)
		r.findsIDs(c, zdb.All().Sort("age DESC"), "2 3 1")
		r.advised(&a, "the sort is by -age")
		r.findsIDs(c, zdb.All().Sort("item asc, age desc"), "2 3 1")
		r.advised(&a, "the sort is by item")
		r.findsIDs(c, zdb.All().Sort("item desc"), "1 3 2")
		r.findsIDs(c, zdb.All().Sort("-item desc"), "2 3 1")
		r.advised(&a, "")
	})
}

func TestLower(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("c", `[{"_id":1,"email":"b@x"},{"_id":2,"email":"ÉVA@X"},{"_id":3,"email":"C@x"}]`)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "lower(email)", Unique: true}))
	w.fails(w.tryPut(c, `{"email":"éva@x"}`), zdb.ErrDuplicate, "lower(email)")
	w.findsIDs(c, zdb.All().Sort("lower(email)"), "1 3 2")
	for _, q := range []zdb.Query{zdb.Where("lower(email) = lower(?)", "Éva@x"), zdb.Where("email ilike 'év%'")} {
		w.findsIDs(c, q, "2")
		plan, err := c.Explain(w.ctx, q.Limit(5))
		w.must(err)
		w.equal("the index serves", strings.Contains(plan.String(), "index on lower(email): "), true)
	}
	greatest, err := c.Max(w.ctx, "lower(email)", zdb.All())
	w.equal("the greatest", fmt.Sprint(greatest, err), "éva@x<nil>")
	w.must(c.DropIndex(w.ctx, zdb.Index{Fields: "lower(email)"}))

	own := w.with("own", `[{"_id":1,"email":"A","lower(email)":"z"},{"_id":2,"email":"a","lower(email)":"y"},{"_id":3,"email":"A"}]`)
	w.must(own.AddIndex(w.ctx, zdb.Index{Fields: "lower(email)", Unique: true}))
	w.fails(w.tryPut(own, `{"lower(email)":"z"}`), zdb.ErrDuplicate, `"lower(email)"`)
	w.findsIDs(own, zdb.Where("_id < 3").Sort("lower(email)"), "2 1")
	w.findsIDs(own, zdb.Where(`"lower(email)" is null`), "3")
	w.counts(own, zdb.Where("lower(email) = 'a'"), 3)
	least, err := own.Min(w.ctx, "lower(email)", zdb.Where("_id < 3"))
	w.equal("the least", fmt.Sprint(least, err), "y<nil>")
	w.must(own.DropIndex(w.ctx, zdb.Index{Fields: "lower(email)"}))
}

func TestARealColumnThatComesAfterItsIndex(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("c", `[{"_id":1,"tags":["m"]}]`)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "tags[0]", Unique: true}))
	w.with("c", `[{"_id":2,"tags[0]":"z"},{"_id":3,"tags[0]":"b","tags":["y"]}]`)
	w.fails(w.tryPut(c, `{"tags[0]":"z"}`), zdb.ErrDuplicate, "tags[0]")
	w.findsIDs(c, zdb.All().Sort("tags[0]").Limit(3), "3 1 2")
	w.counts(c, zdb.Where("tags[0] = 'y'"), 1)
	w.counts(c, zdb.Where("tags[0] = 'z'"), 0)
}

func TestTextBesideATimeIsReadOrRefused(t *testing.T) {
	for _, index := range []string{"other", "at", "-at", "k,at", "n,at"} {
		simulate(t, simnet.Config{}, func(w *world) {
			w.db = w.enrol("ada", smallBlocks).DB
			c := zdb.Collection[zdb.Document](w.db, "c")
			first := time.Date(2024, time.March, 10, 8, 0, 0, 0, time.UTC)
			w.must(errorOf(c.Load(w.ctx, func(yield func(zdb.Document, error) bool) {
				for i := range 1000 {
					yield(zdb.Document{{Name: "k", Value: 1}, {Name: "n", Value: i}, {Name: "at", Value: first.AddDate(0, 0, i)}}, nil)
				}
			}, zdb.LoadOptions{Indexes: []zdb.Index{{Fields: index}}})))

			w.counts(c, zdb.Where("k = 1 and at = '2024-03-10 08:00:00+00'"), 1)
			w.counts(c, zdb.Where("k = 1 and at != ?", "Mar 10, 2024 3:00 AM -05:00"), 999)
			w.counts(c, zdb.Where("k = 1 and at < '13.03.2024'"), 3)
			for test, want := range map[string]string{
				"= 'soon'": "is not one", "!= 'soon'": "is not one", "<= '2024-04-31'": "is not one", "> 1700000000": "is not one",
				"in ('2024-03-10 08:00', '2024-3-32')": "is not one", "not in ('x')": "is not one",
				">= '01/02/2024'": "day or the month first", "like '2024-03%'": "like works on text",
			} {
				for _, q := range []zdb.Query{zdb.Where("k = 1 and at " + test), zdb.Where("n < 9 and at " + test), zdb.Where("at " + test)} {
					w.fails(errorOf(c.Count(w.ctx, q)), zdb.ErrInvalid, want)
					w.fails(errorOf(c.DeleteWhere(w.ctx, q)), zdb.ErrInvalid, want)
					docs, _, err := c.Page(w.ctx, q.Limit(1))
					w.fails(err, zdb.ErrInvalid, want)
					w.equal("rows", len(docs), 0)
				}
			}
			w.counts(c, zdb.All(), 1000)

			// In a field that holds text as well, only a garbled date is refused.
			w.must(w.tryPut(c, `{"k":1,"at":"unknown"}`))
			w.counts(c, zdb.Where("k = 1 and at = 'unknown'"), 1)
			w.counts(c, zdb.Where("k = 1 and at != 'soon'"), 1001)
			for _, garbled := range []string{"2024-04-31", "10 Mar 2024 09:00 CET", "Sun Mar 10 08:00:00 UTC 2024", "20240310T080000Z", "3/10/24", "March 10"} {
				w.fails(errorOf(c.Count(w.ctx, zdb.Where("k = 1 and at != ?", garbled))), zdb.ErrInvalid, "is not one")
			}
			w.counts(c, zdb.Where("k = 1 and at in ('10.1.20.3', '555-1234', 'market 5')"), 0)
			w.must(w.tryPut(c, `{"k":1,"at":"2024-04-31"}`))
			w.counts(c, zdb.Where("k = 1 and at = '2024-04-31'"), 1)
		})
	}
}

type embeddedTime struct{ time.Time }

type renamedTime time.Time

type bareDate struct{ time.Time }

func (d bareDate) MarshalJSON() ([]byte, error) { return json.Marshal(d.Format(time.DateOnly)) }

func TestGoValuesAreKeptOrRefused(t *testing.T) {
	w := newWorkbench(t)
	type times struct {
		ID       int `json:"_id"`
		Embedded embeddedTime
		Deeper   *struct{ embeddedTime }
		Renamed  renamedTime
	}
	at := time.Date(2024, time.January, 31, 12, 0, 0, 0, time.UTC)
	in := times{1, embeddedTime{at}, &struct{ embeddedTime }{embeddedTime{at}}, renamedTime(at)}
	c := zdb.Collection[times](w.db, "c")
	w.must(errorOf(c.Put(w.ctx, in)))
	out, err := c.Get(w.ctx, 1)
	w.must(err)
	w.equal("the times", out, in)
	raw := zdb.Collection[zdb.Document](w.db, "c")
	w.counts(raw, zdb.Where("Embedded = ? and Deeper = ? and Renamed = ?", at, at, at), 1)

	put := func(v any) error {
		return errorOf(raw.Put(w.ctx, zdb.Document{{Name: "_id", Value: 1}, {Name: "v", Value: v}}))
	}
	w.must(put([]any{bareDate{at}, json.Number("1.10"), json.Number("0.10000000000000001"), json.RawMessage(`["1.123456789012345678",0e9]`)}))
	w.finds(raw, zdb.All(), `{"_id":1,"v":["2024-01-31",1.1,0.1,["1.123456789012345678",0.0]]}`)
	w.fails(put(json.Number("1.123456789012345678")), zdb.ErrInvalid, "would round")
	w.fails(put(struct {
		time.Time
		Note string
	}{at, "lost"}), zdb.ErrInvalid, "would lose its field Note")
	w.fails(put(json.Number("1e-400")), zdb.ErrInvalid, "would round")
	w.fails(put(json.RawMessage(`{"sum":1234567890123456.78}`)), zdb.ErrInvalid, "would round")
	w.fails(json.Unmarshal([]byte(`{"sum":1234567890123456.78}`), new(zdb.Document)), zdb.ErrInvalid, "would round")
}

func TestAMigrationByFunctionLosesNoWrite(t *testing.T) {
	type customer struct {
		ID    int    `json:"_id"`
		Phone string `json:"phone,omitempty"`
		Tel   string `json:"tel"`
	}
	simulate(t, simnet.Config{}, func(w *world) {
		w.db = w.enrol("ada").DB
		other := zdb.Collection[zdb.Document](w.login("ada"), "c")
		raw := w.with("c", `[{"_id":1,"phone":"1","note":"kept"},{"_id":2,"phone":"2"},{"_id":3,"phone":"3"}]`)
		c := zdb.Collection[customer](w.db, "c")
		meanwhile := true
		n, err := c.UpdateWhereFunc(w.ctx, zdb.All(), func(doc *customer) error {
			if meanwhile {
				meanwhile = false
				w.must(errors.Join(errorOf(other.Delete(w.ctx, 2)), errorOf(other.Update(w.ctx, 3, zdb.Set("phone", "new")))))
			}
			doc.Tel, doc.Phone = doc.Phone, ""
			return nil
		})
		w.equal("migrated", fmt.Sprint(n, err), "2 <nil>")
		const migrated = `{"_id":1,"note":"kept","tel":"1"} {"_id":3,"tel":"new"}`
		w.finds(raw, zdb.All(), migrated)

		refused := errors.New("not this one")
		w.fails(errorOf(c.UpdateFunc(w.ctx, 1, func(doc *customer) error { doc.Tel = "x"; return refused })), refused, "")
		w.fails(errorOf(c.UpdateFunc(w.ctx, 1, func(doc *customer) error { doc.ID = 9; return nil })), zdb.ErrInvalid, "_id cannot change")
		w.fails(errorOf(c.UpdateFunc(w.ctx, 2, func(*customer) error { return nil })), zdb.ErrNotFound, "")
		w.must(w.db.Update(w.ctx, func(tx *zdb.Tx) error {
			inTx := zdb.Collection[customer](tx, "c")
			w.fails(errorOf(inTx.UpdateWhereFunc(w.ctx, zdb.All(), func(*customer) error { return errorOf(inTx.Delete(w.ctx, 1)) })), zdb.ErrInvalid, "only the document")
			return nil
		}))
		w.finds(raw, zdb.All(), migrated)

		w.must(errorOf(other.Update(w.ctx, 1, zdb.Set("tel", "changed"))))
		time.Sleep(time.Hour)
		w.must(errorOf(c.UpdateFunc(w.ctx, 1, func(doc *customer) error {
			w.equal("what the function sees an hour later", doc.Tel, "changed")
			return nil
		})))
	})
}
