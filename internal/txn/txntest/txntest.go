// Package txntest opens databases on an embedded node in memory, for tests.
package txntest

import (
	"context"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
)

const database = "main"

// A Node has one user with one database.
type Node struct {
	t     testing.TB
	first *embedded.Conn
}

// NewNode starts a node that stops when the test ends.
func NewNode(t testing.TB) *Node {
	t.Helper()
	return NewNodeOf(t, keyring.DatabaseSpec{Retention: record.DefaultRetention})
}

// NewNodeOf is [NewNode] with a database of another kind. The spec needs no name.
func NewNodeOf(t testing.TB, spec keyring.DatabaseSpec) *Node {
	t.Helper()
	spec.Name = database
	conn, err := embedded.Open(t.Context(), "node", embedded.Options{FS: vfs.NewMem()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { report(t, conn.Close()) })
	if _, err := account(conn).Enrol(t.Context(), nil, spec); err != nil {
		t.Fatal(err)
	}
	return &Node{t: t, first: conn}
}

func account(conn *embedded.Conn) keyring.Account {
	passphrase := func(context.Context, bool) (string, error) { return "for tests", nil }
	return keyring.Account{Conn: conn, Scope: keyring.Scope{User: "tester", Cost: 1}, Credentials: []keyring.Credential{&keyring.Passphrase{Ask: passphrase}}}
}

func report(t testing.TB, err error) {
	if err != nil {
		t.Error(err)
	}
}

// Connect fills in a new connection to the node, the log and the identity.
func (n *Node) Connect(config txn.Config) txn.Config {
	n.t.Helper()
	conn := n.first.Another()
	n.t.Cleanup(func() { report(n.t, conn.Close()) })
	session, err := account(conn).Login(n.t.Context())
	if err != nil {
		n.t.Fatal(err)
	}
	member, err := session.Member(n.t.Context(), database, "")
	if err != nil {
		n.t.Fatal(err)
	}
	config.Conn, config.Log, config.Identity = conn, member.Log, member
	return config
}

// Client opens the database as one more client, until the test ends. If config
// has no connection, it gets one from [Node.Connect].
func (n *Node) Client(config txn.Config) *txn.DB {
	n.t.Helper()
	if config.Conn == nil {
		config = n.Connect(config)
	}
	db, err := txn.Open(config)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { report(n.t, db.Close(context.Background())) })
	return db
}

// Open returns an empty database on a node of its own, and checks it when the test ends.
func Open(t testing.TB, config txn.Config) *txn.DB {
	t.Helper()
	db := NewNode(t).Client(config)
	t.Cleanup(func() { report(t, Check(context.Background(), db)) })
	return db
}

// Check runs [txn.Tx.Check] on the latest snapshot.
func Check(ctx context.Context, db *txn.DB) error {
	return db.View(ctx, func(tx *txn.Tx) error {
		_, err := tx.Check(ctx, nil)
		return err
	})
}
