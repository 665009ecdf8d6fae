package zdb_test

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"strings"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

func (r *rig) shareRows(owner terminal, reader string, options zdb.ShareOptions) string {
	r.Helper()
	options.Collection = "rows"
	share, err := owner.AddShare(r.ctx, reader, options)
	r.must(err)
	return share.ID
}

func (r *rig) newIdentity(t terminal) zdb.NewIdentity {
	r.Helper()
	identity, err := t.RekeyIdentity(r.ctx, nil)
	r.must(err)
	return identity
}

func TestANewIdentityKeepsWritersSharesAndHistory(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada, bob, cy := r.enrol("ada"), r.enrol("bob"), r.enrol("cy")
		toTell := []zdb.Account{bob.Account(), cy.Account()}
		r.put(ada, 1, "first")
		tag, err := ada.AddTag(r.ctx, "first", 0)
		r.must(errors.Join(err, errorOf(ada.AddWriter(r.ctx, "bob", ""))))
		live, frozen := r.shareRows(ada, "cy", zdb.ShareOptions{}), r.shareRows(ada, "cy", zdb.ShareOptions{Snapshot: true})
		writer, err := r.reopen(bob, zdb.Database("ada/main"))
		r.must(err)
		reader, err := r.reopen(cy, zdb.ReadShare(live))
		r.must(err)
		laptop := r.login("ada")

		for range 2 {
			before := ada.Account().Fingerprint
			identity := r.newIdentity(ada)
			r.equal("whom to tell", identity.Tell, toTell)
			r.equal("the fingerprint is new", identity.Fingerprint != before && identity.Account == ada.Account(), true)
			r.put(laptop, 1, identity.Fingerprint)

			r.fails(errorOf(rows(writer).Get(r.ctx, 1)), zdb.ErrCorrupt, "--fingerprint")
			r.fails(errorOf(rows(reader).Get(r.ctx, 1)), zdb.ErrCorrupt, "--fingerprint")
			r.fails(errorOf(r.reopen(writer, zdb.Database("ada/main"))), zdb.ErrCorrupt, "has replaced their keys")
			own, err := r.reopen(reader)
			r.must(errors.Join(err, errorOf(own.Shares(r.ctx))))
			r.equal("a warning of the share", strings.Contains(r.warnings.take(), live+" is not listed"), true)

			told := zdb.OwnerFingerprint(identity.Fingerprint)
			writer, err = r.reopen(writer, zdb.Database("ada/main"), told)
			r.must(err)
			r.put(writer, 2, identity.Fingerprint)
			reader, err = r.reopen(own, zdb.ReadShare(live), told)
			r.must(err)
			r.has(reader, 2, identity.Fingerprint)
			r.has(r.login("cy", zdb.ReadShare(frozen)), 1, "first")
		}
		r.has(r.login("ada").At(tag.Version), 1, "first")
		r.must(errors.Join(ada.RevokeShare(r.ctx, frozen), ada.RemoveWriter(r.ctx, "bob"), errorOf(ada.Check(r.ctx, nil))))
		r.has(reader, 1, ada.Account().Fingerprint)
	})
}

func TestAUserWithANewIdentityMustBeAddedAgain(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada, bob, cy := r.enrol("ada"), r.enrol("bob"), r.enrol("cy")
		r.enrol("di")
		r.put(ada, 1, "one")
		for _, user := range []string{"bob", "cy", "di"} {
			r.must(errorOf(ada.AddWriter(r.ctx, user, "")))
		}
		r.shareRows(ada, "bob", zdb.ShareOptions{})
		r.shareRows(ada, "cy", zdb.ShareOptions{})
		bobs := r.newIdentity(bob)
		r.equal("whom bob must tell, though he never opened her database", bobs.Tell, []zdb.Account{ada.Account()})
		r.fails(errorOf(r.tryLogin("bob", zdb.Database("ada/main"))), zdb.ErrDenied, "writer add")
		r.fails(errorOf(ada.AddWriter(r.ctx, "bob", "")), zdb.ErrCorrupt, "has replaced their keys")
		r.must(errorOf(ada.AddWriter(r.ctx, "bob", bobs.Fingerprint)))
		r.has(r.login("bob", zdb.Database("ada/main")), 1, "one")
		r.has(r.login("bob", zdb.ReadShare(r.shareRows(ada, "bob", zdb.ShareOptions{}))), 1, "one")

		// A writer cannot block the removal of another, or a rekey, by a new identity.
		r.newIdentity(cy)
		r.must(errors.Join(ada.RemoveWriter(r.ctx, "di"), ada.Rekey(r.ctx, nil)))
		writers, err := ada.Writers(r.ctx)
		r.must(err)
		r.equal("the writers", writers, []string{"ada", "bob"})
		shares, err := ada.Shares(r.ctx)
		if err != nil || len(shares) != 1 || shares[0].Reader.Account != bobs.Account {
			t.Errorf("the shares are %+v, %v", shares, err)
		}
		// A share's random id may hold the same two letters.
		r.equal("warnings about cy", len(regexp.MustCompile(`\bcy\b`).FindAllString(r.warnings.take(), -1)), 2)
	})
}

func TestANodeCannotDropAWriterByCallingTheirKeysRetired(t *testing.T) {
	onRig(t, sim.Config{}, func(r *rig) {
		ada, bob := r.enrol("ada"), r.enrol("bob")
		r.must(errorOf(ada.AddWriter(r.ctx, "bob", "")))
		keys := zdb.SessionOf(bob.DB).Keyring().Identity
		answer(r, func(*wire.Lookup, honest) (wire.Reply, error) {
			return &wire.LookupReply{Retired: &wire.Retirement{Signer: keys.Signer().PublicKey(), Keys: keys.PublicKeys(), Signature: make([]byte, 64)}}, nil
		})
		r.fails(ada.Rekey(r.ctx, nil), zdb.ErrCorrupt, "swapped")
	})
}

func TestAStoppedRekeyGoesOnRewritingUnlessAWayInWasRemoved(t *testing.T) {
	for _, removed := range []bool{false, true} {
		onRig(t, sim.Config{}, func(r *rig) {
			ada := r.enrol("ada", smallBlocks)
			r.must(loadRows(r.ctx, ada, 0, 6000))
			_, lost := r.addCode(ada, "lost")
			ctx, stop := context.WithCancel(r.ctx)
			defer stop()
			r.fails(ada.Rekey(ctx, func(p zdb.Progress) {
				if p.Done > p.Total/2 {
					stop()
				}
			}), context.Canceled, "")
			if removed {
				r.must(ada.RemoveKey(r.ctx, lost.ID))
			}
			var first zdb.Progress
			r.must(ada.Rekey(r.ctx, func(p zdb.Progress) { first = cmp.Or(first, p) }))
			r.equal("it starts afresh", first.Done < first.Total/2, removed)
		})
	}
}
