package zdb_test

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func TestReplicasBootTogetherWithOneToken(t *testing.T) {
	for _, config := range []simnet.Config{{}, {Pinning: 3}} {
		simulate(t, config, func(w *world) {
			token, err := w.swarm.Invite(w.ctx)
			w.must(err)
			open := func(user, passphrase string, options ...zdb.Option) (*zdb.DB, error) {
				options = append(options, w.swarm.NewClient(paperLink).Option(), zdb.Join(token), zdb.User(user), zdb.Passphrase(passphrase))
				return zdb.Open(w.ctx, w.TempDir(), options...)
			}
			boot := func() {
				db, err := open("shop", "the right one")
				if err != nil {
					t.Error(err)
					return
				}
				err = db.CreateDatabase(w.ctx, "archive", zdb.DatabaseOptions{})
				if errors.Is(err, zdb.ErrDuplicate) {
					err = nil
				}
				if err := errors.Join(err,
					rows(db).AddIndex(w.ctx, zdb.Index{Fields: "text", Unique: true}),
					memos(db).AddReference(w.ctx, zdb.Reference{Field: "row", Collection: "rows"}),
					errorOf(memos(db).Put(w.ctx, memo{})),
					db.Close(),
				); err != nil {
					t.Error(err)
				}
			}
			// Some lose at the enrolment itself, and some at the check before it.
			var replicas sync.WaitGroup
			for i := range 8 {
				replicas.Go(func() {
					time.Sleep(time.Duration(i/2) * paperLink.Latency * 2 / 3)
					boot()
				})
			}
			replicas.Go(func() {
				time.Sleep(paperLink.Latency / 2)
				w.fails(errorOf(open("shop", "a guess")), zdb.ErrDenied, "wrong passphrase")
			})
			replicas.Wait()
			boot()

			w.fails(errorOf(open("another", "the right one")), zdb.ErrDenied, "used up")
			db, err := open("shop", "the right one")
			w.must(err)
			w.hasMemos(db, 9)
			w.must(errors.Join(errorOf(db.Check(w.ctx, nil)), db.Close()))
		})
	}
}
