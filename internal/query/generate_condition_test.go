package query

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// A phrase is a condition as a user writes it, and as the reference evaluates it.
type phrase struct {
	source string
	args   []value.Value
	holds  predicate
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// timeAsText spells a time in one of the ways that files have.
func (g *generator) timeAsText(v value.Value) value.Value {
	zone := time.FixedZone("", -5*60*60)
	return value.Text(pick(g,
		v.Time().Format("2006-01-02 15:04:05-07"),
		v.Time().Format("2006/1/2 15:04"),
		v.Time().Format("Jan 2, 2006 3:04 PM"),
		v.Time().Format(time.RFC1123),
		v.Time().In(zone).Format("2006-01-02T15:04:05-0700"),
		v.Time().In(zone).Format("2006-01-02 15:04:05 -07:00"),
	))
}

// argument returns a value for a test of a field, as it is written and as it is meant.
func (g *generator) argument(field string) (written, meant value.Value) {
	switch field[strings.LastIndex(field, ".")+1:] {
	case "_id", "u":
		meant = g.id()
	case "c", "qty":
		meant = value.Int(int64(g.IntN(3)))
	case "at":
		meant = g.time()
		return g.timeAsText(meant), meant
	default:
		meant = g.value()
	}
	return meant, meant
}

// test returns one test of a field.
func (g *generator) test(field string) phrase {
	form := pick(g, "= ?", "= ?", "= ?", "= ?", "!= ?", "< ?", "<= ?", "> ?", ">= ?", "between ? and ?", "not between ? and ?", "in (?, ?, ?)", "in (?, ?)",
		"not in (?, ?)", "is null", "is not null", "is not true", "like 'a%'", "like '"+longText+"ab%'", "like 'x%b'", "not like 'a'", "< b",
		"ilike 'A%'", "not ilike 'é'", "contains ?")
	if strings.Contains(field, "tags") && !g.oneIn(4) {
		form = "contains ?"
	}
	ph := phrase{source: field + " " + form}
	var meant []value.Value
	for range strings.Count(form, "?") {
		written, v := g.argument(field)
		ph.args = append(ph.args, written)
		meant = append(meant, v)
	}
	path := must(value.ParsePath(field))
	if strings.Contains(form, "ilike") {
		path.Lower = true
		form = strings.ToLower(strings.Replace(form, "ilike", "like", 1))
	}
	onValue := must(where.Parse("v "+form, meant...))
	ph.holds = func(p place) where.Truth {
		reached := p.reach(path)
		if form == "contains ?" && len(reached[0].members) > len(p.members) {
			reached = []place{{v: gathered(reached)}}
		}
		t := where.False
		for _, at := range reached {
			t = max(t, onValue.Eval(value.Object{{Name: "v", Value: at.v}, {Name: "b", Value: p.step(value.Step{Name: "b"}).v}}))
		}
		return t
	}
	return ph
}

// gathered returns the array that "contains" takes a path through arrays for.
func gathered(places []place) value.Value {
	var items []value.Value
	for _, at := range places {
		items = append(append(items, at.v), at.v.Items()...)
	}
	if !slices.ContainsFunc(items, func(v value.Value) bool { return !v.IsNull() }) {
		return value.Null
	}
	return value.Array(items...)
}

func both(a, b phrase) phrase {
	return phrase{a.source + " and " + b.source, slices.Concat(a.args, b.args), func(p place) where.Truth { return min(a.holds(p), b.holds(p)) }}
}

func either(a, b phrase) phrase {
	return phrase{"(" + a.source + " or " + b.source + ")", slices.Concat(a.args, b.args), func(p place) where.Truth { return max(a.holds(p), b.holds(p)) }}
}

func not(a phrase) phrase {
	return phrase{"not (" + a.source + ")", a.args, func(p place) where.Truth { return -a.holds(p) }}
}

func constant(t where.Truth) phrase {
	return phrase{source: where.Constant(t).String(), holds: func(place) where.Truth { return t }}
}

func anyMember(array string, inner phrase) phrase {
	return phrase{"any(" + array + ", " + inner.source + ")", inner.args, func(p place) where.Truth {
		for _, member := range p.step(value.Step{Name: array}).spread() {
			if !member.v.IsNull() && inner.holds(member) == where.True {
				return where.True
			}
		}
		return where.False
	}}
}

func (g *generator) condition(depth int, field func() string) phrase {
	part := func() phrase { return g.condition(depth-1, field) }
	switch n := g.IntN(12); {
	case depth == 0 || n < 4:
		return g.test(field())
	case n < 8:
		return both(part(), part())
	case n < 11:
		return either(part(), part())
	}
	return not(pick(g, part(), part(), both(part(), constant(where.Unknown)), either(part(), constant(where.False))))
}

// documentCondition returns a condition on whole documents.
func (g *generator) documentCondition(depth int) phrase {
	plain := g.condition(depth, func() string {
		return pick(g, "_id", "tags", g.field(), g.field(), g.field(), g.field(), g.field(), g.field(), "sequel.author.c")
	})
	member := anyMember("items", g.condition(1, func() string { return pick(g, "sku", "sku", "qty", "at", "lower(sku)", "parts.x", "by.c") }))
	if g.oneIn(6) {
		member = anyMember("editors", g.condition(1, func() string { return pick(g, "a", "c") }))
	}
	return pick(g, plain, plain, plain, plain, plain, member, not(member), both(member, plain), either(member, plain))
}

func (g *generator) query(name string) question {
	for {
		if q := g.anyQuery(name); !g.db.mayRefuse(q.Query) {
			return q
		}
	}
}

func (g *generator) anyQuery(name string) question {
	q := Query{From: name, Limit: pick[int64](g, NoLimit, NoLimit, 1, 3, 10, 40), Skip: pick[int64](g, 0, 0, 0, 0, 2, 30, 260)}
	ph := constant(where.True)
	if indexes := g.db[name].indexes; len(indexes) > 0 && !g.oneIn(3) {
		// Shaped after an index: some fields are tested, and the sort takes up the rest.
		fields := pick(g, indexes...).Fields
		for _, f := range fields[:g.IntN(len(fields)+1)] {
			ph = both(ph, g.test(f.Path.String()))
		}
		switch g.IntN(6) {
		case 0, 1:
			ph = both(ph, g.documentCondition(1))
		case 2:
			ph = both(ph, g.condition(1, fields[0].Path.String))
		}
		backwards := g.oneIn(2)
		for _, f := range fields[g.IntN(len(fields)+1):] {
			q.Sort = append(q.Sort, value.Term{Path: f.Path.ThroughArrays(), Descending: f.Descending != backwards})
		}
	} else {
		ph = g.documentCondition(2)
		q.Sort = g.terms(g.IntN(3), "_id")
	}
	if g.oneIn(8) {
		q.Sort = append(g.terms(1), q.Sort...)
	}
	q.Where = must(where.Parse(ph.source, ph.args...))
	if g.oneIn(4) { // as a share stores it
		q.Where = must(where.Parse(cmp.Or(q.Where.String(), "true")))
	}
	return question{q, ph.holds}
}
