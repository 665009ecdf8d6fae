package simnet_test

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb/simnet"
)

// An affliction is what the test has done to a node, and has yet to undo.
type affliction struct {
	stopped  bool
	isolated bool
	// noCommits is set for a disk that takes none, and noBlocks for one that takes no blocks.
	noCommits, noBlocks bool
	// harmed is set from the damage to its files until it has mended them.
	harmed bool
}

func (r *run) afflict(n *simnet.Node) *affliction {
	if r.afflicted[n] == nil {
		r.afflicted[n] = &affliction{}
	}
	return r.afflicted[n]
}

// note writes a fault into the nodes' log, where its effects follow.
func (r *run) note(fault string, n *simnet.Node, details ...any) {
	r.tally.add("faults: " + fault)
	r.log.Info("FAULT: "+fault, append([]any{"at", n.Addr()}, details...)...)
}

// victim is the leader half of the time.
func (r *run) victim() *simnet.Node {
	victim := pick(r, r.nodes()...)
	if r.random.IntN(2) == 0 {
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		if leader, err := r.swarm.Leader(ctx); err == nil {
			victim = leader
		}
	}
	return victim
}

// round lets some faults overlap, and then ends them. Only its first may destroy
// data, and only once earlier losses are made up for, since no design keeps a
// block whose every copy is destroyed.
func (r *run) round() {
	switch r.random.IntN(8) {
	case 0, 1, 2:
		r.awaitHealth()
		r.harm(r.victim())
	case 3:
		r.awaitHealth()
		r.changeMembers()
	case 4:
		r.takeTurnsAway()
	}
	for range 1 + r.random.IntN(3) {
		r.disturb(r.victim())
		r.expectProgress()
		if r.random.IntN(3) == 0 {
			r.expectHonesty()
		} else {
			r.pause(3 * time.Second)
		}
	}
	r.heal()
	r.expectProgress()
}

func (r *run) disturb(n *simnet.Node) {
	client := pick(r, r.clients...)
	switch r.random.IntN(14) {
	case 0:
		r.note("crash", n)
		r.afflict(n).stopped = true
		n.Crash()
	case 1:
		r.note("silent crash", n)
		r.afflict(n).stopped = true
		n.Isolate()
		n.Crash()
	case 2:
		r.note("partition", n)
		r.afflict(n).isolated = true
		r.swarm.Partition(n.Machine, client.Machine)
	case 3:
		side := []simnet.Machine{client.Machine}
		for _, i := range r.random.Perm(len(r.nodes()))[:3] {
			r.note("partition", r.nodes()[i])
			r.afflict(r.nodes()[i]).isolated = true
			side = append(side, r.nodes()[i].Machine)
		}
		r.swarm.Partition(side...)
	case 4:
		r.note("broken connections", n)
		client.LoseAnswers(2)
		n.Disconnect()
	case 5:
		r.note("power cut", n)
		for _, n := range r.nodes() {
			r.afflict(n).stopped = true
			n.Crash()
		}
	case 6, 7, 8:
		free := pick[int64](r, 0, 4<<20, 10<<20, 20<<20)
		r.note("full disk", n, "free", free)
		a := r.afflict(n)
		a.noBlocks = true
		a.noCommits = a.noCommits || free < 16<<20
		n.SetFreeSpace(free)
	case 9:
		r.note("failing writes", n)
		a := r.afflict(n)
		a.noBlocks = true
		a.noCommits = true
		n.FailWrites(true)
	case 10, 11:
		r.skewClocks(n, client)
	default:
		link := simnet.Link{Latency: pick[time.Duration](r, 10, 40) * time.Millisecond, Bandwidth: pick[int64](r, 100e3, 250e3)}
		r.note("slow links", n, "link", link)
		for _, n := range r.nodes() {
			n.SetLink(link)
		}
	}
}

// skewClocks makes one node's clock wrong, and a client's.
func (r *run) skewClocks(n *simnet.Node, client *simnet.Client) {
	const year = 365 * 24 * time.Hour
	offset := pick(r, 2*time.Hour, -2*time.Hour, year, year, -year)
	r.note("wrong clock", n, "offset", offset)
	for _, other := range r.nodes() {
		other.SetClock(0)
	}
	// The others must have seen the last wrong clock put right, or they would count two.
	time.Sleep(2 * time.Second)
	n.SetClock(offset)
	client.SetClock(pick(r, 0, offset, -offset))
	// A new policy makes the leader prune, and a retention of a week must keep all.
	ctx, cancel := context.WithTimeout(r.Context(), 2*time.Second)
	defer cancel()
	r.bear(r.canary.Retain(ctx, week+time.Duration(r.random.IntN(1000))))
}

// harm flips a bit in a file, or loses files, of a node that runs or is stopped.
func (r *run) harm(n *simnet.Node) {
	running := r.random.IntN(4) == 0
	if !running {
		r.ok(n.Stop())
	}
	files, err := n.CopyDisk().Files()
	r.ok(err)
	paths := slices.DeleteFunc(slices.Sorted(maps.Keys(files)), func(path string) bool {
		return len(files[path]) == 0 || strings.HasSuffix(path, "swarm.key")
	})
	path := pick(r, paths...)
	switch r.random.IntN(6) {
	case 0:
		path = "node/blocks"
		fallthrough
	case 1:
		r.note("lost file", n, "path", path, "running", running)
		err = n.LoseFile(path)
	case 2:
		r.note("lost state", n, "running", running)
		err = n.LoseFile("node/state")
	default:
		offset := r.random.Int64N(int64(len(files[path])))
		r.note("flipped bit", n, "path", path, "offset", offset, "running", running)
		err = n.FlipBit(path, offset)
	}
	if !errors.Is(err, fs.ErrNotExist) { // The node may have removed the file itself.
		r.ok(err)
	}
	r.afflict(n).harmed = true
	if running {
		r.expectProgress()
		time.Sleep(noticeFiles)
	}
	r.restart(n)
	r.expectWholePacks(n)
}

func (r *run) changeMembers() {
	ctx := r.Context()
	nodes, add := &r.pinning, r.swarm.AddPinning
	first := 0
	if r.random.IntN(2) == 0 {
		nodes, add = &r.storage, r.swarm.AddStorage
		first = 1 // The liar stays.
	}
	i := first + r.random.IntN(len(*nodes)-first)
	leaving := (*nodes)[i]
	r.liar.TamperBlocks(nil) // It may have the only other copy.
	defer r.liar.TamperBlocks(lie)
	var joined *simnet.Node
	var err error
	if r.random.IntN(2) == 0 {
		r.note("lost machine", leaving)
		joined, err = r.swarm.Replace(ctx, leaving)
		r.ok(err)
	} else {
		r.note("join and leave", leaving)
		joined, err = add(ctx)
		r.ok(err)
		r.ok(r.swarm.Remove(ctx, leaving))
	}
	(*nodes)[i] = joined
	r.awaitHealth()
}

// takeTurnsAway stops one pinning node for long, and another the moment that the first is back.
func (r *run) takeTurnsAway() {
	order := r.random.Perm(len(r.pinning))
	first, second := r.pinning[order[0]], r.pinning[order[1]]
	r.note("long absence", first)
	r.afflict(first).isolated = true
	first.Isolate()
	r.pause(30 * time.Second)
	r.heal()
	r.afflict(second).stopped = true
	second.Crash()
	r.expectProgress()
}

func (r *run) heal() {
	r.log.Info("HEAL")
	r.swarm.Heal()
	for _, client := range r.clients {
		client.SetClock(0)
	}
	for _, n := range r.nodes() {
		n.SetLink(nodeLink)
		n.SetClock(0)
		n.SetFreeSpace(-1)
		n.FailWrites(false)
		if a := r.afflicted[n]; a != nil && a.harmed {
			*a = affliction{harmed: true}
		} else {
			delete(r.afflicted, n)
		}
	}
	time.Sleep(time.Millisecond) // for a node that is just giving up
	for _, n := range r.nodes() {
		r.restart(n)
	}
}

func (r *run) restart(n *simnet.Node) {
	r.Helper()
	r.ok(n.Restart(r.Context()))
}
