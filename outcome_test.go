package zdb_test

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/simnet"
)

// A memo gets a generated id.
type memo struct {
	Text string `json:"text"`
}

func memos(scope zdb.Scope) *zdb.CollectionOf[memo] { return zdb.Collection[memo](scope, "memos") }

// within runs a call that has only so much time.
func (w workbench) within(limit time.Duration, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(w.ctx, limit)
	defer cancel()
	return call(ctx)
}

func (w workbench) failsForSure(err, kind error) {
	w.Helper()
	if !errors.Is(err, kind) || errors.Is(err, zdb.ErrUnconfirmed) {
		w.Errorf("got %v, want %v and no doubt", err, kind)
	}
}

// everyCall has a call of each kind that reaches the node, on a database with rows.
var everyCall = map[string]func(context.Context, *zdb.DB) error{
	"get":    func(ctx context.Context, db *zdb.DB) error { return errorOf(rows(db).Get(ctx, 1)) },
	"put":    func(ctx context.Context, db *zdb.DB) error { return errorOf(memos(db).Put(ctx, memo{})) },
	"load":   func(ctx context.Context, db *zdb.DB) error { return loadRows(ctx, db, 300, 600) },
	"index":  func(ctx context.Context, db *zdb.DB) error { return rows(db).AddIndex(ctx, zdb.Index{Fields: "text"}) },
	"drop":   func(ctx context.Context, db *zdb.DB) error { return rows(db).Drop(ctx) },
	"revert": func(ctx context.Context, db *zdb.DB) error { return db.Revert(ctx, 1) },
	"tag":    func(ctx context.Context, db *zdb.DB) error { return errorOf(db.AddTag(ctx, "here", 0)) },
	"retain": func(ctx context.Context, db *zdb.DB) error { return db.Retain(ctx, time.Hour) },
	"rekey":  func(ctx context.Context, db *zdb.DB) error { return db.Rekey(ctx, nil) },
	"check":  func(ctx context.Context, db *zdb.DB) error { return errorOf(db.Check(ctx, nil)) },
	"backup": func(ctx context.Context, db *zdb.DB) error { return db.Backup(ctx, io.Discard, nil) },
	"lock":   func(ctx context.Context, db *zdb.DB) error { return errorOf(db.Lock(ctx, "payroll")) },
	"watch": func(ctx context.Context, db *zdb.DB) error {
		for _, err := range rows(db).Watch(ctx, 1) {
			return err
		}
		return nil
	},
}

func TestAnUnconfirmedWriteReturnsItsIDs(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.must(errorOf(memos(ada).Put(w.ctx, memo{})))
		var ids []zdb.ID
		for _, write := range []func(context.Context) error{
			func(ctx context.Context) error {
				id, err := memos(ada).Insert(ctx, memo{})
				ids = append(ids, id)
				return err
			},
			func(ctx context.Context) error {
				more, err := memos(ada).PutMany(ctx, []memo{{}, {}})
				ids = append(ids, more...)
				return err
			},
		} {
			err := w.within(paperLink.Latency*3/4, write)
			w.fails(err, zdb.ErrUnconfirmed, "may have taken effect")
			w.fails(err, context.DeadlineExceeded, "")
			w.fails(err, zdb.ErrUnreachable, "")
			time.Sleep(time.Second)
		}
		if n, err := memos(ada).Count(w.ctx, zdb.Where("_id in ?", ids)); n != 3 {
			w.Errorf("%d of the ids %v are stored: %v", n, ids, err)
		}
	})
}

func TestAWriteThatNeverLeftIsNotInDoubt(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		put := func(ctx context.Context) error {
			id, err := memos(ada).Put(ctx, memo{})
			if err != nil && id != (zdb.ID{}) {
				w.Errorf("got the id %s with %v", id, err)
			}
			return err
		}
		w.must(put(w.ctx))
		w.must(w.node.Stop())
		time.Sleep(time.Second)
		w.failsForSure(put(w.ctx), zdb.ErrUnreachable)
		w.failsForSure(w.within(time.Second, put), context.DeadlineExceeded)
		w.must(w.node.Restart(w.ctx))
		time.Sleep(10 * time.Second)
		if n, err := memos(ada).Count(w.ctx, zdb.All()); n != 1 {
			w.Errorf("%d are stored: %v", n, err)
		}
	})
}

func TestOnlyTheRefusalOfAFirstTryIsSure(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		plain := r.enrol("ada")
		hidden := r.enrol("bob", zdb.Oblivious(), smallBlocks)
		busy := fault.Failed.Errorf("the node is busy: try again")
		for _, c := range []struct {
			name    string
			request string
			write   func() error
		}{
			{"put", "append", func() error { return errorOf(memos(plain).Put(r.ctx, memo{})) }},
			{"load", "append", func() error { return loadRows(r.ctx, plain, 0, 100) }},
			{"oblivious load", "append", func() error { return loadRows(r.ctx, hidden, 0, 100) }},
			{"new database", "amend", func() error { return plain.CreateDatabase(r.ctx, "other", zdb.DatabaseOptions{}) }},
		} {
			for _, answers := range [][]error{{busy}, {rpc.ErrNotLeader, busy}} {
				repeated := len(answers) > 1
				r.node.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
					if wire.OpOf(req).Name != c.request || savesAStore(req) {
						return next(ctx, req)
					}
					failure := answers[0]
					answers = answers[min(1, len(answers)-1):]
					return nil, failure
				})
				err := c.write()
				r.node.SetHook(nil)
				if errors.Is(err, zdb.ErrUnconfirmed) != repeated || errors.Is(err, zdb.ErrTryAgain) == repeated {
					t.Errorf("%s, repeated %v: %v", c.name, repeated, err)
				}
			}
		}
	})
}

// savesAStore reports whether a request appends an oblivious store's own record, which is nobody's write.
func savesAStore(req wire.Request) bool {
	appending, is := req.(*wire.Append)
	if !is {
		return false
	}
	r, err := record.Decode(appending.Record)
	return err == nil && r.Kind == record.KindStore
}

func TestEveryCallSaysThatTheDatabaseIsClosed(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		for _, d := range []device{w.enrol("ada"), w.enrol("bob", zdb.Oblivious())} {
			w.put(d, 1, "one")
			w.must(d.Close())
			for name, call := range everyCall {
				if err := call(w.ctx, d.DB); !errors.Is(err, zdb.ErrClosed) || errors.Is(err, zdb.ErrUnconfirmed) {
					t.Errorf("%s: %v", name, err)
				}
			}
		}
	})
}

func TestADuplicateNamesItsIndex(t *testing.T) {
	w := newWorkbench(t)
	c := rows(w.db)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "rank, -text", Unique: true}))
	w.must(errorOf(c.PutMany(w.ctx, []row{{1, 1, "a"}, {2, 2, "a"}})))
	load := func(all ...row) error {
		return errorOf(c.Load(w.ctx, func(yield func(row, error) bool) {
			for _, r := range all {
				yield(r, nil)
			}
		}, zdb.LoadOptions{}))
	}
	for index, failures := range map[string][]error{
		"_id":        {errorOf(c.Insert(w.ctx, row{ID: 1})), load(row{ID: 7}, row{ID: 7})},
		"rank,-text": {errorOf(c.Put(w.ctx, row{3, 1, "a"})), errorOf(c.UpdateWhere(w.ctx, zdb.All(), zdb.Set("rank", 9))), load(row{3, 2, "a"})},
		"text":       {c.AddIndex(w.ctx, zdb.Index{Fields: "text", Unique: true})},
	} {
		for _, err := range failures {
			duplicate, is := errors.AsType[zdb.DuplicateError](err)
			if !is || !errors.Is(err, zdb.ErrDuplicate) || duplicate.Collection() != "rows" || duplicate.Index() != index {
				t.Errorf("got %v, want a duplicate in %s", err, index)
			}
		}
	}
}

func TestAFailedChangeCountsNothing(t *testing.T) {
	w := newWorkbench(t)
	w.must(loadRows(w.ctx, w.db, 0, 4200))
	w.must(rows(w.db).AddIndex(w.ctx, zdb.Index{Fields: "text", Unique: true}))
	w.must(memos(w.db).AddReference(w.ctx, zdb.Reference{Field: "row", Collection: "rows"}))
	w.with("memos", `[{"row": 5}]`)
	// The second is too large for a transaction's buffer.
	for _, q := range []zdb.Query{zdb.Where("_id < 10"), zdb.All()} {
		if n, err := rows(w.db).UpdateWhere(w.ctx, q, zdb.Set("text", "same")); n != 0 || !errors.Is(err, zdb.ErrDuplicate) {
			t.Errorf("updated %d: %v", n, err)
		}
		if n, err := rows(w.db).DeleteWhere(w.ctx, q); n != 0 || !errors.Is(err, zdb.ErrReference) {
			t.Errorf("deleted %d: %v", n, err)
		}
	}
}

func TestARevocationThatACloseCutsOffIsUnconfirmed(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.enrol("bob")
		w.put(ada, 1, "shared")
		id := w.share(ada, "bob", zdb.ShareOptions{Collection: "rows"})
		var closing sync.WaitGroup
		w.node.Watch(func(r simnet.Request) {
			if strings.EqualFold(r.Name, "append") {
				closing.Go(func() { _ = ada.Close() }) // What it makes of the write is RevokeShare's to tell.
			}
		})
		w.fails(ada.RevokeShare(w.ctx, id), zdb.ErrUnconfirmed, "")
		closing.Wait()
	})
}

func TestARetainThatIsCutOffSaysWhetherItSetTheRetention(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.put(ada, 1, "kept")
		for limit := 10 * time.Millisecond; limit < 400*time.Millisecond; limit += paperLink.Latency {
			w.must(ada.Retain(w.ctx, time.Hour))
			failure := w.within(limit, func(ctx context.Context) error { return ada.Retain(ctx, 0) })
			if failure == nil || errors.Is(failure, zdb.ErrUnconfirmed) {
				time.Sleep(time.Second) // so that it lands before the next try
				continue
			}
			retention, err := ada.Retention(w.ctx)
			w.must(err)
			if strings.Contains(failure.Error(), "the retention is set") != (retention == 0) {
				t.Errorf("after %v the retention is %v, and the error %q", limit, retention, failure)
			}
		}
	})
}
