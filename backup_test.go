package zdb_test

import (
	"bytes"
	"context"
	"os"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func TestBackupMovesAnAccount(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		client, code := w.swarm.NewClient(paperLink), zdb.RecoveryCode(zdb.NewRecoveryCode())
		home := w.TempDir()
		embedded, err := zdb.Init(w.ctx, home, client.Option(), zdb.Passphrase("simnet"), code)
		w.must(err)
		w.must(loadRows(w.ctx, embedded, 0, 5000))
		w.put(embedded, 1, "in the tail")
		w.must(embedded.CreateDatabase(w.ctx, "archive", zdb.DatabaseOptions{WriteOnce: true}))
		w.must(embedded.Close())
		embedded, err = client.Open(w.ctx, home, zdb.Database("archive"))
		w.must(err)
		w.must(loadRows(w.ctx, embedded, 0, 5000))
		var file bytes.Buffer
		w.must(embedded.Backup(w.ctx, &file, nil))
		w.must(embedded.Close())

		token, err := w.swarm.Invite(w.ctx)
		w.must(err)
		dir := w.TempDir()
		restore := func(ctx context.Context, backup []byte, passphrase string, progress func(zdb.Progress)) (*zdb.DB, error) {
			return zdb.Restore(ctx, dir, bytes.NewReader(backup), progress, client.Option(), zdb.Join(token), zdb.User("ada"), zdb.Passphrase(passphrase))
		}
		w.fails(errorOf(restore(w.ctx, file.Bytes()[:file.Len()-1], "simnet", nil)), zdb.ErrCorrupt, "nothing was restored")
		w.fails(errorOf(restore(w.ctx, file.Bytes(), "wrong", nil)), zdb.ErrDenied, "wrong passphrase")
		if left, _ := os.ReadDir(dir); len(left) > 0 || client.Traffic().BytesOut > 0 {
			w.Errorf("a refused restore left %v, or reached the swarm", left)
		}

		ctx, stop := context.WithCancel(w.ctx)
		w.fails(errorOf(restore(ctx, file.Bytes(), "simnet", func(p zdb.Progress) {
			if p.Done > p.Total/2 {
				stop()
			}
		})), context.Canceled, "")
		if _, err := w.enterBy("ada", code); err == nil {
			w.Error("a half restored account opens")
		}
		db, err := restore(w.ctx, file.Bytes(), "simnet", nil)
		w.must(err)
		w.must(db.Close())

		ada, err := w.enterBy("ada", code)
		w.must(err)
		w.has(ada, 1, "in the tail")
		archive := w.login("ada", zdb.Database("archive"))
		w.fails(errorOf(rows(archive).Delete(w.ctx, 1)), zdb.ErrDenied, "write-once")
		for _, d := range []device{ada, archive} {
			w.holds(d, 5000)
			w.check(d)
		}

		same, err := zdb.Restore(w.ctx, w.TempDir(), bytes.NewReader(file.Bytes()), nil, client.Option(), code)
		w.must(err)
		if w.holds(same, 5000); same.Account() != embedded.Account() {
			w.Errorf("the account %v came back as %v", embedded.Account(), same.Account())
		}
		w.must(same.Close())
	})
}

func TestCopiesLeaveHiddenIndexesBehind(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		entries := func(db *zdb.DB) int64 {
			result, err := db.Check(w.ctx, nil)
			w.must(err)
			return result.IndexEntries
		}
		ada := w.enrol("ada")
		w.enrol("bob")
		w.must(loadRows(w.ctx, ada, 0, 50))
		want := entries(ada.DB)
		id := w.share(ada, "bob", part("", "text"))
		shared := w.version(ada)
		w.equal("the entries of the hidden index", entries(ada.DB)-want, int64(50))

		var file bytes.Buffer
		w.must(ada.Backup(w.ctx, &file, nil))
		restored, err := zdb.Restore(w.ctx, w.TempDir(), bytes.NewReader(file.Bytes()), nil, ada.client.Option(), zdb.Passphrase("simnet"))
		w.must(err)
		w.equal("entries after a restore", entries(restored), want)
		w.must(restored.Close())

		w.must(ada.CopyDatabase(w.ctx, "copy", zdb.DatabaseOptions{WriteOnce: true}, nil))
		w.equal("entries in a copy", entries(w.login("ada", zdb.Database("copy")).DB), want)

		w.must(ada.RevokeShare(w.ctx, id))
		w.must(ada.Revert(w.ctx, shared))
		w.equal("entries after a revert", entries(ada.DB), want)
	})
}
