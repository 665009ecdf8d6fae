package txn_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type model map[string]string

func (m model) within(r txn.Range, reverse bool) (pairs []string) {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if r.Contains(txn.Key(key)) {
			pairs = append(pairs, key+"="+m[key])
		}
	}
	if reverse {
		slices.Reverse(pairs)
	}
	return pairs
}

// workload makes random changes to a database and to the map that it should equal.
type workload struct {
	t     *testing.T
	rand  *rand.Rand
	space int
}

func keyOf(n int) txn.Key {
	if n < 5 {
		return txn.Key{txn.ResidentPrefix, byte(n)}
	}
	return fmt.Appendf(nil, "k%05d", n)
}

func (w workload) key() txn.Key { return keyOf(w.rand.IntN(w.space)) }

func (w workload) keys() (r txn.Range) {
	if w.rand.IntN(5) > 0 {
		r.From = w.key()
	}
	if w.rand.IntN(5) > 0 {
		r.To = w.key()
	}
	return r
}

func (w workload) value() string {
	size := w.rand.IntN(4)
	if w.rand.IntN(200) == 0 {
		size = 200
	}
	var value strings.Builder
	for range size {
		fmt.Fprintf(&value, "%x", w.rand.Uint64())
	}
	return value.String()
}

func (w workload) write(tx *txn.Tx, m model, count int) {
	deleting := w.rand.IntN(4)
	for range count {
		key, value := w.key(), w.value()
		_, exists := m[string(key)]
		switch m[string(key)] = value; {
		case !exists:
			tx.Insert(key, txn.Value(value))
		case w.rand.IntN(3) < deleting:
			tx.Delete(key)
			delete(m, string(key))
		default:
			tx.Replace(key, txn.Value(value))
		}
	}
}

func (w workload) stream(tx *txn.Tx, m model) error {
	return tx.Stream(w.t.Context(), func(yield func(txn.Change, error) bool) {
		for n := 5 + w.rand.IntN(w.space); n < w.space; n += 1 + w.rand.IntN(6) {
			c := txn.Change{Key: keyOf(n), Value: txn.Value(w.value()), Delete: w.rand.IntN(4) == 0}
			if m[string(c.Key)] = string(c.Value); c.Delete {
				delete(m, string(c.Key))
			}
			if !yield(c, nil) {
				return
			}
		}
	})
}

// compare returns an error for a wrong answer, as a stale run may give one.
func (w workload) compare(tx *txn.Tx, m model) error {
	ctx, keys, reverse, key := w.t.Context(), w.keys(), w.rand.IntN(2) == 0, w.key()
	want, cursor := m.within(keys, reverse), tx.Cursor(keys, reverse)
	window := []txn.Window{txn.Whole, {Entries: 7}, {Bytes: 900}}[w.rand.IntN(3)]
	var count int64
	var extent txn.Extent
	var value txn.Value
	var found bool
	if err := tx.Read(ctx, func(r *txn.Reader) {
		extent, count = r.Estimate(keys), r.Count(keys)
		value, found = r.Get(key)
		r.Fill(cursor, window)
	}); err != nil {
		return err
	}
	if stored, exists := m[string(key)]; found != exists || string(value) != stored {
		return fmt.Errorf("Get(%q) = %q, %v; want %q, %v", key, value, found, stored, exists)
	}
	if count != int64(len(want)) || extent.Least > count || extent.Most < count {
		return fmt.Errorf("%q has %d keys: Count %d, Estimate %v", keys, len(want), count, extent)
	}
	if err := tx.Read(ctx, func(r *txn.Reader) { r.Fill(cursor, window) }); err != nil {
		return err
	}
	if err := w.expect(cursor, want); err != nil {
		return err
	}
	skip := w.rand.IntN(len(want) + 10)
	rest, err := tx.Skip(ctx, keys, int64(skip), reverse)
	if err != nil {
		return err
	}
	return w.expect(tx.Cursor(rest, reverse), want[min(skip, len(want)):])
}

func (w workload) expect(c *txn.Cursor, want []string) error {
	var got []string
	for {
		e, ok, err := c.Next(w.t.Context())
		if err != nil {
			return err
		} else if !ok {
			break
		}
		got = append(got, string(e.Key)+"="+string(e.Value))
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("a cursor gave %d entries, and not the %d expected", len(got), len(want))
	}
	return nil
}

var errUndo = errors.New("undo")

func (w workload) change(tx *txn.Tx, m model) error {
	for range 1 + w.rand.IntN(3) {
		var err error
		switch choice := w.rand.IntN(30); choice {
		case 0:
			err = w.stream(tx, m)
		case 1:
			w.write(tx, m, 600)
		case 2:
			_ = tx.Atomically(func() error { w.write(tx, maps.Clone(m), 5); return errUndo })
		default:
			w.write(tx, m, choice)
		}
		if err == nil && w.rand.IntN(3) == 0 {
			err = w.compare(tx, m)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func TestLayersAgainstSortedMap(t *testing.T) {
	seeds := uint64(9)
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			ctx, node := t.Context(), txntest.NewNode(t)
			w := workload{t: t, rand: rand.New(rand.NewPCG(seed, 1)), space: []int{3000, 60, 800}[seed%3]}
			var clients []*txn.DB
			for _, cache := range []*btree.Cache{nil, btree.NewCache(8000), btree.NewCache(1 << 20)} {
				clients = append(clients, node.Client(txn.Config{BlockSize: 256 << w.rand.IntN(3), TailLimit: 3000, WriteBuffer: 9000, Cache: cache}))
			}
			current, past := model{}, map[txn.Version]model{1: {}}
			for range 120 {
				db, next := clients[w.rand.IntN(len(clients))], model{}
				must(t, db.Update(ctx, func(tx *txn.Tx) error {
					next = maps.Clone(current)
					// The model vouches for what exists, so the run must depend on all of it.
					return errors.Join(tx.Read(ctx, func(r *txn.Reader) { r.Count(txn.Range{}) }), w.change(tx, next))
				}))
				version, _, err := db.Head(ctx)
				must(t, err)
				current, past[version] = next, next
				must(t, clients[w.rand.IntN(len(clients))].View(ctx, func(tx *txn.Tx) error { return w.compare(tx, current) }))
			}
			fresh := node.Client(txn.Config{})
			must(t, txntest.Check(ctx, fresh))
			w.expectHistory(fresh, past)
		})
	}
}

// expectHistory replays the log's events, and reads some of its versions.
func (w workload) expectHistory(db *txn.DB, past map[txn.Version]model) {
	ctx := w.t.Context()
	versions := slices.Sorted(maps.Keys(past))
	for range 8 {
		version := versions[w.rand.IntN(len(versions))]
		must(w.t, db.ViewAt(ctx, version, func(tx *txn.Tx) error { return w.compare(tx, past[version]) }))
	}
	must(w.t, db.Update(ctx, func(tx *txn.Tx) error { tx.Insert(txn.Key("the end"), nil); return nil }))
	replayed := model{}
	for event, err := range db.Follow(ctx, 0, txn.Range{}) {
		must(w.t, err)
		for ; len(versions) > 0 && versions[0] < event.Version; versions = versions[1:] {
			if !maps.Equal(replayed, past[versions[0]]) {
				w.t.Fatalf("the events up to version %d do not add up to it", versions[0])
			}
		}
		if _, existed := replayed[string(event.Key)]; existed != event.Existed {
			w.t.Fatalf("version %d: %q existed: %v", event.Version, event.Key, existed)
		}
		if replayed[string(event.Key)] = string(event.Value); event.Delete {
			delete(replayed, string(event.Key))
		}
		if string(event.Key) == "the end" {
			return
		}
	}
}
