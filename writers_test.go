package zdb_test

import (
	"slices"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/simnet"
)

func TestWriters(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada, bob, eve := w.enrol("ada"), w.enrol("bob").Account(), w.enrol("eve").Account()
		w.must(ada.CreateDatabase(w.ctx, "private", zdb.DatabaseOptions{}))
		w.put(ada, 1, "from ada")
		as := func(user, database string, options ...zdb.Option) (device, error) {
			return w.try((*simnet.Client).Login, append(options, zdb.User(user), zdb.Database(database))...)
		}
		w.fails(errorOf(as("bob", "ada/main")), zdb.ErrDenied, "writer add")
		w.fails(errorOf(ada.AddWriter(w.ctx, "bob", eve.Fingerprint)), zdb.ErrCorrupt, "swapped")
		w.fails(errorOf(ada.AddWriter(w.ctx, "nobody", "")), zdb.ErrNotFound, "")
		given, err := ada.AddWriter(w.ctx, "bob", bob.Fingerprint)
		w.must(err)
		pinned, err := ada.AddWriter(w.ctx, "eve", "")
		if err != nil || given.FirstUse || !pinned.FirstUse || pinned.Account != eve {
			w.Fatal(given, pinned, err)
		}
		w.fails(errorOf(as("bob", "ada/private")), zdb.ErrDenied, "")
		w.fails(errorOf(as("bob", "ada/main", zdb.OwnerFingerprint(eve.Fingerprint))), zdb.ErrCorrupt, "swapped")

		bobs, eves := w.login("bob", zdb.Database("ada/main")), w.login("eve", zdb.Database("ada/main"))
		w.has(eves, 1, "from ada")
		w.put(eves, 2, "from eve")
		for _, err := range []error{
			eves.Retain(w.ctx, 0), eves.RemoveWriter(w.ctx, "bob"), errorOf(eves.AddWriter(w.ctx, "ada", "")), errorOf(eves.AddTag(w.ctx, "tag", 0)),
		} {
			w.fails(err, zdb.ErrDenied, "owner")
		}

		w.must(ada.RemoveWriter(w.ctx, "eve"))
		w.put(bobs, 3, "from bob")
		w.has(ada, 3, "from bob")
		w.has(bobs, 2, "from eve")
		w.fails(errorOf(rows(eves).Get(w.ctx, 1)), zdb.ErrDenied, "")
		w.fails(errorOf(rows(eves).Put(w.ctx, row{ID: 1})), zdb.ErrDenied, "")

		var writers []string
		for commit, err := range ada.History(w.ctx) {
			if w.must(err); commit.Kind == "write" {
				writers = append(writers, commit.Writer)
			}
		}
		if !slices.Equal(writers, []string{"bob", "eve", "ada"}) {
			w.Errorf("the log names %v", writers)
		}
		// Even with the node's help, the removed writer has no key for what came later.
		var epochs []record.Epoch
		w.node.TamperRecords(func(run [][]byte) [][]byte {
			for _, encoded := range run {
				if r, _ := record.Decode(encoded); r.Kind == record.KindDelta {
					epochs = append(epochs, r.Epoch)
				}
			}
			return run
		})
		w.version(w.login("ada"))
		if !slices.Equal(epochs, []record.Epoch{0, 0, 1}) {
			w.Errorf("the writes are sealed in the epochs %v", epochs)
		}
	})
}

func TestDropDatabase(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.must(loadRows(w.ctx, ada, 0, 2000))
		before := len(w.stored())
		w.must(ada.CreateDatabase(w.ctx, "scratch", zdb.DatabaseOptions{}))
		scratch := w.login("ada", zdb.Database("scratch"))
		w.holds(scratch, 0)
		w.must(loadRows(w.ctx, scratch, 0, 2000))
		w.must(ada.DropDatabase(w.ctx, "scratch"))
		w.fails(errorOf(rows(scratch).Get(w.ctx, 1)), zdb.ErrDenied, "does not exist")
		if names, err := ada.Databases(w.ctx); err != nil || len(names) != 1 || len(w.stored()) != before {
			w.Errorf("left are %v and %d blocks, of %d before: %v", names, len(w.stored()), before, err)
		}
		w.check(ada)
	})
}

func TestWriteOnce(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		w.must(ada.CreateDatabase(w.ctx, "archive", zdb.DatabaseOptions{WriteOnce: true}))
		archive := w.login("ada", zdb.Database("archive"))
		w.put(archive, -1, "first")
		early := w.version(archive)
		w.must(loadRows(w.ctx, archive, 0, 100))
		w.must(rows(archive).DropIndex(w.ctx, zdb.Index{Fields: "rank"}))
		for _, err := range []error{
			errorOf(rows(archive).Put(w.ctx, row{ID: 5})),
			errorOf(rows(archive).Delete(w.ctx, 5)),
			errorOf(rows(archive).UpdateWhere(w.ctx, zdb.All(), zdb.Set("rank", 0))),
			errorOf(rows(archive).DeleteWhere(w.ctx, zdb.All())),
			loadRows(w.ctx, archive, -1, 1),
			rows(archive).Drop(w.ctx),
			archive.Revert(w.ctx, early),
			archive.Retain(w.ctx, 0),
			ada.DropDatabase(w.ctx, "archive"),
		} {
			w.fails(err, zdb.ErrDenied, "write-once")
		}
		w.holds(archive, 101)
		w.check(archive)
	})
}
