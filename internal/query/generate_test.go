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
)

// generator draws from small sets of values, so that they meet often.
type generator struct {
	*rand.Rand
	db reference
	// nestedArrays says that the field n, which mostly holds an object, may hold an array.
	nestedArrays bool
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
		return value.Text(pick(g, "", "a", "ab", "a\x00", "b", "2024-01-02", "A", "aB", "É", "é"))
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

func (g *generator) time() value.Value {
	return value.Time(time.Date(2024, time.March, 9+g.IntN(3), 8*g.IntN(2), 0, 0, 0, time.UTC))
}

// object leaves some of its fields out.
func (g *generator) object(fields ...value.Field) value.Value {
	return value.Object(slices.DeleteFunc(fields, func(value.Field) bool { return g.oneIn(8) })).Value()
}

func (g *generator) list(member func() value.Value) value.Value {
	items := make([]value.Value, g.IntN(4))
	for i := range items {
		items[i] = member()
	}
	return value.Array(items...)
}

func (g *generator) nested() value.Value { return g.object(value.Field{Name: "x", Value: g.value()}) }

// items is mostly an array of objects, but also an array in an array, a lone object or a number.
func (g *generator) items(id value.Value, person func() value.Value) value.Value {
	item := func() value.Value {
		return g.object(
			value.Field{Name: "sku", Value: g.value()},
			value.Field{Name: "qty", Value: value.Int(int64(g.IntN(3)))},
			value.Field{Name: "at", Value: g.time()},
			value.Field{Name: "parts", Value: g.list(g.nested)},
			value.Field{Name: "by", Value: person()},
			value.Field{Name: "u", Value: id},
		)
	}
	member := func() value.Value {
		if g.oneIn(10) {
			return pick(g, g.list(item), value.Null, value.Int(1))
		}
		return item()
	}
	if g.oneIn(5) {
		return member()
	}
	return g.list(member)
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
		if g.nestedArrays && g.oneIn(50) {
			set("n", g.list(g.nested))
		} else {
			set("n", g.nested())
		}
		set("at", g.time())
		set("tags", pick(g, g.list(g.value), g.list(g.value), g.value()))
		unique := id
		if n < 5 && g.oneIn(4) {
			unique = g.id()
		}
		set("items", g.items(unique, person))
		if set("u", id); n < 5 && g.oneIn(4) {
			doc, _ = doc.With(value.NewPath("u"), g.id())
		}
		if name == "books" {
			set("author", person())
			set("editors", g.list(person))
			if g.oneIn(6) {
				set("sequel", pick(g, book(), id))
			}
			if n < 5 && g.oneIn(20) {
				doc, _ = doc.With(value.NewPath("author"), g.id())
			}
		}
		taken[id], docs = true, append(docs, doc)
	}
	return docs
}

func (g *generator) field() string {
	return pick(g, "a", "a", "a", "b", "b", "b", "c", "c", "n.x", "tags", "u", "author.a", "sequel.b", "at", "lower(a)", "lower(tags)", "tags[0]",
		"n.x", "items.sku", "items.sku", "items.qty", "items.at", "items.u", "items.parts.x", "items[1].sku", "lower(items.sku)", "items.by.c", "editors.a")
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
	ix.Unique = g.oneIn(10) || slices.ContainsFunc(ix.Fields.Paths(), func(path value.Path) bool { return strings.HasSuffix("."+path.String(), ".u") })
	if g.oneIn(3) && !slices.ContainsFunc(ix.Fields, func(f value.Term) bool { return !f.Path.OnlyNames() }) {
		for i, f := range ix.Fields { // as a restored backup has it
			ix.Fields[i].Path = f.Path.AsFormat1()
		}
	}
	return ix
}
