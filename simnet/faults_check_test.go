package simnet_test

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/simnet"
)

const (
	commitWithin = 10 * time.Second
	// A node learns within noticeFaults that it is cut off, or that its disk fails,
	// and within noticeFiles that files are gone.
	noticeFaults = 7 * time.Second
	noticeFiles  = 61 * time.Second
	scrubEvery   = 20 * time.Second
	week         = 7 * 24 * time.Hour
)

func (r *run) sound(n *simnet.Node) bool {
	a := r.afflicted[n]
	return a == nil || (!a.stopped && !a.isolated && !a.noCommits && !a.harmed)
}

// expectProgress has the canary commit, if most pinning nodes are sound and within its reach.
func (r *run) expectProgress() {
	r.Helper()
	unsound := slices.DeleteFunc(slices.Clone(r.pinning), r.sound)
	if len(unsound) <= len(r.pinning)/2 {
		r.expectCommit("with a sound majority")
	}
}

func (r *run) expectCommit(why string) {
	r.Helper()
	start := time.Now()
	ctx, cancel := context.WithTimeout(r.Context(), commitWithin)
	defer cancel()
	var failures []error
	for ctx.Err() == nil {
		_, err := zdb.Collection[row](r.canary, "songs").Put(ctx, row{ID: "last"})
		if err == nil {
			r.tally.slowest = max(r.tally.slowest, time.Since(start))
			r.tally.add("commits had to succeed in time")
			return
		}
		failures = append(failures, err)
		time.Sleep(100 * time.Millisecond)
	}
	r.log.Error("NO COMMIT")
	r.Fatalf("no commit succeeded within %v %s: %v", commitWithin, why, failures[max(0, len(failures)-3):])
}

// shownUp returns the members that the status shows as up, with their reports.
func (r *run) shownUp() map[peer.ID]wire.Reached {
	ctx, cancel := context.WithTimeout(r.Context(), commitWithin)
	defer cancel()
	up := map[peer.ID]wire.Reached{}
	if !slices.ContainsFunc(r.pinning, func(n *simnet.Node) bool { return n.Leading() }) {
		return up
	}
	status, err := r.swarm.Status(ctx)
	if err != nil || status.Survey == nil {
		return up
	}
	for _, reached := range status.Survey.Reached {
		if member, _ := status.Roster.Member(reached.ID); len(reached.Problems) == 0 && member.Standing == wire.Active {
			up[reached.ID] = reached
		}
	}
	return up
}

// expectHonesty compares what each node shows with what was done to it, and with what it does.
func (r *run) expectHonesty() {
	r.Helper()
	time.Sleep(noticeFaults)
	r.tally.add("looks at the status")
	var leader *simnet.Node
	for _, n := range r.pinning {
		if n.Leading() {
			leader = n
		}
	}
	up := r.shownUp()
	for _, n := range r.nodes() {
		_, shown := up[n.ID()]
		healthy := len(n.Problems()) == 0
		a := r.afflicted[n]
		unable := (a != nil && (a.stopped || a.noBlocks)) || (leader != nil && !n.Reaches(leader))
		if unable && (shown || healthy) {
			r.Fatalf("the node at %s has the fault %+v, but is up in the status: %v, and healthy: %v", n.Addr(), a, shown, healthy)
		}
	}
	if leader == nil || len(leader.Problems()) > 0 || (r.afflicted[leader] != nil && r.afflicted[leader].isolated) {
		return
	}
	r.expectCommit("under a healthy leader")
	goal := leader.Applied()
	for giveUp := time.Now().Add(noticeFaults); ; time.Sleep(time.Second / 2) {
		lagging := slices.IndexFunc(r.pinning, func(n *simnet.Node) bool { return len(n.Problems()) == 0 && n.Applied() < goal })
		if lagging < 0 {
			return
		}
		if time.Now().After(giveUp) {
			r.Fatalf("the node at %s is healthy, but does not get the commits", r.pinning[lagging].Addr())
		}
	}
}

// expectWholePacks fails if a node is healthy and has blocks that are gone from its packs.
func (r *run) expectWholePacks(n *simnet.Node) {
	r.Helper()
	for giveUp := time.Now().Add(3 * time.Second); len(n.Problems()) > 0; time.Sleep(100 * time.Millisecond) {
		if time.Now().After(giveUp) {
			return
		}
	}
	for block, err := range n.Blocks() {
		if err == nil && !slices.ContainsFunc(block, func(b byte) bool { return b != 0 }) {
			r.Fatalf("the node at %s is healthy, but its blocks are gone", n.Addr())
		}
	}
}

// awaitHealth waits until the swarm has mended itself.
func (r *run) awaitHealth() {
	r.Helper()
	r.liar.TamperBlocks(nil) // It may have a block's only other copy.
	defer r.liar.TamperBlocks(lie)
	var wrong string
	for giveUp := time.Now().Add(3 * time.Minute); time.Now().Before(giveUp); time.Sleep(time.Second) {
		if wrong = r.whatIsWrong(); wrong == "" {
			clear(r.afflicted)
			return
		}
	}
	r.Fatalf("the swarm does not mend itself: %s", wrong)
}

func (r *run) whatIsWrong() string {
	for _, n := range r.nodes() {
		if problems := n.Problems(); len(problems) > 0 {
			return fmt.Sprint(n.Addr(), problems)
		}
		if a := r.afflicted[n]; a == nil || !a.harmed {
			continue
		}
		// Only a read or the scrub finds a flipped bit in a pack.
		if rotten := n.RottenBlocks(); rotten > 0 {
			return fmt.Sprint(n.Addr(), " has rotten blocks: ", rotten)
		}
	}
	status, err := r.swarm.Status(r.Context())
	if err != nil || status.Survey == nil {
		return fmt.Sprint("no status: ", err)
	}
	if status.Survey.UnderReplicated > 0 || len(status.Survey.Reached) != len(r.nodes()) || len(status.Roster.Members) != len(r.nodes()) || len(status.Survey.Voters) != len(r.pinning) {
		return fmt.Sprintf("%+v", status.Survey)
	}
	return ""
}

// findCanarysHistory fails if a version has expired, though none is a week old.
func (r *run) findCanarysHistory() {
	var oldest zdb.Version
	for commit, err := range r.canary.History(r.Context()) {
		r.ok(err)
		oldest = commit.Version
	}
	if oldest != 1 {
		r.Errorf("the history before version %d has expired", oldest)
	}
}
