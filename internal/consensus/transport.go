package consensus

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/chore"
)

// The pauses between attempts to send a follower its entries or a snapshot.
const (
	firstPause   = 20 * time.Millisecond
	longestPause = time.Second
)

var (
	errDeposed  = errors.New("this node no longer leads")
	errOutdated = errors.New("the log was cut before the follower had it")
	errSilent   = errors.New("it does not answer heartbeats")
)

// transport stands between Raft and the network. This file has what goes out,
// and inbound.go what comes in.
type transport struct {
	*raft.NetworkTransport
	group   *Group
	inbound chan raft.RPC

	mu        sync.Mutex
	followers map[peer.ID]*follower
}

// A follower is what this node, as the leader, knows of another.
type follower struct {
	term    uint64
	silent  bool   // at the last heartbeat
	matched uint64 // the index up to which its log is the same as this node's

	// failure is why the last entries or snapshot did not reach it, if they did not.
	failure error
	since   time.Time
	// failedTransfers counts the snapshots in a row that did not reach it.
	failedTransfers int
}

func newTransport(g *Group, layer raft.StreamLayer, config *raft.Config) *transport {
	t := &transport{group: g, inbound: make(chan raft.RPC), followers: map[peer.ID]*follower{}}
	t.NetworkTransport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: layer, MaxPool: 1, Logger: config.Logger,
		// No pipeline. Raft stops reading one after a refusal, and a send that is
		// under way then waits for good, and that follower with it.
		MaxRPCsInFlight: 1,
	})
	return t
}

// update changes what is known of a follower in a term.
func (t *transport) update(id peer.ID, term uint64, change func(*follower)) follower {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	if f == nil || f.term < term {
		f = &follower{term: term}
		t.followers[id] = f
	}
	if f.term == term && change != nil {
		change(f)
	}
	return *f
}

func (t *transport) follower(id peer.ID, term uint64) follower { return t.update(id, term, nil) }

func (f *follower) note(failure error) {
	if f.failure == nil {
		f.since = time.Now()
	}
	f.failure = failure
}

// leading fails once this node should no longer speak as the leader of a term.
// Raft goes on sending heartbeats to a follower for as long as a call to that
// follower lasts, even after it has stepped down, and they would put off the election.
func (t *transport) leading(term uint64) error {
	g := t.group
	select {
	case <-g.started:
	case <-g.crew.Context().Done():
	}
	if err := cmp.Or(g.unfit(), g.store.stalled()); err != nil {
		return err
	}
	if g.raft.State() != raft.Leader || g.raft.CurrentTerm() != term {
		return errDeposed
	}
	return nil
}

// callUrgently makes a small call that is safe to repeat. A pooled stream may
// have died while it was idle, so one quick failure earns a second attempt.
func (t *transport) callUrgently(server raft.ServerID, call func(raft.ServerAddress) error) error {
	id, err := peer.Decode(string(server))
	if err = cmp.Or(err, t.group.unfit()); err != nil {
		return err
	}
	for range 2 {
		start := time.Now()
		if err = call(t.group.urgentAddress(id)); err == nil {
			return nil
		}
		if time.Since(start) >= t.group.urgentSilence() {
			break
		}
	}
	t.group.Lanes.Drop(id) // They may lead nowhere, or to a node that has forgotten them.
	return err
}

func (t *transport) RequestVote(id raft.ServerID, _ raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return t.callUrgently(id, func(to raft.ServerAddress) error { return t.NetworkTransport.RequestVote(id, to, req, resp) })
}

func (t *transport) RequestPreVote(id raft.ServerID, _ raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	return t.callUrgently(id, func(to raft.ServerAddress) error { return t.NetworkTransport.RequestPreVote(id, to, req, resp) })
}

func (t *transport) TimeoutNow(id raft.ServerID, _ raft.ServerAddress, req *raft.TimeoutNowRequest, resp *raft.TimeoutNowResponse) error {
	return t.callUrgently(id, func(to raft.ServerAddress) error { return t.NetworkTransport.TimeoutNow(id, to, req, resp) })
}

func isHeartbeat(req *raft.AppendEntriesRequest) bool {
	return req.PrevLogEntry == 0 && len(req.Entries) == 0 && req.LeaderCommitIndex == 0
}

func (t *transport) AppendEntries(server raft.ServerID, _ raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	id, err := peer.Decode(string(server))
	if err = cmp.Or(err, t.leading(req.Term)); err != nil {
		return err
	}
	call := func(to raft.ServerAddress) error { return t.NetworkTransport.AppendEntries(server, to, req, resp) }
	if isHeartbeat(req) {
		err := t.callUrgently(server, call)
		t.update(id, req.Term, func(f *follower) { f.silent = err != nil })
		return err
	}
	if slices.ContainsFunc(req.Entries, isStub) {
		return errOutdated
	}
	// Entries that were erased meanwhile must not be sent after all.
	outdated := func() bool {
		first, err := t.group.store.FirstIndex()
		return err != nil || (len(req.Entries) > 0 && req.Entries[0].Index < first)
	}
	if err := t.deliver(id, req.Term, outdated, call); err != nil {
		return err
	}
	var matched uint64
	if resp.Success {
		matched = req.PrevLogEntry + uint64(len(req.Entries))
	}
	t.update(id, req.Term, func(f *follower) { f.matched = matched })
	t.group.store.backlogs.advance(id, matched, t.group.store.latest().Index)
	return nil
}

// InstallSnapshot sends the state as of now. Raft's own reader is empty: see snapshot.go.
func (t *transport) InstallSnapshot(server raft.ServerID, _ raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader) error {
	id, err := peer.Decode(string(server))
	if err != nil {
		return err
	}
	outdated := func() bool { return t.group.store.latest().Index > req.LastLogIndex }
	return t.deliver(id, req.Term, outdated, func(to raft.ServerAddress) error {
		backlogs := &t.group.store.backlogs
		if t.follower(id, req.Term).failedTransfers < maxFailedTransfers {
			backlogs.begin(id, req.LastLogIndex)
			if first, err := t.group.store.FirstIndex(); err == nil && first > req.LastLogIndex+1 {
				backlogs.keepFor(id, 0)
				return errOutdated // The follower would need another snapshot after this one.
			}
		}
		start := time.Now()
		rows, size, err := t.group.store.openState()
		measuring := time.Since(start)
		if err == nil {
			req.Size = size
			err = cmp.Or(t.NetworkTransport.InstallSnapshot(server, to, req, resp, rows), rows.Close())
		}
		if err != nil {
			t.update(id, req.Term, func(f *follower) { f.failedTransfers++ })
			backlogs.keepFor(id, 0)
			// A follower without room must not keep this node reading its whole state.
			chore.Sleep(t.group.crew.Context(), 4*measuring)
			return err
		}
		t.update(id, req.Term, func(f *follower) { f.failedTransfers = 0 })
		backlogs.keepFor(id, catchUpFactor*time.Since(start))
		return nil
	})
}

// deliver repeats a call until it succeeds, or is no longer wanted.
//
// After each failure Raft pauses twice as long, up to ten seconds. A follower
// that came back after a minute would wait that long for its entries, and so
// would every commit that needs this follower. So Raft hears of at most one
// failure for each absence, which is when its request has become outdated.
func (t *transport) deliver(id peer.ID, term uint64, outdated func() bool, call func(raft.ServerAddress) error) error {
	wasAway := false
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		if err := t.leading(term); err != nil {
			return err
		}
		start := time.Now()
		var err error
		switch {
		case t.follower(id, term).silent:
			err = errSilent
			wasAway = true
			pause = t.group.Timeout / 10
		case wasAway && outdated():
			return errOutdated
		default:
			err = call(t.group.bulkAddress(id))
		}
		if errors.Is(err, errOutdated) {
			return err
		}
		t.update(id, term, func(f *follower) { f.note(err) })
		voters, learners := t.group.Servers()
		if err == nil || !slices.Contains(slices.Concat(voters, learners), id) {
			return err
		}
		chore.Sleep(t.group.crew.Context(), pause-min(time.Since(start), pause/2))
	}
}
