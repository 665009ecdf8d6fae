package zdb_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

var (
	thiefSeeds = flag.Uint64("thief-seeds", 4, "how many runs TestAThief makes")
	firstThief = flag.Uint64("first-thief-seed", 1, "the seed of the first")
)

// A heist is an account, the users around it, and a thief who has one of its ways in.
type heist struct {
	*rig
	random *rand.Rand
	format record.Format
	disk   *everStored
	story  []string

	ada   terminal // the victim's own device
	own   []string // the IDs of the ways in that she trusts, as she has noted them
	safe  string   // the recovery code among those
	share zdb.Share

	// bob writes to her database, and lets her write to his and read a share of it. cy reads a share of hers.
	bob terminal

	thief  terminal
	fence  terminal // the thief's own account
	loot   loot
	budget atomic.Int64 // of requests until the rekey under way is interrupted
	stop   atomic.Pointer[context.CancelFunc]
	writes int
}

// TestAThief plays thefts, tampering, interrupted rekeys and the cure of docs/security.md
// in a random order. Then it gives the thief all that the node was ever sent, which is more
// than its disk has. They must open nothing that was written after the last cure.
func TestAThief(t *testing.T) {
	seeds := *thiefSeeds
	if testing.Short() {
		seeds = 2
	}
	for seed := *firstThief; seed < *firstThief+seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			onRig(t, sim.Config{}, func(r *rig) {
				h := &heist{rig: r, random: rand.New(rand.NewPCG(seed, 0)), format: record.Format(1 + min(seed%4, 1))}
				defer func() {
					if t.Failed() {
						t.Log(strings.Join(h.story, "\n"))
					}
				}()
				h.play()
			})
		})
	}
}

func (h *heist) tell(what string, err error) { h.story = append(h.story, fmt.Sprint(what, ": ", err)) }

func (h *heist) play() {
	h.setUp()
	h.write("before")
	for range 1 + h.random.IntN(2) {
		h.steal()
		for range h.random.IntN(7) {
			wiretest.Pick(h.random, h.tamper, h.tamper, h.tamper, h.befriend, h.rekeyAsThief, h.rekeyAsOwner, h.writeMeanwhile)()
			h.look()
		}
		h.cure()
	}
	h.write("after")

	opened := h.loot.open(h.disk)
	if !strings.Contains(opened, "<before") {
		h.Errorf("the thief does not even open what came before: %s", opened)
	}
	if strings.Contains(opened, "<after") {
		h.Errorf("the thief opens %s", opened)
	}
	// The cure must leave the others what they had.
	reader := h.login("cy", zdb.ReadShare(h.share.ID), zdb.OwnerFingerprint(h.ada.Account().Fingerprint))
	h.has(reader, 1, "<after 1>")
	h.must(errorOf(h.login("ada").Check(h.ctx, nil)))
}

func (h *heist) setUp() {
	h.disk = h.watchNode(func() {
		if stop := h.stop.Load(); stop != nil && h.budget.Add(-1) == 0 {
			(*stop)()
		}
	})
	options := []zdb.Option{smallBlocks}
	if h.format == record.Format1 {
		options = append(options, formatOne)
	}
	h.ada = h.enrol("ada", options...)
	h.bob, h.fence = h.enrol("bob", smallBlocks), h.enrol("bob ")
	h.enrol("cy")
	h.loot.keyrings = append(h.loot.keyrings, zdb.SessionOf(h.fence.DB).Keyring())
	h.addSafe()
	h.must(h.ada.CreateDatabase(h.ctx, "second", zdb.DatabaseOptions{}))
	h.must(loadRows(h.ctx, h.ada, 0, 300))
	h.must(errorOf(h.ada.AddWriter(h.ctx, "bob", "")))
	var err error
	h.share, err = h.ada.AddShare(h.ctx, "cy", zdb.ShareOptions{Collection: "rows"})
	h.must(err)
	h.put(h.bob, 1, "")
	h.admitAda()
}

func (h *heist) addSafe() {
	h.safe = zdb.NewRecoveryCode()
	h.must(errorOf(h.ada.AddKey(h.ctx, zdb.RecoveryCode(h.safe), "in the safe")))
	keys, err := h.ada.Keys(h.ctx)
	h.must(err)
	h.own = nil
	for _, key := range keys {
		h.own = append(h.own, key.ID)
	}
}

// admitAda is what those do whom ada gives her fingerprint.
func (h *heist) admitAda() {
	fingerprint := h.ada.Account().Fingerprint
	h.must(errorOf(h.bob.AddWriter(h.ctx, "ada", fingerprint)))
	h.must(errorOf(h.bob.AddShare(h.ctx, "ada", zdb.ShareOptions{Collection: "rows", Fingerprint: fingerprint})))
}

// write puts a mark into a delta and into blocks, of each database and by each writer.
func (h *heist) write(when string) {
	scopes := []zdb.Scope{h.ada, h.login("ada", zdb.Database("second")), h.login("bob", zdb.Database("ada/main"), zdb.OwnerFingerprint(h.ada.Account().Fingerprint))}
	// Without a new identity the thief keeps what others give to the user.
	if h.format >= record.Format2 {
		scopes = append(scopes, h.bob, h.login("ada", zdb.Database("bob/main"), zdb.OwnerFingerprint(h.bob.Account().Fingerprint)))
	}
	for i, scope := range scopes {
		h.put(scope, i+1, fmt.Sprintf("<%s %d>", when, i+1))
		var many []row
		for id := 100; id < 200; id++ {
			many = append(many, row{ID: id, Text: fmt.Sprintf("<%s %d> %s", when, 10+i, rowOf(id).Text)})
		}
		h.must(errorOf(rows(scope).PutMany(h.ctx, many)))
	}
	time.Sleep(time.Second) // for folds
}

func (h *heist) writeMeanwhile() {
	h.writes++
	h.tell("ada writes", errorOf(rows(h.ada).Put(h.ctx, row{ID: 1000 + h.writes})))
}

func (h *heist) steal() {
	code := zdb.NewRecoveryCode()
	h.must(errorOf(h.ada.AddKey(h.ctx, zdb.RecoveryCode(code), "lost")))
	h.thief = h.login("ada", zdb.RecoveryCode(code), smallBlocks)
	h.loot.codes = append(h.loot.codes, code)
	h.tell("theft", nil)
	h.look()
}

// look has the thief keep the latest keyring, if they still get it.
func (h *heist) look() {
	session := zdb.SessionOf(h.thief.DB)
	_ = session.Refresh(h.ctx) // They may be shut out.
	h.loot.keyrings = append(h.loot.keyrings, session.Keyring())
}

func (h *heist) tamper() {
	// The thief leaves ada her passphrase. To lock her out would be no secret.
	code := zdb.NewRecoveryCode()
	forged, err := keyring.NewWay(h.ctx, keyring.Scope{User: "ada"}, keyring.RecoveryCode(code))
	h.must(err)
	h.loot.codes = append(h.loot.codes, code)
	h.loot.ways = append(h.loot.ways, forged)
	theirs := forged.WayIn()
	edits := []struct {
		name string
		edit func(k *keyring.Keyring, way *keyring.WayIn)
	}{
		{"swaps an address", func(_ *keyring.Keyring, way *keyring.WayIn) { way.Address = theirs.Address }},
		{"swaps an address and strips the signature", func(_ *keyring.Keyring, way *keyring.WayIn) { way.Address, way.Signature = theirs.Address, nil }},
		{"swaps the address of the passphrase in a copy of its entry", func(k *keyring.Keyring, _ *keyring.WayIn) {
			twin := k.Ways[0]
			twin.Address, twin.Signature = theirs.Address, nil
			k.Ways = append(k.Ways, twin)
		}},
		{"puts a look-alike in a way's place", func(_ *keyring.Keyring, way *keyring.WayIn) {
			theirs.Label, theirs.Added, theirs.Signature = way.Label, way.Added, nil
			*way = theirs
		}},
		{"adds a way", func(k *keyring.Keyring, _ *keyring.WayIn) { k.Ways = append(k.Ways, theirs) }},
		{"feigns a rekey", func(k *keyring.Keyring, _ *keyring.WayIn) {
			k.Rekeying, k.Wraps = true, append(k.Wraps, seal.NewKey())
			k.Databases[0].Reseal = 1000
		}},
		{"feigns a rekey, and removes their own way", func(k *keyring.Keyring, _ *keyring.WayIn) {
			k.Rekeying, k.Wraps = true, append(k.Wraps, seal.NewKey())
			h.loot.keyrings = append(h.loot.keyrings, k)
			k.Ways = slices.DeleteFunc(k.Ways, func(w keyring.WayIn) bool { return w.Label == "lost" })
		}},
	}
	chosen := wiretest.Pick(h.random, edits...)
	h.tell("the thief "+chosen.name, zdb.SessionOf(h.thief.DB).Amend(h.ctx, func(k *keyring.Keyring) error {
		target := new(keyring.WayIn) // Ada may have removed the code.
		if i := slices.IndexFunc(k.Ways, func(w keyring.WayIn) bool { return w.Label == "in the safe" }); i >= 0 {
			target = &k.Ways[i]
		}
		chosen.edit(k, target)
		return nil
	}))
}

// befriend gives the thief's own account a place in ada's database.
func (h *heist) befriend() {
	if h.random.IntN(2) == 0 {
		h.tell("the thief adds a writer", errorOf(h.thief.AddWriter(h.ctx, "bob ", "")))
	} else {
		h.tell("the thief adds a reader", errorOf(h.thief.AddShare(h.ctx, "bob ", zdb.ShareOptions{Collection: wiretest.Pick(h.random, "", "rows")})))
	}
}

// rekey runs one, and may stop it at some request.
func (h *heist) rekey(db *zdb.DB, identity, interrupted bool) error {
	ctx, cancel := context.WithCancel(h.ctx)
	defer cancel()
	if interrupted {
		h.budget.Store(1 + h.random.Int64N(45))
		h.stop.Store(&cancel)
		defer h.stop.Store(nil)
	}
	defer time.Sleep(time.Second) // for the request under way
	if identity && h.format >= record.Format2 {
		return errorOf(db.RekeyIdentity(ctx, nil))
	}
	return db.Rekey(ctx, nil)
}

func (h *heist) rekeyAsThief() {
	h.tell("the thief rekeys", h.rekey(h.thief.DB, h.random.IntN(2) == 0, h.random.IntN(4) > 0))
}

func (h *heist) rekeyAsOwner() {
	h.tell("ada rekeys too early", h.rekey(h.ada.DB, h.random.IntN(2) == 0, h.random.IntN(4) > 0))
}

// cure follows docs/security.md, on ada's own device or on a new one.
func (h *heist) cure() {
	if h.random.IntN(2) == 0 {
		h.ada = h.login("ada", smallBlocks)
		h.tell("ada takes a new device", nil)
	}
	// The list is read again after each removal, as the thief works until their last way is gone.
	for {
		keys, err := h.ada.Keys(h.ctx)
		h.must(err)
		i := slices.IndexFunc(keys, func(key zdb.Key) bool { return !slices.Contains(h.own, key.ID) })
		if i < 0 {
			break
		}
		h.must(h.ada.RemoveKey(h.ctx, keys[i].ID))
		h.tell("ada removes "+keys[i].Label, nil)
		wiretest.Pick(h.random, h.look, h.look, h.tamper, h.rekeyAsThief)()
		h.look()
	}
	if err := h.ada.RemoveWriter(h.ctx, "bob "); !errors.Is(err, zdb.ErrNotFound) {
		h.must(err)
	}
	shares, err := h.ada.Shares(h.ctx)
	h.must(err)
	for _, share := range shares {
		if !share.Received && share.ID != h.share.ID {
			h.must(h.ada.RevokeShare(h.ctx, share.ID))
		}
	}
	for range h.random.IntN(3) {
		h.tell("ada's rekey is stopped", h.rekey(h.ada.DB, true, true))
		h.writeMeanwhile()
	}
	h.must(h.rekey(h.ada.DB, true, false))
	h.tell("cure", nil)
	if h.format >= record.Format2 {
		h.admitAda()
	}
	if _, err := h.tryLogin("ada", zdb.RecoveryCode(h.safe)); err != nil {
		h.addSafe()
	}
}
