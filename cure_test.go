package zdb_test

import (
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

// steal returns a thief's device, and the way in that it has.
func (r *rig) steal(owner terminal) (terminal, zdb.Key) {
	code, key := r.addCode(owner, "lost")
	return r.login("ada", zdb.RecoveryCode(code)), key
}

func (r *rig) warned(of string) {
	r.Helper()
	if text := r.warnings.take(); !strings.Contains(text, of) {
		r.Errorf("no warning has %q: %s", of, text)
	}
}

func TestAForgedKeyringCannotPassForARemoval(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		thief, lost := r.steal(ada)
		forged := *zdb.SessionOf(thief.DB).Keyring()
		answer(r, func(req *wire.Amend, _ honest) (wire.Reply, error) {
			mark := sha256.Sum256(append([]byte("zdb mark: keyring\x00"), req.Keyring...))
			forged.Ways = forged.Ways[:1]
			forged.Revision = req.Revision + 2
			forged.Lineage = []keyring.Mark{keyring.Mark(mark[:])}
			sealed, ways, err := forged.Seal()
			r.serveKeyring(sealed, ways)
			return &wire.AmendReply{}, err
		})
		r.fails(ada.RemoveKey(r.ctx, lost.ID), zdb.ErrCorrupt, "claims to have this change")
	})
}

func TestAThiefCannotWipeADevicesMemoryByAnUpgrade(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", formatOne)
		thief, _ := r.steal(ada)
		// Its own device refuses the result too, once that is stored.
		_ = zdb.SessionOf(thief.DB).Amend(r.ctx, func(k *keyring.Keyring) error {
			k.Format = record.Format2
			k.Anchors = []seal.Key{seal.NewKey()}
			return nil
		})
		r.fails(errorOf(ada.Keys(r.ctx)), zdb.ErrCorrupt, "fork")
	})
}

func TestTheOwnerCanRemoveAnyWritersThatAThiefEntered(t *testing.T) {
	for _, names := range [][]string{{"ada"}, {"x", "y"}} {
		inBothFormats(t, func(r *rig, ada terminal) {
			r.enrol("bob")
			r.must(errorOf(ada.AddWriter(r.ctx, "bob", "")))
			thief, _ := r.steal(ada)
			r.must(zdb.LogOf(thief.DB).Amend(r.ctx, func(p *record.Policy, _ seal.Epochs) error {
				for _, name := range names {
					p.Writers = append(p.Writers, record.Writer{User: name, Signer: keyring.New(name).Identity.Signer().PublicKey()})
				}
				return nil
			}))
			r.must(ada.CreateDatabase(r.ctx, "second", zdb.DatabaseOptions{}))
			r.fails(ada.Rekey(r.ctx, nil), zdb.ErrCorrupt, `the rekey of "main" has failed`)
			policy, err := zdb.LogOf(r.login("ada", zdb.Database("second")).DB).Policy(r.ctx)
			r.must(err)
			r.equal("the epoch of the other database", policy.Epoch, record.Epoch(1))

			r.must(errors.Join(ada.RemoveWriter(r.ctx, names[0]), ada.Rekey(r.ctx, nil)))
			writers, err := ada.Writers(r.ctx)
			r.must(err)
			r.equal("the writers", writers, []string{"ada", "bob"})
			r.equal("warnings", strings.Count(r.warnings.take(), "no longer a writer"), len(names)-1)
		})
	}
}

func TestARekeyShowsWhatAThiefHasChanged(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		r.must(ada.CreateDatabase(r.ctx, "second", zdb.DatabaseOptions{}))
		thief, lost := r.steal(ada)
		_, added := r.addCode(thief, "")
		r.must(zdb.SessionOf(thief.DB).Amend(r.ctx, func(k *keyring.Keyring) error {
			k.Databases[1].Log = k.Databases[0].Log
			k.Contacts = []keyring.Pin{{User: "bob", Fingerprint: "the thief's"}}
			return nil
		}))
		r.must(ada.RemoveKey(r.ctx, lost.ID))
		identity := r.newIdentity(ada)
		r.equal("whom to tell", identity.Tell, []zdb.Account{{User: "bob", Fingerprint: "the thief's"}})
		r.equal("the thief's way is named", slices.ContainsFunc(identity.Keys, func(k zdb.Key) bool { return k.ID == added.ID }), true)
		r.warned(added.ID)
		r.must(ada.Rekey(r.ctx, nil))
		r.warned("a thief has hidden them")
	})
}

func TestADeviceWritesOnAfterAnotherHasReplacedTheIdentity(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		laptop := r.login("ada")
		r.put(laptop, 1, "before")
		r.newIdentity(ada)
		r.must(errorOf(laptop.Keys(r.ctx))) // It now knows the new keys, and not the log's new policy.
		r.put(laptop, 1, "after")
		r.has(ada, 1, "after")
	})
}

func TestTheNodeCannotShowADatabaseAsBeforeItsUpgrade(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", formatOne)
		r.put(ada, 1, "one")
		ada, err := r.reopen(ada)
		r.must(err)
		var before wire.Reply
		answer(r, func(_ *wire.Sync, serve honest) (reply wire.Reply, err error) {
			before, err = serve()
			return before, err
		})
		r.has(r.login("ada"), 1, "one")
		r.node.SetHook(nil)
		r.must(ada.Upgrade(r.ctx))
		answer(r, func(*wire.Sync, honest) (wire.Reply, error) { return before, nil })
		r.fails(errorOf(rows(r.login("ada")).Get(r.ctx, 1)), zdb.ErrCorrupt, "before `zdb upgrade`")
	})
}

func TestAnUpgradeMendsAKeyringThatAThiefUpgradedAlone(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada", formatOne)
		r.put(ada, 1, "one")
		thief, _ := r.steal(ada)
		session := zdb.SessionOf(thief.DB)
		r.must(session.Upgrade(r.ctx, record.Format2, []record.LogID{session.Keyring().Databases[0].Log}))
		ada, err := r.reopen(ada)
		r.must(err)
		r.fails(errorOf(rows(ada).Get(r.ctx, 1)), zdb.ErrCorrupt, "`zdb upgrade` mends it")
		r.equal("databases to upgrade", len(r.plan(ada).Databases), 1)
		r.must(ada.Upgrade(r.ctx))
		r.newIdentity(ada)
		r.has(ada, 1, "one")
	})
}

func TestTheOwnerCanDropAnyDatabaseThatAThiefEntered(t *testing.T) {
	enter := func(r *rig, thief terminal, log func(*keyring.Keyring) record.LogID) {
		r.must(zdb.SessionOf(thief.DB).Amend(r.ctx, func(k *keyring.Keyring) error {
			k.Databases = append(k.Databases, keyring.Database{Name: "x", Log: log(k)})
			return nil
		}))
	}
	for name, tamper := range map[string]func(*rig, terminal){
		"made up": func(r *rig, thief terminal) {
			enter(r, thief, func(*keyring.Keyring) record.LogID { return record.LogID{1} })
		},
		"a second name": func(r *rig, thief terminal) {
			enter(r, thief, func(k *keyring.Keyring) record.LogID { return k.Databases[0].Log })
		},
		"write-once, with spoilt keys": func(r *rig, thief terminal) {
			r.must(thief.CreateDatabase(r.ctx, "x", zdb.DatabaseOptions{WriteOnce: true}))
			// Its own device cannot open the result either.
			_ = zdb.LogOf(r.login("ada", zdb.Database("x")).DB).Amend(r.ctx, func(p *record.Policy, _ seal.Epochs) error {
				p.Writers[0].Keys = make([]byte, 100)
				return nil
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			onRig(t, sim.Config{}, func(r *rig) {
				ada := r.enrol("ada")
				r.put(ada, 1, "one")
				thief, _ := r.steal(ada)
				tamper(r, thief)
				r.must(ada.DropDatabase(r.ctx, "x"))
				r.newIdentity(ada)
				r.has(r.login("ada"), 1, "one")
			})
		})
	}
}

func TestARekeyKeepsAShareThatAnotherDeviceAddsMeanwhile(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada := r.enrol("ada")
		r.enrol("cy")
		laptop := r.login("ada")
		r.put(laptop, 1, "one")
		var share string
		answer(r, func(_ *wire.Grants, serve honest) (wire.Reply, error) {
			r.node.SetHook(nil)
			share = r.shareRows(laptop, "cy", zdb.ShareOptions{})
			return serve()
		})
		r.must(ada.Rekey(r.ctx, nil))
		r.has(r.login("cy", zdb.ReadShare(share)), 1, "one")
	})
}
