package zdb_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

var bothFormats = map[string][]zdb.Option{"format 1": {formatOne}, "format 2": nil}

func inBothFormats(t *testing.T, test func(r *rig, ada terminal)) {
	for name, options := range bothFormats {
		t.Run(name, func(t *testing.T) {
			onRig(t, sim.Config{}, func(r *rig) { test(r, r.enrol("ada", options...)) })
		})
	}
}

func (r *rig) addCode(t terminal, label string) (string, zdb.Key) {
	r.Helper()
	code := zdb.NewRecoveryCode()
	key, err := t.AddKey(r.ctx, zdb.RecoveryCode(code), label)
	r.must(err)
	return code, key
}

func (r *rig) keyLabelled(t terminal, label string) zdb.Key {
	r.Helper()
	keys, err := t.Keys(r.ctx)
	r.must(err)
	return keys[slices.IndexFunc(keys, func(k zdb.Key) bool { return k.Label == label })]
}

// serveKeyring has the node answer each login with a keyring that it has kept, for the first way in.
func (r *rig) serveKeyring(sealed wire.SealedKeyring, ways []wire.Way) {
	answer(r, func(_ *wire.Login, serve honest) (wire.Reply, error) {
		_, err := serve()
		return &wire.LoginReply{Wrapped: ways[0].Wrapped, Keyring: sealed}, err
	})
}

func TestAnAlteredWayInShowsAndOpensNothing(t *testing.T) {
	// The thief keeps the signature, strips it, or makes the entry seem disabled already.
	for _, signature := range [][]byte{{1}, nil, {0}} {
		stripped := signature == nil
		inBothFormats(t, func(r *rig, ada terminal) {
			safe, before := r.addCode(ada, "safe")
			stolen, _ := r.addCode(ada, "lost")
			thief := zdb.SessionOf(r.login("ada", zdb.RecoveryCode(stolen)).DB)
			var theirs []byte
			r.must(thief.Amend(r.ctx, func(k *keyring.Keyring) error {
				theirs = k.Ways[2].Address
				k.Ways[1].Address = theirs
				k.Ways[1].Signature = signature
				return nil
			}))
			// A new device has only the signature to go by, and the ID.
			if onNew := r.keyLabelled(r.login("ada"), "safe"); onNew.ID == before.ID || onNew.Altered == stripped {
				r.Errorf("a new device lists %+v in place of %+v", onNew, before)
			}
			r.warnings.take()
			ada, err := r.reopen(ada)
			r.must(err)
			after := r.keyLabelled(ada, "safe")
			if !after.Altered || after.ID == before.ID || !strings.Contains(r.warnings.take(), after.ID+" was altered") {
				r.Errorf("the owner's device lists %+v, or does not warn", after)
			}
			r.must(ada.Rekey(r.ctx, nil))
			if way := zdb.SessionOf(r.login("ada").DB).Keyring().Ways[1]; bytes.Equal(way.Address, theirs) || way.ID() != after.ID {
				r.Error("the rekey has wrapped to the thief's address, or changed the ID")
			}
			r.fails(errorOf(r.tryLogin("ada", zdb.RecoveryCode(safe))), zdb.ErrDenied, "")
			r.must(ada.RemoveKey(r.ctx, after.ID))
		})
	}
}

func TestADeviceMarksWaysInThatOthersAdded(t *testing.T) {
	inBothFormats(t, func(r *rig, ada terminal) {
		_, own := r.addCode(ada, "own")
		other := r.login("ada")
		r.addCode(other, "other")
		ada, err := r.reopen(ada)
		r.must(err)
		r.equal("on the first device", []bool{r.keyLabelled(ada, "own").Elsewhere, r.keyLabelled(ada, "other").Elsewhere}, []bool{false, true})
		r.equal("on the second", []bool{r.keyLabelled(other, "own").Elsewhere, r.keyLabelled(other, "other").Elsewhere}, []bool{false, false})
		r.equal("the length of an ID", len(own.ID), 32)
		r.must(ada.RemoveKey(r.ctx, own.ID[:8])) // as an earlier zdb showed it
	})
}

func TestADeviceRefusesAKeyringThatItsOwnDoesNotLeadTo(t *testing.T) {
	inBothFormats(t, func(r *rig, ada terminal) {
		_, lost := r.addCode(ada, "lost")
		other := r.login("ada")
		var held *wire.Amend
		keep := func(req *wire.Amend, _ honest) (wire.Reply, error) {
			held = req
			return nil, fault.Failed.Errorf("the disk is full")
		}
		answer(r, keep)
		r.fails(ada.CreateDatabase(r.ctx, "x", zdb.DatabaseOptions{}), fault.Failed, "")
		r.node.SetHook(nil)
		r.must(ada.RemoveKey(r.ctx, lost.ID))
		r.serveKeyring(held.Keyring, held.Ways)
		r.fails(errorOf(ada.Keys(r.ctx)), zdb.ErrCorrupt, "fork")

		// The other device has not seen the removal, and builds on the node's keyring.
		sameRevision := held
		r.node.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
			if amend, is := req.(*wire.Amend); is {
				return keep(amend, nil)
			}
			reply, err := next(ctx, req)
			if _, is := req.(*wire.Login); is {
				reply = &wire.LoginReply{Wrapped: sameRevision.Ways[0].Wrapped, Keyring: sameRevision.Keyring}
			}
			return reply, err
		})
		r.fails(other.CreateDatabase(r.ctx, "y", zdb.DatabaseOptions{}), fault.Failed, "full")
		for _, forked := range []*wire.Amend{sameRevision, held} {
			r.serveKeyring(forked.Keyring, forked.Ways)
			r.fails(errorOf(r.reopen(ada)), zdb.ErrCorrupt, "fork")
		}
		r.must(errorOf(r.reopen(ada, zdb.AcceptRollback())))
	})
}

func TestAThiefAndTheNodeCannotMakeUpALaterKeyring(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		_, lost := r.addCode(ada, "lost")
		forged := *zdb.SessionOf(ada.DB).Keyring()
		r.must(ada.RemoveKey(r.ctx, lost.ID))
		forged.Revision, forged.Lineage = 1000, nil
		sealed, ways, err := forged.Seal()
		r.must(err)
		r.serveKeyring(sealed, ways)
		r.fails(errorOf(r.reopen(ada)), zdb.ErrCorrupt, "fork")
	})
}

func TestAChangeThatIsRefusedButStoredIsMadeOnce(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		answer(r, func(_ *wire.Amend, serve honest) (wire.Reply, error) { return &wire.AmendReply{}, errorOf(serve()) })
		_, added := r.addCode(ada, "new")
		r.must(ada.RemoveKey(r.ctx, added.ID))
	})
}

func TestAClientsFolderTestsNoGuess(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		// Two accounts with one way in remember it differently, so the way alone does not give its mark.
		ada := r.enrol("ada")
		var backup bytes.Buffer
		code, _ := r.addCode(ada, "")
		r.must(ada.Backup(r.ctx, &backup, nil))
		twin, err := r.open(func(ctx context.Context, dir string, options ...zdb.Option) (*zdb.DB, error) {
			return zdb.Restore(ctx, dir, bytes.NewReader(backup.Bytes()), nil, options...)
		}, r.TempDir(), r.token(), zdb.User("twin"), zdb.RecoveryCode(code))
		r.must(err)
		remembered := func(t terminal) keyring.KnownWay {
			text, err := os.ReadFile(filepath.Join(t.dir, "profile.json"))
			r.must(err)
			var profile struct{ Memory []byte }
			var memory keyring.Memory
			r.must(errors.Join(json.Unmarshal(text, &profile), codec.Decode(profile.Memory, &memory)))
			return memory.Ways[len(memory.Ways)-1]
		}
		if a, b := remembered(ada), remembered(twin); a.Way == b.Way || a.Entry == b.Entry {
			t.Error("a way's marks follow from the way alone")
		}
	})
}

func TestGuessingKeepsNoKnownDeviceOut(t *testing.T) {
	inBothFormats(t, func(r *rig, ada terminal) {
		stolen := r.login("ada")
		r.must(stolen.Close())
		stop := make(chan struct{})
		var guessing sync.WaitGroup
		defer guessing.Wait()
		defer close(stop)
		token := r.token()
		// Some guess with no pass, and some in the folder of another device.
		for i := range 12 {
			dir := filepath.Join(r.TempDir(), "guesser")
			if i%2 == 0 {
				r.must(os.CopyFS(dir, os.DirFS(stolen.dir)))
			}
			guessing.Go(func() {
				for {
					select {
					case <-stop:
						return
					case <-time.After(300 * time.Millisecond):
						_, _ = r.open(zdb.Login, dir, token, zdb.User("ada"), zdb.Passphrase("a guess"))
					}
				}
			})
		}
		time.Sleep(3 * time.Second)
		start := time.Now()
		_, err := r.tryLogin("ada")
		r.equal("a new device is slowed or refused", err != nil || time.Since(start) > time.Second, true)
		start = time.Now()
		r.must(errorOf(r.reopen(ada)))
		r.equal("the wait of a known device", time.Since(start), time.Duration(0))
	})
}
