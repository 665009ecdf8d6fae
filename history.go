package zdb

import (
	"context"
	"iter"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
)

// A Commit is one record of a database's log.
type Commit struct {
	Version Version   `json:"version"`
	Time    time.Time `json:"time"` // by its writer's clock
	Writer  string    `json:"writer"`
	// Kind is "write", "bulk" for a large one such as an import, "checkpoint"
	// for upkeep that changes no document, "oram" for an oblivious database's own,
	// "tag", or "policy". Later versions may have others.
	Kind  string `json:"kind"`
	Bytes int64  `json:"bytes"` // of the sealed record, without its blocks
}

var commitKinds = map[record.Kind]string{
	record.KindDelta: "write", record.KindBulk: "bulk", record.KindCheckpoint: "checkpoint", record.KindPolicy: "policy",
	record.KindStore: "oram", record.KindTag: "tag",
}

// History returns the retained versions, the latest first.
func (db *DB) History(ctx context.Context) iter.Seq2[Commit, error] {
	return func(yield func(Commit, error) bool) {
		for c, err := range db.log.History(ctx) {
			if !yield(Commit{Version(c.Version), c.Time.UTC(), c.Writer, commitKinds[c.Kind], int64(c.Bytes)}, err) {
				return
			}
		}
	}
}

// VersionAt returns the version that was the latest at a time, by the clocks of
// those who wrote. It passes over commits that are evidently misdated. If they
// leave the answer open it fails, and names them.
func (db *DB) VersionAt(ctx context.Context, at time.Time) (Version, error) {
	version, err := db.log.VersionAt(ctx, at)
	db.log.GiveOut(version)
	return Version(version), err
}

// At returns a read-only scope on a version that is retained or tagged. Reads
// of any other fail with [ErrNotFound].
func (db *DB) At(version Version) Scope { return pastScope{db.log, txn.Version(version)} }

// ViewAt is [DB.View] on a version that is retained or tagged.
func (db *DB) ViewAt(ctx context.Context, version Version, fn func(tx *Tx) error) error {
	return db.log.ViewAt(ctx, txn.Version(version), func(inner *txn.Tx) error { return fn(&Tx{inner}) })
}

type pastScope struct {
	log     *txn.DB
	version txn.Version
}

var errPast = fault.Invalid.Errorf("the past is read-only; write to the latest version, or revert to this one")

func (s pastScope) view(ctx context.Context, op func(*txn.Tx) error) error {
	return s.log.ViewAt(ctx, s.version, op)
}

func (pastScope) update(context.Context, func(*txn.Tx) error) error { return errPast }
func (pastScope) whole() (*txn.DB, error)                           { return nil, errPast }

// Retention returns how long the swarm keeps earlier versions: seven days,
// unless [DB.Retain] has changed it. It is negative if they are kept for good,
// as in a write-once database.
func (db *DB) Retention(ctx context.Context) (time.Duration, error) {
	policy, err := db.log.Policy(ctx)
	if err != nil {
		return 0, err
	} else if policy.WriteOnce {
		return -1, nil
	}
	return policy.Retention, nil
}

// Retain sets how long the swarm keeps earlier versions, and frees those that
// are older. Only the owner may.
//
// With 0 it also erases all that has been deleted or replaced so far, unless a
// tag, a share or an open reader still holds it.
func (db *DB) Retain(ctx context.Context, retention time.Duration) error {
	return db.log.Retain(ctx, retention)
}

// A Tag names a version, and keeps it whatever the retention.
type Tag struct {
	Name    string  `json:"name"`
	Version Version `json:"version"`
}

// Tags lists the tags in the order of their versions.
func (db *DB) Tags(ctx context.Context) ([]Tag, error) {
	found, err := db.log.Tags(ctx)
	tags := make([]Tag, len(found))
	for i, t := range found {
		db.log.GiveOut(t.Version)
		tags[i] = Tag{t.Name, Version(t.Version)}
	}
	return tags, err
}

// Tagged returns the version that has a tag.
func (db *DB) Tagged(ctx context.Context, name string) (Version, error) {
	tags, err := db.Tags(ctx)
	for _, t := range tags {
		if t.Name == name {
			return t.Version, nil
		}
	}
	if err == nil {
		err = txn.NoTag(name)
	}
	return 0, err
}

// AddTag tags a retained version, or with 0 the latest. The name starts with a
// letter, so that it never reads as a version or a time. Only the owner may.
func (db *DB) AddTag(ctx context.Context, name string, version Version) (Tag, error) {
	first, _ := utf8.DecodeRuneInString(name)
	if !unicode.IsLetter(first) || len(name) > txn.MaxTagName || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return Tag{}, fault.Invalid.Errorf("a tag's name is up to %d bytes of printable text, and starts with a letter", txn.MaxTagName)
	}
	tagged, err := db.log.AddTag(ctx, name, txn.Version(version))
	if err != nil {
		return Tag{}, err
	}
	db.log.GiveOut(tagged)
	return Tag{name, Version(tagged)}, nil
}

// RemoveTag removes a tag, and frees what only it kept. Only the owner may.
func (db *DB) RemoveTag(ctx context.Context, name string) error { return db.log.RemoveTag(ctx, name) }
