package zdb

import (
	"context"
	"encoding/hex"
	"errors"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/link"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
)

// A DB is an open database. It is safe for concurrent use, and reconnects by
// itself when its connection breaks.
type DB struct {
	log      *txn.DB
	conn     wire.Conn
	settings *settings.Client
	folder   folder
	member   *keyring.Member
	cache    *btree.Cache
	link     *link.Conn    // nil if the node is embedded
	disk     *blocks.Cache // nil if the node is embedded

	grantedFrom Version // the first version that the reader of a share has

	closing sync.Once
}

// An Account is a user as others know them.
type Account struct {
	User string `json:"user"`
	// Fingerprint is a hash of the user's public keys.
	Fingerprint string `json:"fingerprint"`
}

// Account returns who has opened the database.
func (db *DB) Account() Account {
	k := db.member.Keyring()
	return Account{User: k.User, Fingerprint: k.Identity.Fingerprint()}
}

// Close waits for the commits and the upkeep under way, saves the cache and
// ends the connection. No acknowledged commit depends on it.
func (db *DB) Close() error { return db.Shutdown(context.Background()) }

// Shutdown is [DB.Close], but stops waiting when ctx ends. The next writer then
// does the upkeep.
func (db *DB) Shutdown(ctx context.Context) (err error) {
	db.closing.Do(func() {
		err = db.log.Close(ctx)
		if db.disk != nil {
			if err := db.disk.Save(db.cache.Sealed()); err != nil {
				db.settings.Log.Warn("cannot save the cache", "error", err)
			}
		}
		err = errors.Join(err, hangUp(db.conn, db.settings))
	})
	return err
}

func hangUp(conn wire.Conn, s *settings.Client) error {
	err := conn.Close()
	if s.Report != nil {
		s.Report(conn.Traffic())
	}
	return err
}

// Stats is what a database has cost on the network. It stays zero for an
// embedded one.
type Stats struct {
	// RoundTrips counts sequential waits: requests in flight together are one.
	RoundTrips int64 `json:"round_trips"`
	BytesIn    int64 `json:"bytes_in"`
	BytesOut   int64 `json:"bytes_out"`
}

// Stats returns the totals since the database was opened.
func (db *DB) Stats() Stats { return Stats(db.conn.Traffic()) }

// A Version names a state of the database. Each commit makes a higher one.
type Version uint64

// A Head is the end of a database's history. Devices that report the same Hash
// for a Version have been shown the same history.
type Head struct {
	Version Version `json:"version"`
	Hash    string  `json:"hash"`
}

// Head returns the latest version.
func (db *DB) Head(ctx context.Context) (Head, error) {
	version, hash, err := db.log.Head(ctx)
	if err != nil {
		return Head{}, err
	}
	db.log.GiveOut(version)
	return Head{Version: Version(version), Hash: hex.EncodeToString(hash[:])}, nil
}
