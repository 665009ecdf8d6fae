package query

import (
	"maps"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// reference is a database with no keys, indexes or plans: maps, and loops over them.
type reference map[string]*table

type table struct {
	docs    map[value.Value]value.Object
	refs    []catalog.Reference // on top-level fields
	indexes []catalog.Index
}

func (db reference) clone() reference {
	cloned := reference{}
	for name, t := range db {
		cloned[name] = &table{maps.Clone(t.docs), slices.Clone(t.refs), slices.Clone(t.indexes)}
	}
	return cloned
}

type referenceRow struct {
	db    reference
	table *table
	doc   value.Object
}

func (r referenceRow) At(path value.Path) value.Value {
	for _, ref := range r.table.refs {
		if len(path) > 1 && path[0] == ref.Path[0] {
			target := r.db[ref.Target]
			return referenceRow{r.db, target, target.docs[r.doc.At(ref.Path)]}.At(path[1:])
		}
	}
	return r.doc.At(path)
}

// matches returns all matches in the order of the sort, or else of the id.
func (db reference) matches(q Query) (docs []value.Object) {
	t := db[q.From]
	for _, doc := range t.docs {
		if q.Where.Eval(referenceRow{db, t, doc}) == where.True {
			docs = append(docs, doc)
		}
	}
	order := append(slices.Clone(q.Sort), value.Term{Path: idPath, Descending: len(q.Sort) > 0 && q.Sort[len(q.Sort)-1].Descending})
	slices.SortFunc(docs, func(a, b value.Object) int {
		for _, term := range order {
			c := value.Compare(referenceRow{db, t, a}.At(term.Path), referenceRow{db, t, b}.At(term.Path))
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

func window(docs []value.Object, q Query) []value.Object {
	docs = docs[min(q.Skip, int64(len(docs))):]
	return docs[:min(q.Limit, int64(len(docs)))]
}

// follow cascades and unsets, after documents were deleted.
func (db reference) follow() {
	for changed := true; changed; {
		changed = false
		for _, t := range db {
			for _, ref := range t.refs {
				gone := func(id value.Value) bool { return !id.IsNull() && db[ref.Target].docs[id] == nil }
				for id, doc := range t.docs {
					switch held := doc.At(ref.Path); {
					case ref.OnDelete == catalog.Refuse || !slices.ContainsFunc(ref.IDs(doc), gone):
					case ref.OnDelete == catalog.Cascade:
						changed = true
						delete(t.docs, id)
					case held.Kind() == value.KindArray:
						t.docs[id], _ = doc.With(ref.Path, value.Array(slices.DeleteFunc(slices.Clone(held.Items()), gone)...))
					default:
						t.docs[id] = doc.Without(ref.Path)
					}
				}
			}
		}
	}
}

// broken returns the rules that the documents break.
func (db reference) broken() (rules []error) {
	for _, t := range db {
		for _, ref := range t.refs {
			for _, doc := range t.docs {
				if slices.ContainsFunc(ref.IDs(doc), func(id value.Value) bool { return db[ref.Target].docs[id] == nil }) {
					rules = append(rules, collection.ErrReference)
				}
			}
		}
		for _, ix := range t.indexes {
			if !ix.Unique {
				continue
			}
			seen := map[string]bool{}
			for _, doc := range t.docs {
				var values []value.Value
				for _, f := range ix.Fields {
					values = append(values, referenceRow{db, t, doc}.At(f.Path))
				}
				key := string(value.AppendKey(nil, value.Array(values...)))
				if seen[key] && !slices.ContainsFunc(values, value.Value.IsNull) {
					rules = append(rules, collection.ErrDuplicate)
				}
				seen[key] = true
			}
		}
	}
	return rules
}
