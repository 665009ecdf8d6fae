package zdb_test

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/node"
)

// A hostel is a node on loopback, with its operator.
type hostel struct {
	workbench
	node *node.Node
}

func newHostel(t *testing.T, config node.Config) hostel {
	h := hostel{workbench: workbench{T: t, ctx: t.Context()}}
	config.Dir = t.TempDir()
	var err error
	h.node, err = node.Start(h.ctx, config)
	h.must(err)
	t.Cleanup(func() { h.must(h.node.Close()) })
	return h
}

func (h hostel) invite(terms ...node.InviteOption) zdb.Option {
	token, err := h.node.Invite(h.ctx, node.RoleUser, terms...)
	h.must(err)
	return zdb.Join(token)
}

var guestPassphrase = zdb.Passphrase("for tests")

func (h hostel) enter(open func(context.Context, string, ...zdb.Option) (*zdb.DB, error), user string, options ...zdb.Option) (*zdb.DB, error) {
	db, err := open(h.ctx, h.TempDir(), append(options, zdb.User(user), settings.Func(func(s *settings.Client) { s.PassphraseCost = 1 }))...)
	if err == nil {
		h.Cleanup(func() { _ = db.Close() }) // A user who is shut out cannot fold.
	}
	return db, err
}

func (h hostel) guest(user string, terms ...node.InviteOption) *zdb.DB {
	h.Helper()
	db, err := h.enter(zdb.Init, user, h.invite(terms...), guestPassphrase)
	h.must(err)
	return db
}

func (h hostel) used(db *zdb.DB) int64 {
	h.Helper()
	usage, err := db.Usage(h.ctx)
	h.must(err)
	return usage.Used
}

// noise is a row of about 5 kB that does not compress.
func noise(id int) row {
	var text strings.Builder
	for range 300 {
		text.WriteString(rand.Text())
	}
	return row{ID: id, Text: text.String()}
}

func TestQuotaFromAnInvitation(t *testing.T) {
	h := newHostel(t, node.Config{})
	ada, bob := h.guest("ada", node.Quota(400_000)), h.guest("bob")
	empty := h.used(ada)

	var file strings.Builder
	for id := range 200 {
		fmt.Fprintf(&file, `{"_id": %d, "text": %q}`+"\n", id, noise(id).Text)
	}
	importing := func(db *zdb.DB) error {
		return errorOf(rows(db).Import(h.ctx, strings.NewReader(file.String()), zdb.ImportOptions{}))
	}
	h.fails(importing(ada), zdb.ErrDenied, "of 400 kB is used")
	h.must(importing(bob))
	if count, err := rows(ada).Count(h.ctx, zdb.All()); err != nil || count != 0 {
		t.Fatalf("a refused import left %d rows, %v", count, err)
	}

	stored := 0
	var err error
	for ; err == nil && stored < 200; stored++ {
		err = errorOf(rows(ada).Put(h.ctx, noise(stored)))
	}
	h.fails(err, zdb.ErrDenied, "of 400 kB is used")
	h.must(errorOf(rows(ada).Get(h.ctx, 3)))
	h.must(errorOf(rows(ada).Delete(h.ctx, 3)))
	h.must(errorOf(rows(ada).DeleteWhere(h.ctx, zdb.All())))
	h.must(ada.Retain(h.ctx, 0))
	if used := h.used(ada); used > empty+5000 {
		t.Errorf("%d bytes are used after deleting, and %d were at first", used, empty)
	}
	h.must(errorOf(rows(ada).Put(h.ctx, noise(1))))
}

func TestQuotaFarBelowWhatIsStored(t *testing.T) {
	h := newHostel(t, node.Config{})
	ada := h.guest("ada")
	batch := make([]row, 600)
	for id := range batch {
		batch[id] = noise(id)
	}
	h.must(errorOf(rows(ada).PutMany(h.ctx, batch)))
	h.must(h.node.SetQuota(h.ctx, "ada", 100_000))
	accounts, err := h.node.Users(h.ctx)
	if want := (node.Account{User: "ada", Databases: 1, Used: h.used(ada), Quota: 100_000}); err != nil || !slices.Equal(accounts, []node.Account{want}) {
		t.Errorf("the operator sees %+v, %v; want %+v", accounts, err, want)
	}
	h.fails(errorOf(rows(ada).Put(h.ctx, row{ID: 1000})), zdb.ErrDenied, "MB of 100 kB is used")
	h.fails(ada.CreateDatabase(h.ctx, "more", zdb.DatabaseOptions{}), zdb.ErrDenied, "over quota")

	// Deleting every other row rewrites every block.
	var odd []any
	for id := 1; id < len(batch); id += 2 {
		odd = append(odd, id)
	}
	h.must(errorOf(rows(ada).Delete(h.ctx, odd...)))
	h.must(ada.Retain(h.ctx, 0))
	h.must(errorOf(rows(ada).DeleteWhere(h.ctx, zdb.Where("_id >= 10"))))
	h.must(ada.Retain(h.ctx, 0))
	h.must(errorOf(rows(ada).Put(h.ctx, row{ID: 1000})))

	h.fails(errorOf(rows(ada).PutMany(h.ctx, batch)), zdb.ErrDenied, "over quota")
	h.must(h.node.SetQuota(h.ctx, "ada", 0))
	h.must(errorOf(rows(ada).PutMany(h.ctx, batch)))
	h.fails(h.node.SetQuota(h.ctx, "nobody", 1), zdb.ErrNotFound, "no user")
}

func TestTheOwnerPaysForAWriter(t *testing.T) {
	h := newHostel(t, node.Config{})
	ada := h.guest("ada", node.Quota(20_000))
	h.guest("bob")
	h.must(errorOf(ada.AddWriter(h.ctx, "bob", "")))
	bob, err := h.enter(zdb.Login, "bob", h.invite(), guestPassphrase, zdb.Database("ada/main"))
	h.must(err)
	for id := 0; id < 10 && err == nil; id++ {
		err = errorOf(rows(bob).Put(h.ctx, noise(id)))
	}
	h.fails(err, zdb.ErrDenied, "of 20 kB is used")
	h.must(ada.RemoveWriter(h.ctx, "bob"))
}

func TestDisabling(t *testing.T) {
	h := newHostel(t, node.Config{})
	ada, bob := h.guest("ada"), h.guest("bob")
	h.must(errorOf(rows(ada).Put(h.ctx, row{ID: 1})))
	h.must(h.node.SetDisabled(h.ctx, "ada", true))
	h.fails(errorOf(rows(ada).Get(h.ctx, 1)), zdb.ErrDenied, "disabled")
	h.fails(errorOf(rows(ada).Put(h.ctx, row{ID: 2})), zdb.ErrDenied, "disabled")
	h.fails(errorOf(h.enter(zdb.Login, "ada", h.invite(), guestPassphrase)), zdb.ErrDenied, "disabled")
	h.must(errorOf(rows(bob).Put(h.ctx, row{ID: 1})))
	h.must(h.node.SetDisabled(h.ctx, "ada", false))
	h.must(errorOf(rows(ada).Get(h.ctx, 1)))
}

func TestInvitationsExpireAndServeOnce(t *testing.T) {
	h := newHostel(t, node.Config{})
	brief, token := h.invite(node.Expires(time.Millisecond)), h.invite()
	time.Sleep(2 * time.Millisecond)
	h.fails(errorOf(h.enter(zdb.Init, "ada", brief, guestPassphrase)), zdb.ErrDenied, "expired")
	h.must(errorOf(h.enter(zdb.Init, "ada", token, guestPassphrase)))
	h.fails(errorOf(h.enter(zdb.Init, "bob", token, guestPassphrase)), zdb.ErrDenied, "used up")
	h.must(errorOf(h.enter(zdb.Login, "ada", brief, guestPassphrase)))
}

// An issued certificate comes with its key, and with its chain short of the root.
type issued struct {
	certificate *x509.Certificate
	key         ed25519.PrivateKey
	chain       []byte
}

// issue makes a root if by is nil.
func (w workbench) issue(by *issued, template x509.Certificate) *issued {
	public, key, err := ed25519.GenerateKey(nil)
	w.must(err)
	template.Subject, template.BasicConstraintsValid = pkix.Name{CommonName: rand.Text()}, true
	if template.NotAfter.IsZero() {
		template.NotAfter = time.Now().Add(time.Hour)
	}
	signer := cmp.Or(by, &issued{certificate: &template, key: key})
	der, err := x509.CreateCertificate(rand.Reader, &template, signer.certificate, public, signer.key)
	w.must(err)
	made := &issued{key: key}
	made.certificate, err = x509.ParseCertificate(der)
	w.must(err)
	if by != nil {
		made.chain = append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), by.chain...)
	}
	return made
}

func (w workbench) wayBy(leaf *issued) zdb.Credential {
	key, err := x509.MarshalPKCS8PrivateKey(leaf.key)
	w.must(err)
	return zdb.Certificate(leaf.chain, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
}

func TestAuthority(t *testing.T) {
	w, authority, user := workbench{T: t}, x509.Certificate{IsCA: true}, x509.Certificate{}
	root, pool := w.issue(nil, authority), x509.NewCertPool()
	pool.AddCert(root.certificate)
	h := newHostel(t, node.Config{Authorities: pool})

	// A refusal does not use the token up.
	token := h.invite()
	h.fails(errorOf(h.enter(zdb.Init, "ada", token, guestPassphrase)), zdb.ErrDenied, "only users with a certificate")
	refused := map[string]*issued{
		"unknown authority":      w.issue(w.issue(nil, authority), user),
		"expired":                w.issue(root, x509.Certificate{NotAfter: time.Now().Add(-time.Minute)}),
		"key usage":              w.issue(root, x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}),
		"this swarm's authority": w.issue(w.issue(root, user), user),
	}
	for reason, leaf := range refused {
		h.fails(errorOf(h.enter(zdb.Init, "ada", token, w.wayBy(leaf))), zdb.ErrDenied, reason)
	}
	for name, by := range map[string]*issued{"ada": root, "bob": w.issue(root, authority)} {
		way := w.wayBy(w.issue(by, user))
		db, err := h.enter(zdb.Init, name, token, way)
		h.must(err)
		h.must(errorOf(rows(db).Put(h.ctx, row{ID: 1})))
		h.fails(errorOf(db.AddKey(h.ctx, w.wayBy(refused["unknown authority"]), "")), zdb.ErrDenied, "unknown authority")
		other, err := h.enter(zdb.Login, name, token, way)
		h.must(err)
		h.must(errorOf(rows(other).Get(h.ctx, 1)))
		token = h.invite()
	}
}
