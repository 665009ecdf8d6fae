package zdb_test

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/simnet"
)

func (w *world) selfSigned(key crypto.Signer) (certificate, private []byte) {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "laptop"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	w.must(err)
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	w.must(err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded})
}

type vault struct{ key seal.Key }

func (v vault) Wrap(_ context.Context, secret []byte) ([]byte, error) {
	return v.key.Envelope(seal.Purpose{}, secret), nil
}

func (v vault) Unwrap(_ context.Context, wrapped []byte) ([]byte, error) {
	return v.key.OpenEnvelope(seal.Purpose{}, wrapped, 1024)
}

// transparent is a key service that encrypts nothing.
type transparent struct{}

func (transparent) Wrap(_ context.Context, secret []byte) ([]byte, error)    { return secret, nil }
func (transparent) Unwrap(_ context.Context, wrapped []byte) ([]byte, error) { return wrapped, nil }

func TestWaysIn(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
		ecKey, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		_, edKey, _ := ed25519.GenerateKey(rand.Reader)
		ada := w.enrol("ada")
		w.put(ada, 1, "mine")
		ways := []zdb.Credential{
			zdb.Passphrase("a second one"), zdb.RecoveryCode(zdb.NewRecoveryCode()),
			zdb.KeyService(vault{seal.NewKey()}), zdb.KeyService(vault{seal.NewKey()}),
			zdb.Certificate(w.selfSigned(rsaKey)), zdb.Certificate(w.selfSigned(ecKey)), zdb.Certificate(w.selfSigned(edKey)),
		}
		var keys []zdb.Key
		for _, way := range ways {
			w.fails(errorOf(w.enterBy("ada", way)), zdb.ErrDenied, "")
			key, err := ada.AddKey(w.ctx, way, "")
			w.must(err)
			keys = append(keys, key)
		}
		w.must(ada.Rekey(w.ctx, nil))
		for i, way := range ways {
			d, err := w.enterBy("ada", way)
			w.must(err)
			w.has(d, 1, "mine")
			w.must(ada.RemoveKey(w.ctx, keys[i].ID))
			w.fails(errorOf(rows(d).Get(w.ctx, 1)), zdb.ErrDenied, "removed")
			w.fails(errorOf(w.enterBy("ada", way)), zdb.ErrDenied, "")
		}
		keys, err := ada.Keys(w.ctx)
		if err != nil || len(keys) != 1 || !keys[0].InUse {
			w.Fatal(keys, err)
		}
		w.fails(ada.RemoveKey(w.ctx, keys[0].ID), zdb.ErrDenied, "last way")
		if err := errorOf(ada.AddKey(w.ctx, zdb.KeyService(transparent{}), "")); err == nil {
			w.Error("a key went to the node in the clear")
		}
	})
}

func TestChangePassphrase(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		laptop := w.login("ada")
		w.must(ada.ChangePassphrase(w.ctx, "new"))
		ada.client.Disconnect()
		w.put(ada, 1, "still in")
		w.fails(errorOf(rows(laptop).Get(w.ctx, 1)), zdb.ErrDenied, "changed")
		w.fails(errorOf(w.reopen(laptop)), zdb.ErrDenied, "wrong passphrase")
		w.must(errorOf(w.enterBy("ada", zdb.Passphrase("new"))))
	})
}

func TestGuessingIsSlowed(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		w.enrol("ada")
		w.enrol("bob")
		took := func(user, passphrase string) (time.Duration, error) {
			start := time.Now()
			_, err := w.enterBy(user, zdb.Passphrase(passphrase))
			return time.Since(start), err
		}
		first, _ := took("ada", "guess")
		for range 9 {
			w.fails(errorOf(took("ada", "guess")), zdb.ErrDenied, "wrong")
		}
		right, err := took("ada", "simnet")
		other, _ := took("bob", "simnet")
		if err != nil || right < first+time.Second || other > first+time.Second/10 {
			w.Errorf("a login took %s at first, then %s (%v), and %s for another user", first, right, err, other)
		}
	})
}

func TestRekeyResumesAndReplacesEveryBlock(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(ada.CreateDatabase(w.ctx, "second", zdb.DatabaseOptions{}))
		second, laptop := w.login("ada", smallBlocks, zdb.Database("second")), w.login("ada", smallBlocks)
		w.must(errors.Join(loadRows(w.ctx, ada, 0, 6000), loadRows(w.ctx, second, 0, 500)))
		for id := range 150 {
			w.put(ada, id*40, rowOf(id).Text)
		}
		var large string
		for id := range 500 {
			large += rowOf(id).Text
		}
		w.put(ada, 5999, large)
		w.has(laptop, 7, rowOf(7).Text)
		old := w.stored()

		ctx, stop := context.WithCancel(w.ctx)
		var reached int64
		steps := 0
		w.fails(ada.Rekey(ctx, func(p zdb.Progress) {
			if steps++; steps == 3 {
				stop()
			} else {
				reached = p.Done
			}
		}), context.Canceled, "")
		w.has(laptop, 4001, rowOf(4001).Text)
		w.put(laptop, 6000, "meanwhile")

		ada, err := w.reopen(ada, smallBlocks)
		w.must(err)
		w.must(ada.Rekey(w.ctx, func(p zdb.Progress) {
			if p.Database == "main" && p.Done <= reached {
				w.Errorf("the rekey was at %d bytes, and went on from %d", reached, p.Done)
			}
		}))
		w.must(errors.Join(ada.Retain(w.ctx, 0), second.Retain(w.ctx, 0)))
		w.settle()
		for block := range w.stored() {
			if old[block] {
				w.Fatal("a block from before the rekey is left")
			}
		}
		w.has(laptop, 5999, large)
		w.holds(laptop, 6001)
		w.check(laptop)
		w.check(second)
	})
}

func TestConcurrentChangesToTheKeyring(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada")
		devices, done := []device{ada, ada, ada, w.login("ada")}, make(chan error)
		for i, d := range devices {
			go func() { done <- d.CreateDatabase(w.ctx, string(rune('a'+i)), zdb.DatabaseOptions{}) }()
		}
		w.must(errors.Join(<-done, <-done, <-done, <-done))
		if names, err := ada.Databases(w.ctx); err != nil || len(names) != 5 {
			w.Error(names, err)
		}
	})
}

func TestRekeyRenewsSharesFirst(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.enrol("bob")
		w.must(loadRows(w.ctx, ada, 0, 1000))
		reader := w.read("bob", w.share(ada, "bob", zdb.ShareOptions{Collection: "rows"}))
		policy := w.version(ada) + 1
		w.must(ada.Rekey(w.ctx, nil))
		for commit, err := range ada.History(w.ctx) {
			// Only a bulk commit starts a share's new key pair.
			if w.must(err); commit.Version == policy+1 && commit.Kind != "bulk" {
				w.Errorf("the new keys were followed by a %s", commit.Kind)
			}
		}
		w.has(reader, 500, rowOf(500).Text)
		w.check(ada)
	})
}
