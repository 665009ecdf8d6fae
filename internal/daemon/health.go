package daemon

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/wire"
)

const otherSideProblem = "it follows other pinning nodes, from the other side of a recovery: see its own status"

// A concern is one thing that is wrong with a node. The status, the health
// check and the log all show the same ones.
type concern struct {
	kind string // stays the same while the text's figures change
	text string // names the next step

	warning bool // the node does its job all the same
	// passing marks what is usual for some seconds, as after a start. It is logged only if it lasts.
	passing bool
}

func split(concerns []concern) (problems, warnings []string) {
	for _, c := range concerns {
		if c.warning {
			warnings = append(warnings, c.text)
		} else {
			problems = append(problems, c.text)
		}
	}
	return problems, warnings
}

// concerns never waits for the network, or for a write.
func (n *instance) concerns() []concern {
	if n.stopped.Err() != nil || !n.crew.Enter() {
		return []concern{{kind: "stopping", text: "the node is stopping, or about to rebuild its state: see its log", passing: true}}
	}
	defer n.crew.Leave()
	return slices.Concat(n.diskConcerns(), n.blockConcerns(), n.swarmConcerns(), n.turnover.concerns(), n.forkConcerns(), n.clockConcerns())
}

func (n *instance) diskConcerns() []concern {
	switch {
	case n.damage != nil:
		waiting := cmp.Or(n.obstacle.Load(), new(noLeaderObstacle))
		return []concern{{kind: "damaged", text: fmt.Sprintf("%v; it is rebuilt as soon as %s", n.damage, *waiting), passing: true}}
	case n.disk.Failure() != nil:
		return []concern{{kind: "failed", text: n.disk.Failure().Error()}}
	case n.disk.Damage() != nil && !n.canRebuild():
		return []concern{{kind: "damaged", text: fmt.Sprintf("%v; %s", n.disk.Damage(), onlyCopyAdvice)}}
	case n.disk.Damage() != nil:
		return []concern{{kind: "damaged", text: fmt.Sprintf("%v; it is about to be rebuilt", n.disk.Damage()), passing: true}}
	case n.group != nil && n.group.Hung() != nil:
		return []concern{{kind: "hung", text: n.group.Hung().Error()}}
	case n.depot.Hung() != nil:
		return []concern{{kind: "hung", text: n.depot.Hung().Error()}}
	}
	if err := n.disk.Room(disk.StateDir, 0); err != nil && n.pinning {
		return []concern{{kind: "no commits", text: fmt.Sprintf("it takes no commits or blocks: %v", err)}}
	}
	if err := n.depot.Room(0); err != nil {
		return []concern{{kind: "no blocks", text: fmt.Sprintf("it takes no blocks: %v", err)}}
	}
	if err := n.depot.Failure(); err != nil {
		return []concern{{kind: "no writes", text: fmt.Sprintf("it cannot write blocks (%v): mend the disk", err)}}
	}
	return nil
}

func (n *instance) blockConcerns() (found []concern) {
	if rotten := n.holder.Report().Rotten; rotten > 0 {
		found = append(found, concern{kind: "rotten", text: fmt.Sprintf(
			"%d of its blocks are missing or damaged, and are being fetched again: check the disk; if this lasts, start the members that are down, and have users run `zdb check`", rotten)})
	}
	listed, unlisted := n.holder.OldPacks()
	if listed > 0 {
		found = append(found, concern{kind: "salvage", passing: true, text: fmt.Sprintf(
			"%d packs are yet to be read into its new index: wait, and keep some room on the disk", listed)})
	}
	if len(unlisted) > 0 {
		found = append(found, concern{kind: "unlisted", warning: true, text: fmt.Sprintf(
			"the packs from %s to %s in %s cannot be read without their lost index, and erasure does not reach them: once no block lacks a copy, delete them",
			unlisted[0], unlisted[len(unlisted)-1], n.folder.Path(disk.BlocksDir))})
	}
	return found
}

func (n *instance) swarmConcerns() []concern {
	passing := func(kind, text string) []concern { return []concern{{kind: kind, text: text, passing: true}} }
	if r := n.reign.Load(); r != nil {
		if err := r.steward.Obstacle(); err != nil {
			return passing("no writes in the swarm", fmt.Sprintf("the swarm cannot take writes: %v", err))
		}
		return nil
	}
	switch {
	case !n.contact.led():
		return passing("no leader", "it hears from no leader: most pinning nodes must be running and have room; if their addresses have changed, give one to `zdbnode run --peer`")
	case !n.contact.isReached():
		return passing("unreached", "the leader does not reach it: check its --listen and --announce addresses, and the firewall")
	case n.group == nil:
		return nil
	}
	member, _ := n.view.Load().Member(n.id)
	switch {
	case member.Standing == wire.Leaving:
		return nil
	case !n.votes():
		return passing("behind", "it is catching up with the leader, and does not vote yet: wait before you stop another pinning node")
	case n.contact.behind(n.applied()) || !recent(n.group.LastContact()):
		return passing("behind", "it is behind the leader: wait before you stop another pinning node; if this lasts, check its disk and its link")
	}
	return nil
}

func (n *instance) forkConcerns() []concern {
	if rival := n.rival(); rival != "" {
		return []concern{{kind: "rival", text: fmt.Sprintf(
			"the pinning node %s, which `zdbnode recover` dropped, has been part of a working majority since, so this side turns users away: "+
				"stop this node and keep its folder, or, to go on here instead, stop the others for good and `zdbnode remove` them here", rival)}}
	}
	if dropped := n.view.Load().Dropped(); len(dropped) > 0 && n.leading() {
		return []concern{{kind: "dropped", warning: true, passing: true, text: fmt.Sprintf(
			"`zdbnode recover` dropped %s, and blocks that may be of their commits are kept: start each again, or if it is gone for good, `zdbnode remove` it", joinIDs(dropped))}}
	}
	recovered := n.contact.recovered()
	if recovered == nil {
		return nil
	}
	apart := "`zdbnode recover` has made " + joinIDs(recovered.Pinning()) + " a swarm apart"
	switch {
	case n.sideWorks():
		return []concern{{kind: "fork", warning: true, text: apart + ", but this side has a majority and goes on: stop that node, keep its folder, and `zdbnode remove` it here"}}
	case n.isAheadOf(recovered):
		return []concern{{kind: "ahead", text: apart + ", which lacks commits that this node has: to keep them, stop that node, and start this one's majority or recover here; " +
			"otherwise stop this node, and " + rejoinAdvice}}
	case n.isUnknownTo(recovered):
		return []concern{{kind: "unknown", text: apart + ", which has never heard of this node: stop this node, and " + rejoinAdvice}}
	}
	return nil
}

func joinIDs(ids []peer.ID) string {
	var names []string
	for _, id := range ids {
		names = append(names, id.String())
	}
	return strings.Join(names, ", ")
}

func (n *instance) clockConcerns() []concern {
	now := n.clock.Read()
	off := n.clock.Own().Sub(now.Now)
	warn := func(text string) []concern { return []concern{{kind: "clock", text: text, warning: true}} }
	switch {
	case off > clock.Tolerance:
		return warn(fmt.Sprintf("its clock is %v ahead of the swarm's, which it goes by instead: set the clock that is wrong", off.Round(time.Second)))
	case off < -clock.Tolerance:
		return warn(fmt.Sprintf("its clock is %v behind the swarm's, which it goes by instead: set the clock that is wrong", -off.Round(time.Second)))
	case n.leading() && !now.Agreed() && now.Earliest.Unix() > 0:
		return warn(fmt.Sprintf("the members' clocks differ by %v, and history expires only by the earliest: set the clocks", now.Latest.Sub(now.Earliest).Round(time.Second)))
	}
	return nil
}

// logConcerns writes one line when a concern begins, and one when it ends.
func (n *instance) logConcerns(ctx context.Context) {
	since := map[string]time.Time{}
	logged := map[string]bool{}
	for ok := true; ok && n.stopped.Err() == nil; ok = chore.Sleep(ctx, pollEvery/2) {
		present := map[string]time.Time{}
		for _, c := range n.concerns() {
			began, old := since[c.kind]
			if !old {
				began = time.Now()
			}
			present[c.kind] = began
			if logged[c.kind] || (c.passing && recent(began)) {
				continue
			}
			logged[c.kind] = true
			if c.warning {
				n.log.Warn("this node needs attention: " + c.text)
			} else {
				n.log.Error("this node is impaired: " + c.text)
			}
		}
		for kind := range logged {
			if _, lasts := present[kind]; !lasts && n.stopped.Err() == nil {
				delete(logged, kind)
				n.log.Info("a problem has ended", "problem", kind, "lasted", time.Since(since[kind]).Round(time.Second))
			}
		}
		since = present
	}
}
