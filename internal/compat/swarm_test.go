package compat

import (
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

// swarmFacts are those of a node's folder, and of the folders of two of its
// users: ada owns the library, and bob reads shares of it. Besides them, wes is
// a writer, and eve was one and is disabled.
type swarmFacts struct {
	Library library
	Node    string
	Token   string // not yet used
	Head    zdb.Head
	Ada     zdb.Account
	// The shares are of a covering index's range, of a hidden index, of a snapshot, and revoked.
	Poems, Titles, Snapshot, Revoked string
}

const quota = 5_000_000

// A swarm is one simulated node.
type swarm struct {
	*rig
	sim  *sim.Swarm
	node *sim.Node
}

func startSwarm(r *rig) swarm {
	s := try(sim.Start(r.ctx, sim.Config{})).in(r)
	r.Cleanup(func() { r.must(s.Close()) })
	return swarm{r, s, s.Nodes()[0]}
}

// device opens a folder on a simulated machine, which can reach nothing but the node.
func (s swarm) device(dir string, options ...zdb.Option) opener {
	client := s.sim.NewClient(sim.Link{})
	return s.openerOf(dir, append(options, recoveryCode, settings.Func(func(c *settings.Client) { c.Network = client }))...)
}

func (s swarm) invite(limit int64) string {
	return try(sim.Operate(s.ctx, s.sim, &wire.Invite{Role: wire.RoleUser, For: year, Quota: limit})).in(s.rig).Token
}

func (s swarm) enrol(dir, user string, limit int64) opener {
	open := s.device(dir, zdb.Join(s.invite(limit)), zdb.User(user), smallBlocks)
	s.session(open, func(*zdb.DB) {})
	return open
}

func makeSwarm(r *rig, path string) {
	s, dir := startSwarm(r), r.TempDir()
	f := swarmFacts{Library: library{Books: 40, Large: 3000}, Node: s.node.ID().String(), Token: s.invite(0)}
	ada, bob := s.enrol(filepath.Join(dir, "ada"), "ada", 0), s.enrol(filepath.Join(dir, "bob"), "bob", quota)
	wes := s.enrol(r.TempDir(), "wes", 0)
	s.enrol(r.TempDir(), "eve", 0)
	// Bob's own history is pruned, but for a tag. That cuts Raft's log too, which all below refills.
	r.session(bob, func(db *zdb.DB) {
		load(r, db, "books", []book{bookOf(1, 0)})
		try(db.AddTag(r.ctx, "first", 0)).in(r)
		load(r, db, "books", []book{bookOf(1, 1)})
		r.must(db.Retain(r.ctx, 0))
	})
	r.session(ada, func(db *zdb.DB) {
		f.Ada = db.Account()
		r.must(db.Retain(r.ctx, forGood))
		try(db.AddWriter(r.ctx, "wes", "")).in(r)
		try(db.AddWriter(r.ctx, "eve", "")).in(r)
		f.Library.stock(r, db)
		share := func(user string, options zdb.ShareOptions) string {
			options.Collection = "books"
			return try(db.AddShare(r.ctx, user, options)).in(r).ID
		}
		poems := zdb.ShareOptions{Query: zdb.Where("genre = 'poem'"), Expires: time.Now().Add(forGood)}
		f.Snapshot, f.Poems, f.Revoked = share("bob", zdb.ShareOptions{Snapshot: true}), share("bob", poems), share("eve", poems)
		f.Titles = share("bob", zdb.ShareOptions{Query: zdb.Where("year >= 1995").Fields("title")})
		r.must(db.RevokeShare(r.ctx, f.Revoked))
		r.must(db.RemoveWriter(r.ctx, "eve")) // From here on, the trees have blocks of two epochs.
	})
	try(sim.Operate(r.ctx, s.sim, &wire.SetUser{User: "eve", Disabled: new(true)})).in(r)
	f.Head = f.Library.change(r, func(options ...zdb.Option) (*zdb.DB, error) { return wes(append(options, zdb.Database("ada/main"))...) })
	r.session(ada, func(db *zdb.DB) { verifyBooks(r, books(db), f.Library.shelf(allEdits)) })
	verifyShares(r, f, bob, allEdits)

	// After a crash, the node must also replay Pebble's log and the end of Raft's.
	try(sim.Operate(r.ctx, s.sim, &wire.SetUser{User: "wes", Quota: new(int64(quota))})).in(r)
	s.node.Crash()
	try(vfs.Clone(s.node.Disk(), vfs.Default, sim.Dir, filepath.Join(dir, "node"))).in(r)
	r.pack(path, dir, f)
}

func checkSwarm(r *rig, path string) {
	var f swarmFacts
	dir, s, disk := r.unpack(path, &f), startSwarm(r), vfs.NewCrashableMem()
	r.must(s.node.Stop())
	try(vfs.Clone(vfs.Default, disk, filepath.Join(dir, "node"), sim.Dir)).in(r)
	s.node.SetDisk(disk)

	time.Sleep(24 * time.Hour)
	r.must(s.node.Restart(r.ctx))
	r.equal("the node's id", s.node.ID(), f.Node)
	r.session(s.device(r.TempDir(), zdb.Join(f.Token), zdb.User("zoe")), func(*zdb.DB) {})
	r.must(s.node.Stop())

	age()
	r.must(s.node.Restart(r.ctx))
	time.Sleep(2 * wire.ReadLease) // It collects all that it may.
	verifyUsers(s)
	verifyRemembered(r, filepath.Join(dir, "ada"), f.Head)
	ada, bob := s.device(filepath.Join(dir, "ada"), zdb.MustExist()), s.device(filepath.Join(dir, "bob"), zdb.MustExist())
	wes := s.device(r.TempDir(), zdb.Join(f.Token), zdb.User("wes"), zdb.Database("ada/main"), zdb.OwnerFingerprint(f.Ada.Fingerprint))
	r.session(ada, func(db *zdb.DB) {
		r.equal("account", db.Account(), f.Ada)
		r.equal("writers", try(db.Writers(r.ctx)).in(r), []string{"ada", "wes"})
		r.equal("shares given", shareIDs(r, db), slices.Sorted(slices.Values([]string{f.Poems, f.Titles, f.Snapshot})))
		f.Library.verify(r, db, allEdits)
	})
	r.session(wes, func(db *zdb.DB) { f.Library.verifyHistory(r, db, f.Head) })
	r.session(bob, func(db *zdb.DB) {
		r.equal("shares received", shareIDs(r, db), slices.Sorted(slices.Values([]string{f.Poems, f.Titles, f.Snapshot})))
		r.equal("bob's book", find(r, books(db), zdb.All()), []book{bookOf(1, 1)})
		r.equal("bob's tagged book", find(r, books(db.At(try(db.Tagged(r.ctx, "first")).in(r))), zdb.All()), []book{bookOf(1, 0)})
	})
	r.denies("a disabled user", s.device(r.TempDir(), zdb.Join(f.Token), zdb.User("eve")))
	try(sim.Operate(r.ctx, s.sim, &wire.SetUser{User: "eve", Disabled: new(false)})).in(r)
	r.denies("a revoked share", s.device(r.TempDir(), zdb.Join(f.Token), zdb.User("eve"), zdb.ReadShare(f.Revoked)))
	verifyShares(r, f, bob, allEdits)

	f.Library.carryOn(r, wes)
	r.session(ada, func(db *zdb.DB) { r.must(db.RemoveWriter(r.ctx, "wes")) }) // It renews each grant from its old terms.
	verifyShares(r, f, bob, laterEdits)

	r.session(ada, func(db *zdb.DB) { f.Ada = upgrade(r, db) })
	r.session(ada, func(db *zdb.DB) { f.Library.verify(r, db, laterEdits) })
	r.session(bob, func(*zdb.DB) {}, zdb.ReadShare(f.Poems), zdb.OwnerFingerprint(f.Ada.Fingerprint))
	verifyShares(r, f, bob, laterEdits)
}

func verifyUsers(s swarm) {
	accounts := try(sim.Operate(s.ctx, s.sim, &wire.Users{})).in(s.rig).Accounts
	for i, a := range accounts {
		s.equal(a.User+" stores something", a.Used > 0, true)
		accounts[i].Used = 0
	}
	s.equal("users", accounts, []wire.Account{
		{User: "ada", Databases: 1}, {User: "bob", Databases: 1, Quota: quota}, {User: "eve", Databases: 1, Disabled: true},
		{User: "wes", Databases: 1, Quota: quota}, {User: "zoe", Databases: 1},
	})
}

// verifyRemembered makes sure that a device still reads the head that it saw. One
// that lost it would work as well, but no longer notice a rollback.
func verifyRemembered(r *rig, dir string, want zdb.Head) {
	heads := filepath.Join(dir, "heads")
	var remembered []zdb.Head
	for _, entry := range try(os.ReadDir(heads)).in(r) {
		if id, err := hex.DecodeString(entry.Name()); err == nil {
			head := try(chain.Memory(heads).Recall(record.LogID(id))).in(r)
			root := head.Root()
			remembered = append(remembered, zdb.Head{Version: zdb.Version(head.Version()), Hash: hex.EncodeToString(root[:])})
		}
	}
	r.equal("remembered heads", remembered, []zdb.Head{want})
}

func shareIDs(r *rig, db *zdb.DB) (ids []string) {
	for _, share := range try(db.Shares(r.ctx)).in(r) {
		ids = append(ids, share.ID)
	}
	return slices.Sorted(slices.Values(ids))
}

func verifyShares(r *rig, f swarmFacts, reader opener, edits int) {
	r.Helper()
	var titles []book
	for _, b := range keep(f.Library.shelf(edits), func(b book) bool { return b.Year >= 1995 }) {
		titles = append(titles, book{ID: b.ID, Title: b.Title})
	}
	for id, want := range map[string][]book{
		f.Poems:    keep(f.Library.shelf(edits), func(b book) bool { return b.Genre == "poem" }),
		f.Titles:   titles,
		f.Snapshot: f.Library.shelf(0),
	} {
		r.session(reader, func(db *zdb.DB) {
			r.equal("the share's owner", db.Owner().Account, f.Ada)
			r.equal("shared collections", try(zdb.Collections(r.ctx, db)).in(r), []string{"books"})
			r.equal("shared books", find(r, books(db), zdb.All().Sort("_id")), want)
		}, zdb.ReadShare(id))
	}
}

func (r *rig) denies(what string, open opener) {
	r.Helper()
	db, err := open()
	if r.fails(what, err, zdb.ErrDenied); err == nil {
		r.must(db.Close())
	}
}
