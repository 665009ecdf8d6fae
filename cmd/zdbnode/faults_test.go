package main

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/fault"
)

func TestAProblemShowsInAllThreePlaces(t *testing.T) {
	t.Parallel()
	const problem = "of its blocks are missing or damaged"
	p := start(t, t.TempDir())
	ok(t, load(t, device(t, p.invite(t, "user")), 5000))
	p.kill()
	ok(t, os.RemoveAll(filepath.Join(p.dir, "blocks")))
	p = start(t, p.dir, "--metrics", "0")

	eventually(t, "the log has the problem", func() bool { return strings.Contains(string(p.logged()), problem) })
	code, body := p.get(t, "/healthz")
	contains(t, body, problem)
	if code != http.StatusServiceUnavailable {
		t.Errorf("/healthz answers %d", code)
	}
	_, metrics := p.get(t, "/metrics")
	contains(t, metrics, "zdb_healthy 0")
	contains(t, metrics, `zdb_peers{state="impaired"} 1`)
	if status := p.status(t); status.Peers[0].State != "impaired" || status.Blocks != 0 || *status.UnderReplicated == 0 {
		t.Errorf("the status is %+v", status)
	}
	contains(t, zdbnode(t, 0, "status", "--dir", p.dir, "--format", "table"), problem)
}

func TestPeerBringsMovedNodesTogether(t *testing.T) {
	t.Parallel()
	// A node keeps the port that it had for an address, so another spelling of loopback moves it.
	const elsewhere = "/ip4/127.0.0.1/tcp/00"
	first := start(t, t.TempDir())
	second := start(t, t.TempDir(), "--join", first.invite(t, "pinning"))
	first.kill()
	second.kill()
	moved := start(t, first.dir, "--listen", elsewhere)
	if moved.addr == first.addr {
		t.Skip("the system picked the same port again")
	}
	second = start(t, second.dir, "--listen", elsewhere, "--peer", moved.addr)
	eventually(t, "they have a leader", func() bool { return second.status(t).UnderReplicated != nil })
}

func TestRecoverAsksTheOthers(t *testing.T) {
	t.Parallel()
	first := start(t, t.TempDir())
	start(t, t.TempDir(), "--join", first.invite(t, "pinning"))
	third := start(t, t.TempDir(), "--join", first.invite(t, "pinning"))
	third.kill()
	contains(t, zdbnode(t, fault.Denied, "recover", "--dir", third.dir, "--yes"), "nothing to recover")
	third = start(t, third.dir)
	eventually(t, "it is back with the others", func() bool {
		status := third.status(t)
		return len(status.Peers) == 3 && len(status.Problems) == 0
	})
}

func TestTheElectionTimeoutHasLimits(t *testing.T) {
	contains(t, zdbnode(t, fault.Invalid, "run", "--dir", t.TempDir(), "--election-timeout", "5ms"), "from 100ms to 30s")
}
