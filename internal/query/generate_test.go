package query

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// generator draws from small sets of values, so that they meet often.
type generator struct {
	*rand.Rand
	db reference
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// longText is cut short in an index once two more characters follow.
var longText = strings.Repeat("x", value.CutAt-3)

func (g *generator) value() value.Value {
	switch n := int64(g.IntN(6)); g.IntN(16) {
	case 0:
		return value.Null
	case 1:
		return value.Bool(n%2 == 0)
	case 2:
		return value.Float(float64(n-2) / 2)
	case 3, 4:
		return value.Text(pick(g, "", "a", "ab", "a\x00", "b", "2024-01-02"))
	case 5, 6:
		return value.Text(longText + pick(g, "", "a", "ab", "ac", "aba", "abb", "abc", "b", "bb"))
	case 7:
		return value.Time(time.Date(2024, 1, int(n), 0, 0, 0, 0, time.UTC))
	case 8:
		return pick(g, value.Bytes([]byte{0xFF}), value.Array(g.value()), value.Object{{Name: "x", Value: g.value()}}.Value())
	default:
		return value.Int(n - 1)
	}
}

func (g *generator) id() value.Value {
	if n := g.IntN(1000); n%4 != 0 {
		return value.Int(int64(n - 100))
	}
	return value.Text(fmt.Sprint(pick(g, "id", longText+"long"), g.IntN(100)))
}

// known returns the id of some document, or null if there is none.
func (g *generator) known(name string) func() value.Value {
	ids := slices.SortedFunc(maps.Keys(g.db[name].docs), value.Compare)
	return func() value.Value {
		if len(ids) == 0 {
			return value.Null
		}
		return pick(g, ids...)
	}
}

func (g *generator) documents(name string, n int) (docs []value.Object) {
	person, book := g.known("people"), g.known("books")
	list := func(member func() value.Value) value.Value {
		items := make([]value.Value, g.IntN(4))
		for i := range items {
			items[i] = member()
		}
		return value.Array(items...)
	}
	for taken := map[value.Value]bool{}; len(docs) < n; {
		id := g.id()
		if taken[id] {
			continue
		}
		doc := value.Object{{Name: value.IDField, Value: id}}
		set := func(name string, v value.Value) {
			if !g.oneIn(8) {
				doc = append(doc, value.Field{Name: name, Value: v})
			}
		}
		set("a", g.value())
		set("b", g.value())
		set("c", value.Int(int64(g.IntN(3))))
		set("n", value.Object{{Name: "x", Value: g.value()}}.Value())
		set("tags", pick(g, list(g.value), list(g.value), g.value()))
		if set("u", id); n < 5 && g.oneIn(4) {
			doc, _ = doc.With(value.Path{"u"}, g.id())
		}
		if name == "books" {
			set("author", person())
			set("editors", list(person))
			if g.oneIn(6) {
				set("sequel", pick(g, book(), id))
			}
			if n < 5 && g.oneIn(20) {
				doc, _ = doc.With(value.Path{"author"}, g.id())
			}
		}
		taken[id], docs = true, append(docs, doc)
	}
	return docs
}

func (g *generator) field() string {
	return pick(g, "a", "a", "a", "b", "b", "b", "c", "c", "n.x", "tags", "u", "author.a", "sequel.b")
}

func (g *generator) terms(n int, extra ...string) (terms value.Terms) {
	for len(terms) < n {
		path, _ := value.ParsePath(pick(g, append(extra, g.field(), g.field(), g.field())...))
		if !slices.ContainsFunc(terms.Paths(), path.Equal) {
			terms = append(terms, value.Term{Path: path, Descending: g.oneIn(3)})
		}
	}
	return terms
}

func (g *generator) index() catalog.Index {
	ix := catalog.Index{Fields: g.terms(pick(g, 1, 1, 2, 2, 3)), Covering: g.oneIn(4)}
	ix.Unique = g.oneIn(10) || slices.ContainsFunc(ix.Fields.Paths(), value.Path{"u"}.Equal)
	return ix
}

// test returns one test of a field, with placeholders for the values that it adds.
func (g *generator) test(field string, args *[]value.Value) string {
	form := pick(g, "= ?", "= ?", "= ?", "= ?", "!= ?", "< ?", "<= ?", "> ?", ">= ?", "between ? and ?", "in (?, ?, ?)", "in (?, ?)",
		"not in (?, ?)", "is null", "is not null", "like 'a%'", "like '"+longText+"ab%'", "like 'x%b'", "not like 'a'", "< b")
	if field == "tags" && !g.oneIn(4) {
		form = "contains ?"
	}
	for range strings.Count(form, "?") {
		switch field {
		case "_id", "u":
			*args = append(*args, g.id())
		case "c":
			*args = append(*args, value.Int(int64(g.IntN(3))))
		default:
			*args = append(*args, g.value())
		}
	}
	return field + " " + form
}

func (g *generator) condition(depth int, args *[]value.Value) string {
	switch n := g.IntN(12); {
	case depth == 0 || n < 4:
		return g.test(pick(g, "_id", "tags", g.field(), g.field(), g.field(), g.field(), g.field(), "sequel.author.c"), args)
	case n < 8:
		return g.condition(depth-1, args) + " and " + g.condition(depth-1, args)
	case n < 11:
		return "(" + g.condition(depth-1, args) + " or " + g.condition(depth-1, args) + ")"
	}
	return "not (" + g.condition(depth-1, args) + pick(g, "", "", " and null", " or false") + ")"
}

func (g *generator) query(name string) Query {
	q := Query{From: name, Limit: pick[int64](g, NoLimit, NoLimit, 1, 3, 10, 40), Skip: pick[int64](g, 0, 0, 0, 0, 2, 30, 260)}
	var args []value.Value
	var source string
	if indexes := g.db[name].indexes; len(indexes) > 0 && g.oneIn(2) {
		// Shaped after an index: some fields are tested, and the sort takes up the rest.
		fields := pick(g, indexes...).Fields
		var tests []string
		for _, f := range fields[:g.IntN(len(fields)+1)] {
			tests = append(tests, g.test(f.Path.String(), &args))
		}
		if g.oneIn(3) {
			tests = append(tests, g.condition(1, &args))
		}
		source = strings.Join(tests, " and ")
		backwards := g.oneIn(2)
		for _, f := range fields[g.IntN(len(fields)+1):] {
			q.Sort = append(q.Sort, value.Term{Path: f.Path, Descending: f.Descending != backwards})
		}
	} else {
		source, q.Sort = g.condition(2, &args), g.terms(g.IntN(3), "_id")
	}
	if g.oneIn(8) {
		q.Sort = append(g.terms(1), q.Sort...)
	}
	var err error
	if q.Where, err = where.Parse(source, args...); err != nil {
		panic(err)
	}
	return q
}
