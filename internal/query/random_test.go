package query

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

var seeds = flag.Int("seeds", 3, "how many random workloads to run")

// TestAgainstReference runs random writes and queries, and holds every plan of
// each query, not only the chosen one, against the reference.
func TestAgainstReference(t *testing.T) {
	runs, steps := *seeds, 60
	if testing.Short() {
		runs, steps = 2, 8
	}
	for seed := range runs {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorkload(t, seed)
			for range steps {
				w.write()
				w.must(w.store.View(t.Context(), func(tx *txn.Tx) error {
					w.must(tx.Confirm(t.Context()))
					for range 3 {
						w.ask(tx, w.query(w.table()))
					}
					return nil
				}))
			}
			w.check()
			w.upgrade()
		})
	}
}

type workload struct {
	*testing.T
	*generator
	ctx   context.Context
	store *txn.DB
}

func newWorkload(t *testing.T, seed int) *workload {
	g := &generator{rand.New(rand.NewPCG(uint64(seed), 0)), reference{}, seed%2 == 1}
	w := &workload{T: t, generator: g, ctx: t.Context(), store: txntest.Open(t, txn.Config{
		BlockSize:   []int{400, 1500, 8192}[seed%3],
		TailLimit:   []int{2 << 10, 1 << 20, 16 << 10, 4 << 10}[seed%4],
		Cache:       btree.NewCache([]int64{32 << 20, 64 << 10, 32 << 20, 32 << 20, 0}[seed%5]),
		WriteBuffer: pick(g, 0, 0, 4<<10),
	})}
	for _, name := range []string{"people", "books"} {
		w.db[name] = &table{docs: map[value.Value]value.Object{}}
	}
	w.load("people", 40)
	for _, field := range []string{"author", "editors", "items.by", "sequel"} {
		ref := catalog.Reference{Path: must(value.ParsePath(field)), Target: "people", OnDelete: pick(g, catalog.Refuse, catalog.Cascade, catalog.Unset, catalog.Unset)}
		if field == "sequel" {
			ref.Target = "books"
			w.load("books", 300)
		}
		w.must(collection.AddReference(w.ctx, w.store, "books", ref))
		w.db["books"].refs = append(w.db["books"].refs, ref)
	}
	for range 8 {
		w.addIndex("books")
	}
	return w
}

func (w *workload) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *workload) table() string { return pick(w.generator, "books", "books", "books", "people") }

// expect changes the reference, unless that breaks a rule. Then, and only then,
// the same change must have failed in the database.
func (w *workload) expect(what string, err error, change func(next reference)) {
	w.Helper()
	next := w.db.clone()
	change(next)
	switch rules := next.broken(); {
	case rules == nil && err == nil:
		w.db = next
	case !slices.ContainsFunc(rules, func(rule error) bool { return errors.Is(err, rule) }):
		w.Fatalf("%s: got %v, want one of %v", what, err, rules)
	}
}

func storing(name string, docs []value.Object) func(reference) {
	return func(next reference) {
		for _, doc := range docs {
			next[name].docs[collection.ID(doc)] = doc
		}
	}
}

func (t *table) ensure(ix catalog.Index) {
	i := slices.IndexFunc(t.indexes, func(old catalog.Index) bool { return old.String() == ix.String() })
	if i < 0 {
		t.indexes = append(t.indexes, ix)
	} else {
		t.indexes[i].Unique = t.indexes[i].Unique || ix.Unique
	}
}

func (w *workload) load(name string, n int) {
	docs, indexes := w.documents(name, n), []catalog.Index{w.index()}[:w.IntN(2)]
	if n > 100 {
		indexes = nil // a unique one would fail the load
	}
	_, err := collection.Load(w.ctx, w.store, name, func(yield func(value.Object, error) bool) {
		for _, doc := range docs {
			yield(doc, nil)
		}
	}, indexes, nil)
	w.expect("load", err, func(next reference) {
		storing(name, docs)(next)
		for _, ix := range indexes {
			next[name].ensure(ix)
		}
	})
}

func (w *workload) addIndex(name string) {
	ix := w.index()
	w.expect("add "+ix.String(), collection.AddIndex(w.ctx, w.store, name, ix), func(next reference) { next[name].ensure(ix) })
}

func (w *workload) write() {
	name := w.table()
	switch t := w.db[name]; w.IntN(12) {
	case 0:
		w.load(name, 1+w.IntN(30))
	case 1:
		w.addIndex(name)
	case 2:
		if len(t.indexes) > 3 {
			w.must(collection.DropIndex(w.ctx, w.store, name, t.indexes[0]))
			t.indexes = t.indexes[1:]
		}
	case 3:
		q, rewrite, change := w.rewriting(name)
		w.expect("rewrite in bulk", w.store.Bulk(w.ctx, func(tx *txn.Tx) error {
			_, err := changeInBulk(w.ctx, tx, q, rewrite)
			return err
		}), change)
	default:
		w.transact()
	}
}

// transact goes on after a refused write, and reads its own writes.
func (w *workload) transact() {
	before := w.db
	var refused error
	err := w.store.Bulk(w.ctx, func(tx *txn.Tx) error {
		for range 1 + w.IntN(4) {
			op, change := w.operation(tx, w.table())
			refused = tx.Atomically(op)
			w.expect("write", refused, change)
			if err := tx.Flush(w.ctx); err != nil {
				return err
			}
			if w.oneIn(3) {
				w.ask(tx, w.query(w.table()))
			}
		}
		return nil
	})
	if refused != nil && errors.Is(err, refused) {
		w.db = before // its writes had outgrown the buffer, so it took the transaction with it
	} else {
		w.must(err)
	}
}

func (w *workload) operation(tx *txn.Tx, name string) (op func() error, change func(reference)) {
	switch w.IntN(5) {
	case 0:
		known := w.known(name)
		ids := slices.DeleteFunc([]value.Value{known(), known(), w.id()}, value.Value.IsNull)
		return func() error { _, err := collection.Delete(w.ctx, tx, name, ids); return err }, func(next reference) {
			for _, id := range ids {
				delete(next[name].docs, id)
			}
			next.follow()
		}
	case 1:
		q, rewrite, change := w.rewriting(name)
		return func() error { _, err := Change(w.ctx, tx, q, rewrite); return err }, change
	}
	docs := w.documents(name, 1+w.IntN(4))
	return func() error { _, err := collection.Put(w.ctx, tx, name, docs, collection.Replace); return err }, storing(name, docs)
}

func (w *workload) rewriting(name string) (Query, Rewrite, func(reference)) {
	q := w.query(name)
	q.Sort = append(q.Sort, byID...)
	edit := Edit{Action: pick(w.generator, Set, Set, Unset), Path: value.NewPath(pick(w.generator, "a", "b", "tags")), Value: w.value()}
	if edit.Action == Unset && w.oneIn(2) {
		edit.Path = must(value.ParsePath(pick(w.generator, "items.sku", "items[0]", "items.parts.x", "items.by")))
	}
	rewrite := Editing([]Edit{edit})
	if w.oneIn(3) {
		q.Limit, rewrite = 2, Deleting
	}
	return q.Query, rewrite, func(next reference) {
		for _, doc := range window(w.db.matches(q), q.Query) {
			if next[name].docs[collection.ID(doc)], _ = rewrite.Of(doc); next[name].docs[collection.ID(doc)] == nil {
				delete(next[name].docs, collection.ID(doc))
			}
		}
		next.follow()
	}
}

// eachPlan runs a query by every plan that the planner considers.
func (w *workload) eachPlan(tx *txn.Tx, q Query, g goal, verify func(x *execution, got []*row) string) {
	p, err := newPlanner(w.ctx, tx, q, g)
	w.must(err)
	plans, err := p.plans()
	w.must(err)
	if obvious := p.obvious(); obvious != nil {
		plans = append(plans, obvious)
	}
	for _, pl := range plans {
		for i, pr := range pl.probes { // among so few documents, lookups would never be the cheaper
			pl.probes[i].lookups = pr.isLookup() && w.oneIn(2)
		}
		x := newExecution(p)
		x.plan = pl
		x.alternatives = plans
		var got []*row
		w.must(x.run(func(r *row) error { got = append(got, r); return nil }))
		if problem := verify(x, got); problem != "" {
			w.Fatalf("%s\nquery: %+v\nplan: %+v", problem, q, x.steps())
		}
	}
}

// differences compares an answer with the matches. If the order is open, any of them will do.
func differences(got []*row, matches []value.Object, q Query, ordered bool) string {
	want := window(matches, q)
	if len(got) != len(want) {
		return fmt.Sprintf("got %d documents, want %d", len(got), len(want))
	}
	left := map[value.Value]value.Object{}
	for _, doc := range matches {
		left[collection.ID(doc)] = doc
	}
	for i, r := range got {
		doc := left[r.id]
		if delete(left, r.id); doc == nil || ordered && r.id != collection.ID(want[i]) {
			return fmt.Sprintf("document %d is %s, want %s", i, r.doc, want[i])
		}
		if q.Fields != nil {
			doc = doc.Project(append([]value.Path{value.IDPath}, q.Fields...))
		}
		if r.doc != nil && !value.Identical(r.doc.Value(), doc.Value()) {
			return fmt.Sprintf("document %d is %s, want %s", i, r.doc, doc)
		}
	}
	return ""
}

func (w *workload) ask(tx *txn.Tx, asked question) {
	q, matches := asked.Query, w.db.matches(asked)
	q.Fields = pick(w.generator, nil, nil, []value.Path{value.IDPath}, []value.Path{value.NewPath("n", "x"), value.NewPath("items", "sku"), value.NewPath("a")})
	w.eachPlan(tx, q, wantDocuments, func(_ *execution, got []*row) string { return differences(got, matches, q, len(q.Sort) > 0) })

	switch w.IntN(4) {
	case 0:
		w.eachPlan(tx, q, wantCount, func(_ *execution, got []*row) string { return differences(got, matches, q, false) })
		if n, err := Count(w.ctx, tx, q); err != nil || n != int64(len(window(matches, q))) {
			w.Fatalf("%+v: counted %d, %v; want %d", q, n, err, len(window(matches, q)))
		}
		ids, ok, err := Candidates(w.ctx, tx, q.From, q.Where, 100)
		w.must(err)
		if ok && slices.ContainsFunc(matches, func(doc value.Object) bool { return !slices.Contains(ids, collection.ID(doc)) }) {
			w.Fatalf("%+v: a match is not among the candidates", q)
		}
	case 1:
		q.Pad = pick[int64](w.generator, 7, 100)
		x, err := prepare(w.ctx, tx, q, wantDocuments)
		if errors.Is(err, fault.Invalid) && q.From == "books" {
			return // it follows a reference
		}
		w.must(err)
		var got []*row
		w.must(x.run(func(r *row) error { got = append(got, r); return nil }))
		if problem := differences(got, matches, q, len(q.Sort) > 0); problem != "" {
			w.Fatalf("%s\nquery: %+v\nplan: %+v", problem, q, x.steps())
		}
	default:
		first := q
		first.Skip, first.Limit = int64(w.IntN(len(matches)+1)), 1
		_, next, err := Page(w.ctx, tx, first)
		if w.must(err); next == "" {
			return
		}
		q.After, q.Skip = next, q.Skip%3
		w.eachPlan(tx, q, wantPositions, func(_ *execution, got []*row) string { return differences(got, matches[first.Skip+1:], q, true) })
	}
}

func (w *workload) check() {
	w.must(w.store.View(w.ctx, func(tx *txn.Tx) error {
		_, err := collection.Check(w.ctx, tx)
		for name := range w.db {
			w.ask(tx, question{Query{From: name, Where: where.And{}, Limit: NoLimit}, constant(where.True).holds})
		}
		return err
	}))
}

// upgrade gives the indexes of format 1 today's meaning, unless that finds duplicates.
func (w *workload) upgrade() {
	none := func(string, *catalog.Index) bool { return false }
	var plan collection.UpgradePlan
	w.must(w.store.View(w.ctx, func(tx *txn.Tx) (err error) {
		plan, err = collection.PlanUpgrade(w.ctx, tx, none)
		return err
	}))
	w.expect("plan the upgrade", plan.FirstConflict, func(next reference) {
		for _, t := range next {
			for i, ix := range t.indexes {
				t.indexes[i].Fields = must(value.ParseFields(ix.Fields.String()))
			}
		}
	})
	if plan.FirstConflict == nil {
		w.must(collection.Upgrade(w.ctx, w.store, none))
		w.check()
	}
}
