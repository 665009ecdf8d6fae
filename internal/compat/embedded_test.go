package compat

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

const (
	clientDir  = "client"
	backupFile = "backup.car"
	forGood    = 200 * year
)

// folderFacts are those of an account with an embedded node.
type folderFacts struct {
	Library      library
	Account      zdb.Account
	Head         zdb.Head
	Certificates []certificate   `json:",omitempty"`
	Keys         json.RawMessage `json:",omitempty"`
	Cursor       string          `json:",omitempty"`
}

var firstPage = zdb.All().Sort("-_id").Limit(5)

// makeAccount makes a folder with the library in "main", and a write-once "ledger".
func makeAccount(r *rig, dir string, rekey bool) (f folderFacts, open opener) {
	f.Library, open = library{Books: 60, Large: 12_000}, r.openerOf(dir, recoveryCode, smallBlocks)
	r.session(open, func(db *zdb.DB) {
		f.Account = db.Account()
		r.must(db.Retain(r.ctx, forGood))
		r.must(db.CreateDatabase(r.ctx, "ledger", zdb.DatabaseOptions{WriteOnce: true}))
		if f.Library.stock(r, db); rekey {
			r.must(db.Rekey(r.ctx, nil)) // The tag stays in the first epoch.
		}
	})
	r.session(open, func(db *zdb.DB) { try(books(db).Put(r.ctx, bookOf(1, 0))).in(r) }, zdb.Database("ledger"))
	f.Head = f.Library.change(r, open)
	return f, open
}

func verifyAccount(r *rig, f folderFacts, open opener) {
	r.session(open, func(db *zdb.DB) {
		r.equal("account", db.Account(), f.Account)
		r.equal("databases", try(db.Databases(r.ctx)).in(r), []string{"ledger", "main"})
		r.equal("retention", try(db.Retention(r.ctx)).in(r), forGood)
		f.Library.verify(r, db, allEdits)
	})
	r.session(open, func(db *zdb.DB) {
		r.equal("ledger", find(r, books(db), zdb.All()), []book{bookOf(1, 0)})
		r.fails("deleting from the ledger", try(books(db).Delete(r.ctx, 1)).err, zdb.ErrDenied)
	}, zdb.Database("ledger"))
}

func makeEmbedded(r *rig, path string) {
	dir := r.TempDir()
	f, open := makeAccount(r, filepath.Join(dir, clientDir), true)
	r.session(open, func(db *zdb.DB) {
		f.Certificates = newCertificates(r)
		for _, way := range otherWays(f.Certificates) {
			try(db.AddKey(r.ctx, way, "a label")).in(r)
		}
		f.Keys = try(json.Marshal(try(db.Keys(r.ctx)).in(r))).in(r)
		var err error
		_, f.Cursor, err = books(db).Page(r.ctx, firstPage)
		r.must(err)
	})
	r.pack(path, dir, f)
}

func checkEmbedded(r *rig, path string) {
	var f folderFacts
	dir := filepath.Join(r.unpack(path, &f), clientDir)
	open := r.openerOf(dir, recoveryCode, zdb.MustExist())
	age()
	verifyLayers(r, filepath.Join(dir, "store"), f.Account.User)
	verifyAccount(r, f, open)
	r.session(open, func(db *zdb.DB) {
		f.Library.verifyHistory(r, db, f.Head)
		var keys []zdb.Key
		r.must(json.Unmarshal(f.Keys, &keys))
		got := try(db.Keys(r.ctx)).in(r)
		r.equal("ways in", slices.EqualFunc(got, keys, func(a, b zdb.Key) bool {
			return strings.HasPrefix(a.ID, b.ID) && a.Kind == b.Kind && a.Label == b.Label && a.Added.Equal(b.Added)
		}), true)
		descending := f.Library.shelf(allEdits)
		slices.Reverse(descending)
		r.equal("the page after a cursor", find(r, books(db), firstPage.After(f.Cursor)), descending[5:10])
	})
	for _, way := range otherWays(f.Certificates) {
		r.session(r.openerOf(dir, way, zdb.MustExist()), func(db *zdb.DB) { r.equal("account", db.Account(), f.Account) })
	}
	f.Library.carryOn(r, open)

	r.session(open, func(db *zdb.DB) { upgrade(r, db) })
	for _, way := range otherWays(f.Certificates) {
		r.session(r.openerOf(dir, way, zdb.MustExist()), func(db *zdb.DB) { f.Library.verify(r, db, laterEdits) })
	}
	r.session(open, func(db *zdb.DB) { r.equal("ledger", find(r, books(db), zdb.All()), []book{bookOf(1, 0)}) }, zdb.Database("ledger"))
}

// upgrade brings an account to the newest format and gives it a new identity, which
// must keep each tag on its version.
func upgrade(r *rig, db *zdb.DB) zdb.Account {
	tags := try(db.Tags(r.ctx)).in(r)
	r.must(db.Upgrade(r.ctx))
	r.equal("an upgrade is needed", try(db.PlanUpgrade(r.ctx)).in(r).Needed(), false)
	identity := try(db.RekeyIdentity(r.ctx, nil)).in(r)
	r.equal("tags", try(db.Tags(r.ctx)).in(r), tags)
	for _, tag := range tags {
		try(books(db.At(tag.Version)).Count(r.ctx, zdb.All())).in(r)
	}
	try(db.Check(r.ctx, nil)).in(r)
	return identity.Account
}

// verifyLayers reads the last checkpoint as docs/format.md draws it, and makes
// sure that the fixture has two key epochs and something in each layer.
func verifyLayers(r *rig, store, user string) {
	conn := try(embedded.Open(r.ctx, store, embedded.Options{})).in(r)
	defer func() { r.must(conn.Close()) }()
	account := keyring.Account{Scope: keyring.Scope{User: user}, Conn: conn, Credentials: []keyring.Credential{keyring.RecoveryCode(code)}}
	member := try(try(account.Login(r.ctx)).in(r).Member(r.ctx, "main", "")).in(r)
	missed := try(wire.Call(r.ctx, conn, &wire.Sync{Position: wire.Position{Log: member.Log}})).in(r)
	var policy record.Policy
	var checkpoint *record.Record
	deltas := 0
	for _, encoded := range slices.Concat(missed.Policies, missed.Records) {
		switch next := try(record.Decode(encoded)).in(r); next.Kind {
		case record.KindPolicy:
			policy = try(record.DecodePolicy(next.Payload)).in(r)
		case record.KindCheckpoint:
			checkpoint = next
		case record.KindDelta:
			deltas++
		}
	}
	if checkpoint == nil || checkpoint.Epoch != 1 || deltas < allEdits-foldedEdits {
		r.Fatalf("the tail has %d deltas, after the checkpoint %v", deltas, checkpoint)
	}
	key := try(member.OpenKeys(&policy)).in(r).Records[checkpoint.Epoch]
	purpose := seal.Purpose{Label: "record payload", Context: append(member.Log[:], byte(checkpoint.Kind))}
	s := scan.New(try(key.OpenEnvelope(purpose, checkpoint.Payload, math.MaxInt32)).in(r))
	var main, recent btree.Tree
	r.equal("the checkpoint's format", s.Byte(), 1)
	r.must(errors.Join(main.UnmarshalBinary(s.Field()), recent.UnmarshalBinary(s.Field())))
	if main.Height() < 2 || recent.Height() < 1 {
		r.Errorf("the main tree has the height %d, and the recent tree %d", main.Height(), recent.Height())
	}
}

func makeBackup(r *rig, path string) {
	dir := r.TempDir()
	f, open := makeAccount(r, r.TempDir(), false)
	var file bytes.Buffer
	r.session(open, func(db *zdb.DB) { r.must(db.Backup(r.ctx, &file, nil)) })
	r.must(os.WriteFile(filepath.Join(dir, backupFile), file.Bytes(), 0o600))
	r.pack(path, dir, f)
}

func checkBackup(r *rig, path string) {
	var f folderFacts
	file, dir := try(os.ReadFile(filepath.Join(r.unpack(path, &f), backupFile))).in(r), r.TempDir()
	age()
	r.must(try(zdb.Restore(r.ctx, dir, bytes.NewReader(file), nil, recoveryCode)).in(r).Close())
	open := r.openerOf(dir, recoveryCode, zdb.MustExist())
	verifyAccount(r, f, open)
	f.Library.carryOn(r, open)
}

func makeOblivious(r *rig, path string) {
	dir, f := r.TempDir(), folderFacts{Library: library{Books: 20, Large: 2000}}
	open := r.openerOf(filepath.Join(dir, clientDir), recoveryCode, smallBlocks, zdb.Oblivious())
	r.session(open, func(db *zdb.DB) { f.Library.stock(r, db) })
	f.Head = f.Library.change(r, open)
	r.pack(path, dir, f)
}

// checkOblivious opens the database as its own device does, and as one that has only the node.
func checkOblivious(r *rig, path string) {
	age()
	for _, sameDevice := range []bool{true, false} {
		var f folderFacts
		dir := filepath.Join(r.unpack(path, &f), clientDir)
		if !sameDevice {
			try(os.Stat(filepath.Join(dir, "oram"))).in(r)
			r.must(os.RemoveAll(filepath.Join(dir, "oram")))
		}
		open := r.openerOf(dir, recoveryCode, zdb.MustExist(), zdb.Oblivious())
		r.session(open, func(db *zdb.DB) {
			if f.Library.verify(r, db, allEdits); sameDevice {
				f.Library.verify(r, db.At(try(db.Tagged(r.ctx, "stocked")).in(r)), 0)
			}
		})
		if sameDevice {
			f.Library.carryOn(r, open)
		}
	}
}
