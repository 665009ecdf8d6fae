package query

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// reference is a database with no keys, indexes or plans: maps, and loops over
// them. It follows paths by itself, and asks package where only about single values.
type reference map[string]*table

type table struct {
	docs    map[value.Value]value.Object
	refs    []catalog.Reference // on top-level fields, or on fields of items
	indexes []catalog.Index
}

func (db reference) clone() reference {
	cloned := reference{}
	for name, t := range db {
		cloned[name] = &table{maps.Clone(t.docs), slices.Clone(t.refs), slices.Clone(t.indexes)}
	}
	return cloned
}

// A place is a value in a document, and the way there.
type place struct {
	db    reference
	table *table
	names string // from the top of the document that holds it, each behind a dot
	v     value.Value
	// way spells the whole way, and members has the member that it took of each array on it.
	way     string
	members map[string]int
}

func (db reference) top(t *table, doc value.Object) place {
	return place{db: db, table: t, v: doc.Value()}
}

// spread returns the members of an array at any depth, and any other value as it is.
func (p place) spread() (places []place) {
	if p.v.Kind() != value.KindArray {
		return []place{p}
	}
	items := p.v.Items()
	if len(items) == 0 {
		items = []value.Value{value.Null}
	}
	for i, item := range items {
		member := p
		member.v = item
		member.way = fmt.Sprintf("%s#%d", p.way, i)
		member.members = map[string]int{p.way: i}
		maps.Copy(member.members, p.members)
		places = append(places, member.spread()...)
	}
	return places
}

func (p place) step(s value.Step) place {
	for _, ref := range p.table.refs {
		if p.names == "."+ref.Path.String() {
			p.table = p.db[ref.Target]
			p.v = p.table.docs[p.v].Value()
			p.names = ""
			break
		}
	}
	p.names += "." + s.Name
	p.way += fmt.Sprint(".", s)
	p.v, _ = p.v.Object().Get(s.Name)
	for _, at := range s.Positions {
		items := p.v.Items()
		p.v = value.Null
		if at < len(items) {
			p.v = items[at]
		}
	}
	return p
}

func (p place) reach(path value.Path) []place {
	places := []place{p}
	for _, s := range path.Steps {
		var next []place
		for _, from := range places {
			starts := []place{from}
			if !path.StopsAtArrays() {
				starts = from.spread()
			}
			for _, start := range starts {
				next = append(next, start.step(s))
			}
		}
		places = next
	}
	for i := range places {
		if path.Lower {
			places[i].v = lower(places[i].v)
		}
	}
	return places
}

func lower(v value.Value) value.Value {
	if v.Kind() == value.KindText {
		return value.Text(strings.ToLower(v.Text()))
	}
	if v.Kind() != value.KindArray {
		return v
	}
	var items []value.Value
	for _, item := range v.Items() {
		items = append(items, lower(item))
	}
	return value.Array(items...)
}

// A predicate is a condition as the reference evaluates it.
type predicate func(place) where.Truth

// A question is a query, with its condition for the reference.
type question struct {
	Query
	holds predicate
}

func (p place) sortValue(term value.Term) value.Value {
	var values []value.Value
	for _, at := range p.reach(term.Path) {
		values = append(values, at.v)
	}
	values = slices.DeleteFunc(values, value.Value.IsNull)
	switch {
	case len(values) == 0:
		return value.Null
	case term.Descending:
		return slices.MaxFunc(values, value.Compare)
	}
	return slices.MinFunc(values, value.Compare)
}

// matches returns all matches in the order of the sort, or else of the id.
func (db reference) matches(q question) (docs []value.Object) {
	t := db[q.From]
	order := append(slices.Clone(q.Sort), value.Term{Path: value.IDPath, Descending: len(q.Sort) > 0 && q.Sort[len(q.Sort)-1].Descending})
	sortValues := map[value.Value][]value.Value{}
	for id, doc := range t.docs {
		if q.holds(db.top(t, doc)) != where.True {
			continue
		}
		docs = append(docs, doc)
		for _, term := range order {
			sortValues[id] = append(sortValues[id], db.top(t, doc).sortValue(term))
		}
	}
	slices.SortFunc(docs, func(a, b value.Object) int {
		for i, term := range order {
			c := value.Compare(sortValues[collection.ID(a)][i], sortValues[collection.ID(b)][i])
			if term.Descending {
				c = -c
			}
			if c != 0 {
				return c
			}
		}
		return 0
	})
	return docs
}

// mayRefuse reports whether a query holds something that is no time against a field with times, and nothing of its kind.
func (db reference) mayRefuse(q Query) bool {
	t := db[q.From]
	return slices.ContainsFunc(where.Misfits(q.Where), func(m where.Misfit) bool {
		times := false
		for _, doc := range t.docs {
			for _, at := range db.top(t, doc).reach(m.Path) {
				if value.Comparable(at.v, m.Value) {
					return false
				}
				times = times || holds(at.v, isTime)
			}
		}
		return times
	})
}

func window(docs []value.Object, q Query) []value.Object {
	docs = docs[min(q.Skip, int64(len(docs))):]
	return docs[:min(q.Limit, int64(len(docs)))]
}

// dangles reports whether a document refers to one that is gone.
func (db reference) dangles(t *table, ref catalog.Reference, doc value.Object) bool {
	for _, at := range db.top(t, doc).reach(ref.Path) {
		for _, id := range at.spread() {
			if db.gone(ref, id.v) {
				return true
			}
		}
	}
	return false
}

func (db reference) gone(ref catalog.Reference, id value.Value) bool {
	return !id.IsNull() && db[ref.Target].docs[id] == nil
}

// unset takes the ids that are gone out of v, at the end of some steps.
func (db reference) unset(ref catalog.Reference, v value.Value, steps []value.Step) (_ value.Value, keep bool) {
	switch {
	case v.Kind() == value.KindArray:
		var items []value.Value
		for _, item := range v.Items() {
			if item, keep := db.unset(ref, item, steps); keep {
				items = append(items, item)
			}
		}
		return value.Array(items...), true
	case len(steps) == 0:
		return v, !db.gone(ref, v)
	case v.Kind() != value.KindObject:
		return v, true
	}
	var fields value.Object
	for _, f := range v.Object() {
		keep := true
		if f.Name == steps[0].Name {
			f.Value, keep = db.unset(ref, f.Value, steps[1:])
		}
		if keep {
			fields = append(fields, f)
		}
	}
	return fields.Value(), true
}

// follow cascades and unsets, after documents were deleted.
func (db reference) follow() {
	for changed := true; changed; {
		changed = false
		for _, t := range db {
			for _, ref := range t.refs {
				for id, doc := range t.docs {
					switch {
					case ref.OnDelete == catalog.Refuse || !db.dangles(t, ref, doc):
					case ref.OnDelete == catalog.Cascade:
						changed = true
						delete(t.docs, id)
					default:
						v, _ := db.unset(ref, doc.Value(), ref.Path.Steps)
						t.docs[id] = v.Object()
					}
				}
			}
		}
	}
}

// tuples returns the values of some fields that lie in no two members of one array. None holds a null.
func (p place) tuples(fields value.Terms, members map[string]int) (keys []string) {
	if len(fields) == 0 {
		return []string{""}
	}
	for _, at := range p.reach(fields[0].Path) {
		taken := maps.Clone(members)
		agrees := !at.v.IsNull()
		for array, i := range at.members {
			if earlier, ok := taken[array]; ok && earlier != i {
				agrees = false
			}
			taken[array] = i
		}
		if !agrees {
			continue
		}
		for _, rest := range p.tuples(fields[1:], taken) {
			keys = append(keys, string(value.AppendKey(nil, at.v))+rest)
		}
	}
	return keys
}

// broken returns the rules that the documents break.
func (db reference) broken() (rules []error) {
	for _, t := range db {
		for _, ref := range t.refs {
			for _, doc := range t.docs {
				if db.dangles(t, ref, doc) {
					rules = append(rules, collection.ErrReference)
				}
			}
		}
		for _, ix := range t.indexes {
			if !ix.Unique {
				continue
			}
			holders := map[string]value.Value{}
			for id, doc := range t.docs {
				for _, key := range db.top(t, doc).tuples(ix.Fields, map[string]int{}) {
					if holder, held := holders[key]; held && holder != id {
						rules = append(rules, collection.ErrDuplicate)
					}
					holders[key] = id
				}
			}
		}
	}
	return rules
}
