package zdb_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/settings"
)

// formatOne makes accounts and databases as an earlier zdb did.
var formatOne = settings.Func(func(s *settings.Client) { s.NewestFormat = record.Format1 })

// editions are what row 1 has held.
var editions = []string{rowOf(1).Text, "second", "third", "latest"}

// A scene is a node and its users' devices, which can be put back as they were.
type scene struct {
	*rig
	disk    *vfs.MemFS
	devices map[string]string
	scratch string

	fingerprints map[string]string
	share        zdb.Share
	spare        zdb.Key
	tagged       zdb.Version
	midway       time.Time
	backup       []byte
	tokens       zdb.Option
}

func (r *rig) buildScene() *scene {
	s := &scene{rig: r, devices: map[string]string{}, fingerprints: map[string]string{}, scratch: r.TempDir()}
	users := map[string]terminal{"old": r.enrol("old", formatOne)}
	for _, user := range []string{"ada", "bob", "cy", "di"} {
		users[user] = r.enrol(user, smallBlocks)
	}
	ada, old := users["ada"], users["old"]
	for user, t := range users {
		s.devices[user], s.fingerprints[user] = t.dir, t.Account().Fingerprint
	}
	r.must(loadRows(r.ctx, ada, 0, 150))
	r.must(rows(ada).AddIndex(r.ctx, zdb.Index{Fields: "text", Text: true}))
	r.must(errorOf(ada.AddWriter(r.ctx, "bob", "")))
	r.must(errorOf(users["bob"].AddWriter(r.ctx, "ada", "")))
	var err error
	s.spare, err = ada.AddKey(r.ctx, zdb.RecoveryCode(zdb.NewRecoveryCode()), "spare")
	r.must(err)
	for _, owner := range []terminal{old, ada} {
		r.put(owner, 1, editions[1])
		r.must(errorOf(owner.AddTag(r.ctx, "good", 0)))
		revoked, err := owner.AddShare(r.ctx, "di", zdb.ShareOptions{Collection: "rows"})
		r.must(err)
		s.share, err = owner.AddShare(r.ctx, "cy", zdb.ShareOptions{Collection: "rows"})
		r.must(errors.Join(err, errorOf(owner.Shares(r.ctx)), owner.RevokeShare(r.ctx, revoked.ID), owner.RemoveTag(r.ctx, "good")))
		r.put(owner, 1, editions[2])
		tag, err := owner.AddTag(r.ctx, "good", 0)
		r.must(err)
		s.tagged = tag.Version
		r.must(r.login("ada").Close()) // For answers to replay.
	}
	time.Sleep(2 * time.Minute)
	s.midway = time.Now()
	time.Sleep(2 * time.Minute)
	r.put(ada, 1, editions[3])
	r.must(ada.CreateDatabase(r.ctx, "spare", zdb.DatabaseOptions{}))
	var backup bytes.Buffer
	r.must(ada.Backup(r.ctx, &backup, nil))
	s.backup = backup.Bytes()

	users["oram"] = r.enrol("oram", zdb.Oblivious(), smallBlocks)
	s.devices["oram"] = users["oram"].dir
	r.must(loadRows(r.ctx, users["oram"], 0, 2500))
	for user, option := range map[string]zdb.Option{"bob": zdb.Database("ada/main"), "cy": zdb.ReadShare(s.share.ID)} {
		t, err := r.reopen(users[user], option)
		r.must(err)
		r.has(t, 1, editions[3])
		users[user] = t
	}
	s.tokens = r.token()
	for _, t := range users {
		r.must(t.Close())
	}
	r.must(r.node.Stop())
	s.disk = r.node.CopyDisk()
	return s
}

// reset puts the node back, and returns a copy of a device's folder, or else an empty one.
func (s *scene) reset(device string) (dir string) {
	s.node.SetHook(nil)
	s.must(s.node.Stop())
	s.node.SetDisk(s.disk.CrashClone(vfs.CrashCloneCfg{}))
	s.must(s.node.Restart(s.ctx))
	dir = filepath.Join(s.scratch, "device")
	s.must(os.RemoveAll(dir))
	if from := s.devices[device]; from != "" {
		s.must(os.CopyFS(dir, os.DirFS(from)))
		s.must(os.RemoveAll(filepath.Join(dir, "cache")))
	}
	return dir
}

// An operation is something that a user does on a device.
type operation struct {
	name    string
	device  string
	options []zdb.Option
	open    rigOpener // if opening is part of it
	run     func(context.Context, *zdb.DB) (any, error)
	fails   bool // on an honest node too
	inSteps bool // so that a failure may leave it half done
}

func all[T any](items iter.Seq2[T, error]) (text string, _ error) {
	for item, err := range items {
		if err != nil {
			return "", err
		}
		text += fmt.Sprintln(item)
	}
	return text, nil
}

func listShares(ctx context.Context, db *zdb.DB) (text string, _ error) {
	shares, err := db.Shares(ctx)
	for _, share := range shares {
		if share.Owner.FirstUse {
			text += "a first meeting: "
		}
		text += fmt.Sprintln(share.Owner.User, share.Reader.Account, share.Collection, share.Where, share.Expires)
	}
	return text, err
}

// observe sums up all that a device can see of its database and its account.
func (s *scene) observe(db *zdb.DB, op operation) (string, error) {
	documents, err := all(rows(db).Find(s.ctx, zdb.Where("_id < 200 or _id = 500")))
	text := fmt.Sprintf("%.4x", sha256.Sum256([]byte(documents)))
	if op.device == "cy" || op.device == "oram" || err != nil {
		return text, err
	}
	keys, keysErr := db.Keys(s.ctx)
	tags, tagsErr := db.Tags(s.ctx)
	writers, writersErr := db.Writers(s.ctx)
	databases, databasesErr := db.Databases(s.ctx)
	shares, sharesErr := listShares(s.ctx, db)
	indexes, indexesErr := rows(db).Indexes(s.ctx)
	return fmt.Sprint(text, len(keys), tags, writers, databases, shares, indexes), cmp.Or(keysErr, tagsErr, writersErr, databasesErr, sharesErr, indexesErr)
}

func (s *scene) operations() []operation {
	type DB = *zdb.DB
	type Context = context.Context
	text := func(ctx Context, scope zdb.Scope, id int) (any, error) {
		found, err := rows(scope).Get(ctx, id)
		return found.Text, err
	}
	first := func(ctx Context, db DB) (any, error) { return text(ctx, db, 1) }
	format := func(_ Context, db DB) (any, error) { return zdb.SessionOf(db).Keyring().Format, nil }
	ada := func(name string, run func(Context, DB) (any, error)) operation {
		return operation{name: name, device: "ada", options: []zdb.Option{smallBlocks}, run: run}
	}
	does := func(name string, run func(Context, DB) error) operation {
		return ada(name, func(ctx Context, db DB) (any, error) { return nil, run(ctx, db) })
	}
	on := func(device string, op operation, options ...zdb.Option) operation {
		op.device, op.options = device, append(op.options, options...)
		return op
	}
	failing := func(op operation) operation { op.fails = true; return op }
	inSteps := func(op operation) operation { op.inSteps = true; return op }
	put := does("put", func(ctx Context, db DB) error { return errorOf(rows(db).Put(ctx, row{ID: 140, Text: "new"})) })
	find := ada("find", func(ctx Context, db DB) (any, error) { return all(rows(db).Find(ctx, zdb.Where("rank < 200000"))) })
	atTag := ada("read at a tag", func(ctx Context, db DB) (any, error) {
		version, err := db.Tagged(ctx, "good")
		if err != nil {
			return nil, err
		}
		return text(ctx, db.At(version), 1)
	})
	addTag := does("add a tag", func(ctx Context, db DB) error { return errorOf(db.AddTag(ctx, "new", 2)) })
	asBob, asCy := zdb.Database("ada/main"), zdb.ReadShare(s.share.ID)
	return []operation{
		{name: "open", device: "ada", open: zdb.Open, run: first},
		{name: "open as a writer", device: "bob", open: zdb.Open, options: []zdb.Option{asBob}, run: first},
		{name: "open a share", device: "cy", open: zdb.Open, options: []zdb.Option{asCy}, run: first},
		{name: "log in", open: zdb.Login, options: []zdb.Option{s.tokens, zdb.User("ada")}, run: first},
		{name: "init", open: zdb.Init, options: []zdb.Option{s.tokens, zdb.User("new")}, run: format},
		{name: "restore", options: []zdb.Option{s.tokens, zdb.User("new")}, run: first, open: func(ctx Context, dir string, options ...zdb.Option) (DB, error) {
			return zdb.Restore(ctx, dir, bytes.NewReader(s.backup), nil, options...)
		}},

		ada("get", func(ctx Context, db DB) (any, error) { return text(ctx, db, 120) }),
		failing(ada("get what is absent", func(ctx Context, db DB) (any, error) { return text(ctx, db, 9999) })),
		find,
		ada("count", func(ctx Context, db DB) (any, error) { return rows(db).Count(ctx, zdb.Where("rank > 300000")) }),
		ada("max", func(ctx Context, db DB) (any, error) { return rows(db).Max(ctx, "rank", zdb.All()) }),
		ada("search", func(ctx Context, db DB) (any, error) { return rows(db).Search(ctx, rowOf(99).Text, zdb.All()) }),
		ada("collections", func(ctx Context, db DB) (any, error) { return zdb.Collections(ctx, db) }),
		ada("check", func(ctx Context, db DB) (any, error) { return db.Check(ctx, nil) }),
		ada("watch", func(ctx Context, db DB) (any, error) {
			for event, err := range rows(db).Watch(ctx, s.tagged) {
				return event, err
			}
			return nil, errors.New("the feed has ended")
		}),

		put,
		failing(does("insert what exists", func(ctx Context, db DB) error { return errorOf(rows(db).Insert(ctx, row{ID: 77})) })),
		does("get or create", func(ctx Context, db DB) error {
			return db.Update(ctx, func(tx *zdb.Tx) error {
				if _, err := rows(tx).Get(ctx, 130); err == nil {
					return nil
				}
				return errorOf(rows(tx).Put(ctx, row{ID: 130, Text: "made because it seemed absent"}))
			})
		}),
		ada("increment", func(ctx Context, db DB) (any, error) { return rows(db).Update(ctx, 50, zdb.Increment("rank", 1)) }),
		ada("delete where", func(ctx Context, db DB) (any, error) { return rows(db).DeleteWhere(ctx, zdb.Where("rank < 500000")) }),
		does("import", func(ctx Context, db DB) error {
			return errorOf(rows(db).Import(ctx, strings.NewReader("_id,rank,text\n500,1,imported\n"), zdb.ImportOptions{}))
		}),
		does("add an index", func(ctx Context, db DB) error { return rows(db).AddIndex(ctx, zdb.Index{Fields: "text"}) }),
		does("write under a lock", func(ctx Context, db DB) error {
			lock, err := db.Lock(ctx, "payroll")
			if err != nil {
				return err
			}
			return cmp.Or(errorOf(rows(lock).Put(ctx, row{ID: 3})), lock.Unlock(ctx))
		}),

		ada("head", func(ctx Context, db DB) (any, error) { return db.Head(ctx) }),
		ada("history", func(ctx Context, db DB) (any, error) { return all(db.History(ctx)) }),
		ada("version at", func(ctx Context, db DB) (any, error) { return db.VersionAt(ctx, s.midway) }),
		atTag,
		addTag,
		inSteps(does("remove a tag", func(ctx Context, db DB) error { return db.RemoveTag(ctx, "good") })),
		does("revert", func(ctx Context, db DB) error { return db.Revert(ctx, s.tagged) }),
		does("erase", func(ctx Context, db DB) error { return db.Retain(ctx, 0) }),
		inSteps(does("remove a writer, and repair", func(ctx Context, db DB) error {
			if err := db.RemoveWriter(ctx, "bob"); err != nil {
				return err
			}
			return db.Revert(ctx, s.tagged)
		})),

		ada("keys", func(ctx Context, db DB) (any, error) { return db.Keys(ctx) }),
		does("add a key", func(ctx Context, db DB) error { return errorOf(db.AddKey(ctx, zdb.Passphrase("another"), "")) }),
		does("remove a key", func(ctx Context, db DB) error { return db.RemoveKey(ctx, s.spare.ID) }),
		inSteps(does("change the passphrase", func(ctx Context, db DB) error { return db.ChangePassphrase(ctx, rigPassphrase) })),
		does("rekey", func(ctx Context, db DB) error { return db.Rekey(ctx, nil) }),
		inSteps(ada("rekey --identity", func(ctx Context, db DB) (any, error) {
			identity, err := db.RekeyIdentity(ctx, nil)
			return len(identity.Tell), err
		})),
		does("create a database", func(ctx Context, db DB) error { return db.CreateDatabase(ctx, "new", zdb.DatabaseOptions{}) }),
		does("drop a database", func(ctx Context, db DB) error { return db.DropDatabase(ctx, "spare") }),
		does("copy a database", func(ctx Context, db DB) error { return db.CopyDatabase(ctx, "spare", zdb.DatabaseOptions{}, nil) }),
		ada("usage", func(ctx Context, db DB) (any, error) { return db.Usage(ctx) }),
		ada("backup", func(ctx Context, db DB) (any, error) {
			var file bytes.Buffer
			if err := db.Backup(ctx, &file, nil); err != nil {
				return nil, err
			}
			cheap := settings.Func(func(s *settings.Client) { s.PassphraseCost = 4 })
			restored, err := zdb.Restore(ctx, s.TempDir(), bytes.NewReader(file.Bytes()), nil, zdb.Passphrase(rigPassphrase), cheap)
			s.must(err)
			defer func() { s.must(restored.Close()) }()
			return all(rows(restored).Find(ctx, zdb.All()))
		}),

		does("add a writer", func(ctx Context, db DB) error { return errorOf(db.AddWriter(ctx, "old", s.fingerprints["old"])) }),
		does("share", func(ctx Context, db DB) error {
			return errorOf(db.AddShare(ctx, "di", zdb.ShareOptions{Collection: "rows"}))
		}),
		does("revoke", func(ctx Context, db DB) error { return db.RevokeShare(ctx, s.share.ID) }),
		ada("shares", func(ctx Context, db DB) (any, error) { return listShares(ctx, db) }),
		on("bob", put, asBob),
		on("bob", atTag, asBob),
		on("cy", find, asCy),
		on("cy", ada("received shares", func(ctx Context, db DB) (any, error) { return listShares(ctx, db) }), asCy),
		on("oram", ada("get", func(ctx Context, db DB) (any, error) {
			return all(rows(db).Find(ctx, zdb.Where("_id in (5, 700, 1400, 2100)")))
		})),
		on("oram", put),
		on("old", atTag),
		on("old", addTag),
		on("old", does("upgrade", func(ctx Context, db DB) error { return db.Upgrade(ctx) })),
	}
}
