package collection

import (
	"errors"
	"fmt"
	"iter"
	"strings"
	"testing"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/value"
)

type fixture struct {
	*testing.T
	db *txn.DB
}

func newFixture(t *testing.T) fixture {
	return fixture{t, txntest.Open(t, txn.Config{BlockSize: 512, TailLimit: 4 << 10, Cache: btree.NewCache(1 << 20)})}
}

func (f fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fixture) parse(format string, args ...any) value.Object {
	doc, err := value.ParseJSONObject(fmt.Appendf(nil, format, args...))
	f.must(err)
	return doc
}

func (f fixture) put(name string, docs ...value.Object) error {
	return f.db.Update(f.Context(), func(tx *txn.Tx) error {
		_, err := Put(f.Context(), tx, name, docs, Replace)
		return err
	})
}

func (f fixture) numbered(n int) iter.Seq2[value.Object, error] {
	return func(yield func(value.Object, error) bool) {
		for i := range n {
			if !yield(f.parse(`{"_id":%d,"n":%d}`, i, -i), nil) {
				return
			}
		}
	}
}

func (f fixture) index(fields string) catalog.Index {
	terms, err := value.ParseFields(fields)
	f.must(err)
	return catalog.Index{Fields: terms}
}

func (f fixture) check() (c Checked, err error) {
	err = f.db.View(f.Context(), func(tx *txn.Tx) error {
		c, err = Check(f.Context(), tx)
		return err
	})
	return c, err
}

func (f fixture) holds(want Checked) {
	f.Helper()
	if got, err := f.check(); got != want || err != nil {
		f.Fatalf("checked %+v, %v; want %+v", got, err, want)
	}
}

func TestCheckFindsDamage(t *testing.T) {
	one, two := []value.Value{value.Int(-1)}, value.Int(2)
	for want, damage := range map[string]func(*Collection){
		"lacks an entry for document 1":    func(c *Collection) { c.Tx.Delete(c.Indexes[0].AppendKey(nil, catalog.Whole, one, value.Int(1))) },
		"has a stray entry for document 2": func(c *Collection) { c.Tx.Insert(c.Indexes[0].AppendKey(nil, catalog.Whole, one, two), nil) },
		"has an outdated entry for document 1": func(c *Collection) {
			c.Tx.Replace(c.Indexes[0].AppendKey(nil, catalog.Whole, one, value.Int(1)), []byte{0})
		},
		"belongs to no index":     func(c *Collection) { c.Tx.Insert(append(c.Range().From, 99), nil) },
		"malformed":               func(c *Collection) { c.Tx.Replace(c.DocumentKey(two), []byte{9}) },
		"its collections hold 20": func(c *Collection) { c.Tx.Insert(catalog.New("lost").DocumentKey(two), []byte{0}) },
		"have the same n": func(c *Collection) {
			c.Tx.Insert(c.DocumentKey(value.Int(77)), value.AppendStored(nil, value.Object{{Name: "n", Value: one[0]}}))
			c.Tx.Insert(c.Indexes[0].AppendKey(nil, catalog.Whole, one, value.Int(77)), nil)
		},
	} {
		t.Run(want, func(t *testing.T) {
			f := newFixture(t)
			unique := f.index("n")
			unique.Unique = true
			_, err := Load(t.Context(), f.db, "c", f.numbered(10), []catalog.Index{unique}, nil)
			f.must(err)
			f.holds(Checked{1, 10, 1, 10})
			f.must(alter(t.Context(), f.db, "c", func(c *Collection) error { damage(c); return nil }))
			if _, err := f.check(); !errors.Is(err, fault.Corrupt) || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
		})
	}
}

// TestCatchUp writes between the scan of an index's build and its commit.
func TestCatchUp(t *testing.T) {
	for name, meanwhile := range map[string]func(fixture){
		"documents change": func(f fixture) {
			f.must(f.put("c", f.parse(`{"_id":1,"n":[1,2]}`), f.parse(`{"_id":2,"n":-2,"m":0}`), f.parse(`{"n":5}`)))
			f.must(f.db.Update(f.Context(), func(tx *txn.Tx) error {
				_, err := Delete(f.Context(), tx, "c", []value.Value{value.Int(3)})
				return err
			}))
		},
		"a load replaces them": func(f fixture) {
			_, err := Load(f.Context(), f.db, "c", f.numbered(500), nil, nil)
			f.must(err)
		},
		"another index is added":     func(f fixture) { f.must(AddIndex(f.Context(), f.db, "c", f.index("m"))) },
		"a related document changes": func(f fixture) { f.must(f.put("d", f.parse(`{"_id":1,"x":2}`))) },
	} {
		t.Run(name, func(t *testing.T) {
			f, ctx := newFixture(t), t.Context()
			_, err := Load(ctx, f.db, "c", f.numbered(300), nil, nil)
			f.must(err)
			f.must(AddReference(ctx, f.db, "c", catalog.Reference{Path: value.NewPath("d"), Target: "d"}))
			f.must(f.put("d", f.parse(`{"_id":1,"x":1}`)))
			f.must(f.put("c", f.parse(`{"_id":9,"d":1}`)))
			want := f.index("n,d.x")
			want.Covering = true
			f.must(f.db.View(ctx, func(tx *txn.Tx) error {
				c, err := Open(ctx, tx, "c")
				f.must(err)
				b, err := c.startBuild(ctx, want)
				if err != nil {
					return err
				}
				defer b.entries.close()
				meanwhile(f)
				return b.finish(ctx, f.db)
			}))
			if c, err := f.check(); err != nil || c.Indexes < 2 {
				t.Fatalf("checked %+v, %v", c, err)
			}
		})
	}
}

func TestLoadSeesWhatChangedWhileItRead(t *testing.T) {
	f := newFixture(t)
	loaded, err := Load(t.Context(), f.db, "c", func(yield func(value.Object, error) bool) {
		f.numbered(50)(yield)
		f.must(f.put("c", f.parse(`{"_id":1,"n":7}`), f.parse(`{"_id":"other","n":8}`)))
		f.must(AddIndex(t.Context(), f.db, "c", f.index("m")))
	}, []catalog.Index{f.index("n")}, nil)
	if err != nil || loaded != (Loaded{49, 1}) {
		t.Fatalf("loaded %+v, %v", loaded, err)
	}
	f.holds(Checked{1, 51, 2, 102})
}

func TestFailedLoadStoresNothing(t *testing.T) {
	f := newFixture(t)
	for want, last := range map[string]value.Object{
		"documents number 8 and 301 both have _id 7":  f.parse(`{"_id":7}`),
		"document number 301: an _id must be text or": f.parse(`{"_id":1.5}`),
		"documents 7 and 300":                         f.parse(`{"_id":300,"n":-7.0}`),
		"the limit is 16 MiB":                         {{Name: "n", Value: value.Bytes(make([]byte, MaxDocumentBytes))}},
	} {
		unique := f.index("n")
		unique.Unique = true
		_, err := Load(t.Context(), f.db, "c", func(yield func(value.Object, error) bool) {
			f.numbered(300)(yield)
			yield(last, nil)
		}, []catalog.Index{unique}, nil)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		f.holds(Checked{})
	}
}

func TestLongestKeysFit(t *testing.T) {
	f := newFixture(t)
	doc := value.Object{{Name: value.IDField, Value: value.Text(strings.Repeat("i", value.MaxIDBytes))}}
	for _, name := range strings.Split("a,b,c,d,e,f,g,h", ",") {
		doc = append(doc, value.Field{Name: name, Value: value.Text(strings.Repeat("\x00", 5000))})
	}
	f.must(AddIndex(t.Context(), f.db, "c", f.index("a,b,c,d,e,f,g,-h")))
	f.must(f.put("c", doc))
	f.holds(Checked{1, 1, 1, 1})
}
