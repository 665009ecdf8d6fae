package main

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/node"
)

type note struct {
	ID   int    `json:"_id"`
	Text string `json:"text"`
}

// device makes the account, or logs in to it.
func device(t *testing.T, token string) *zdb.DB {
	t.Helper()
	db, err := zdb.Open(t.Context(), t.TempDir(), zdb.Join(token), zdb.User("ada"), zdb.Passphrase("correct horse"),
		settings.Func(func(s *settings.Client) { s.PassphraseCost, s.BlockSize = 4, 1024 }))
	ok(t, err)
	t.Cleanup(func() { _ = db.Close() }) // its nodes may be gone
	return db
}

func load(t *testing.T, db *zdb.DB, count int) error {
	_, err := zdb.Collection[note](db, "notes").Load(t.Context(), func(yield func(note, error) bool) {
		for id := 1; id <= count && yield(note{id, rand.Text() + rand.Text()}, nil); id++ {
			continue
		}
	}, zdb.LoadOptions{})
	return err
}

func TestLosingTwoOfFive(t *testing.T) {
	t.Parallel()
	nodes := []*process{start(t, t.TempDir(), "--repair-after", "2s")}
	for _, role := range []string{"pinning", "pinning", "storage", "storage"} {
		nodes = append(nodes, start(t, t.TempDir(), "--repair-after", "2s", "--join", nodes[len(nodes)/3].invite(t, role)))
	}
	token := nodes[1].invite(t, "user")
	db := device(t, token)
	ok(t, load(t, db, 5000))
	replicated := func(p *process) func() bool {
		return func() bool {
			count := p.status(t).UnderReplicated
			return count != nil && *count == 0
		}
	}
	eventually(t, "every block has its copies", replicated(nodes[0]))

	leader := slices.IndexFunc(nodes, func(p *process) bool { return p.status(t).Leader })
	lost := nodes[leader]
	lost.kill()
	killed := time.Now()
	_, err := zdb.Collection[note](db, "notes").Put(t.Context(), note{5001, "after the kill"})
	ok(t, err)
	t.Logf("a write succeeded %v after the leader was killed", time.Since(killed))

	nodes[4].kill()
	nodes = slices.Delete(nodes[:4], leader, leader+1)
	if report, err := device(t, token).Check(t.Context(), nil); err != nil || report.Documents != 5001 {
		t.Fatalf("a new device found %+v: %v", report, err)
	}
	eventually(t, "repair is done", replicated(nodes[0]))
	eventually(t, "each node holds every block", func() bool {
		held := nodes[0].status(t).Blocks
		return held > 100 && nodes[1].status(t).Blocks == held && nodes[2].status(t).Blocks == held
	})

	zdbnode(t, 0, "remove", "--dir", nodes[0].dir, lost.addr)
	if peers := nodes[0].status(t).Peers; len(peers) != 4 {
		t.Errorf("%d members are left, want 4", len(peers))
	}
}

func TestRemovedPeerStopsAndLostMajorityRecovers(t *testing.T) {
	t.Parallel()
	first := start(t, t.TempDir(), "--replicas", "2")
	storage := start(t, t.TempDir(), "--join", first.invite(t, "storage"))
	second := start(t, t.TempDir(), "--join", first.invite(t, "pinning"))
	token := first.invite(t, "user")
	ok(t, load(t, device(t, token), 2000))
	contains(t, zdbnode(t, fault.Denied, "invite", "--dir", storage.dir), "on a pinning node")

	zdbnode(t, 0, "remove", "--dir", second.dir, storage.status(t).ID)
	ok(t, storage.Wait())
	contains(t, zdbnode(t, fault.Denied, "run", "--dir", storage.dir), "was removed")

	first.kill()
	second.kill()
	contains(t, zdbnode(t, fault.Invalid, "recover", "--dir", second.dir), "add --yes")
	zdbnode(t, 0, "recover", "--dir", second.dir, "--yes")
	start(t, second.dir)
	if report, err := device(t, token).Check(t.Context(), nil); err != nil || report.Documents != 2000 {
		t.Fatalf("after recovery a device found %+v: %v", report, err)
	}
}

func TestUsersAndQuotas(t *testing.T) {
	t.Parallel()
	p := start(t, t.TempDir())
	db := device(t, p.invite(t, "user", "--quota", "20kB", "--expires", "1d"))
	if err := load(t, db, 2000); err == nil {
		t.Fatal("a load over the quota succeeded")
	}
	zdbnode(t, 0, "user", "quota", "--dir", p.dir, "ada", "1GB")
	ok(t, load(t, db, 2000))
	zdbnode(t, 0, "user", "disable", "--dir", p.dir, "ada")
	if _, err := db.Head(t.Context()); !errors.Is(err, zdb.ErrDenied) {
		t.Errorf("a disabled user got %v", err)
	}
	var account node.Account
	ok(t, json.Unmarshal([]byte(zdbnode(t, 0, "user", "ls", "--dir", p.dir)), &account))
	if account.User != "ada" || account.Quota != 1e9 || account.Used < 20e3 || !account.Disabled {
		t.Errorf("the account is listed as %+v", account)
	}
	zdbnode(t, 0, "user", "enable", "--dir", p.dir, "ada")
	_, err := db.Head(t.Context())
	ok(t, err)
}
