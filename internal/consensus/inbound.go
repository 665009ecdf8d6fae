package consensus

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/state"
)

// Consumer gives Raft the calls that have passed [transport.receive].
func (t *transport) Consumer() <-chan raft.RPC { return t.inbound }

// SetHeartbeatHandler declines Raft's fast path for heartbeats.
//
// On that path a heartbeat changes the node's term and role while Raft's main
// loop runs. A leader that is deposed in this way can go on to write entries
// under its successor's term, and two logs then differ where Raft takes them to
// be the same (hashicorp/raft, issue 695). So only the main loop sees heartbeats.
func (*transport) SetHeartbeatHandler(func(raft.RPC)) {}

// receive passes calls on until ctx ends.
func (t *transport) receive(ctx context.Context) {
	t.NetworkTransport.SetHeartbeatHandler(func(call raft.RPC) { t.heartbeat(ctx, call) })
	for {
		select {
		case <-ctx.Done():
			return
		case call := <-t.NetworkTransport.Consumer():
			if err := t.vet(call); err != nil {
				call.Respond(nil, err)
				continue
			}
			if t.answerOldSnapshot(call) {
				continue
			}
			select {
			case t.inbound <- call:
			case <-ctx.Done():
			}
		}
	}
}

// heartbeat answers for a main loop that is busy, as with a snapshot, so that
// the leader does not give up. It does so only for the leader that the node
// follows already, and changes nothing.
func (t *transport) heartbeat(ctx context.Context, call raft.RPC) {
	g := t.group
	req := call.Command.(*raft.AppendEntriesRequest)
	busy := time.NewTicker(g.Timeout / 10)
	defer busy.Stop()
	for {
		if err := g.unfit(); err != nil {
			call.Respond(nil, err)
			return
		}
		select {
		case t.inbound <- call:
			return
		case <-ctx.Done():
		case <-busy.C:
			if g.raft.State() == raft.Follower && g.raft.CurrentTerm() == req.Term {
				call.Respond(&raft.AppendEntriesResponse{Term: req.Term, LastLog: g.raft.LastIndex(), Success: true}, nil)
				return
			}
		}
	}
}

// vet refuses a call that this node cannot take, and puts right what Raft would get wrong.
//
// A follower that has no room says so by an error. If its store refused instead,
// the leader would take that for a mismatch, and send older and older entries.
func (t *transport) vet(call raft.RPC) error {
	g := t.group
	if err := g.unfit(); err != nil {
		return err
	}
	// A leader stops at the whole reserve, so followers with disks like its own take all that it sends.
	const followersShare = disk.Reserve / 2
	switch req := call.Command.(type) {
	case *raft.AppendEntriesRequest:
		fitToSnapshot(req, g.store.latest().Index)
		if slices.ContainsFunc(req.Entries, storesData) {
			return g.Disk.Room(disk.StateDir, -followersShare)
		}
	case *raft.InstallSnapshotRequest:
		return g.Disk.Room(disk.StateDir, int(req.Size)-followersShare)
	}
	return nil
}

// answerOldSnapshot accepts a snapshot that is older than this node's own, and
// keeps nothing of it. Raft would go back to it, though the entries after it may be gone.
func (t *transport) answerOldSnapshot(call raft.RPC) bool {
	g := t.group
	req, ok := call.Command.(*raft.InstallSnapshotRequest)
	if !ok || req.Term != g.raft.CurrentTerm() || req.LastLogIndex >= g.store.latest().Index {
		return false
	}
	_, err := io.Copy(io.Discard, call.Reader)
	call.Respond(&raft.InstallSnapshotResponse{Term: req.Term, Success: true}, err)
	return true
}

func storesData(entry *raft.Log) bool {
	return entry.Type == raft.LogCommand && state.StoresData(entry.Data)
}

// fitToSnapshot makes a request safe for a follower that was sent a snapshot
// while its log had a tail that was never committed.
//
// Raft keeps that tail, and remembers its last entry. It would commit the tail as
// far as the leader has committed, though the request shows only a part of the
// logs to match. And it would compare the leader's entries with a stale one that
// the snapshot has replaced, refuse them, and be sent the snapshot for ever. All
// that a snapshot covers is committed, so it matches any later leader's log and
// needs no comparing.
func fitToSnapshot(req *raft.AppendEntriesRequest, snapshot uint64) {
	req.LeaderCommitIndex = min(req.LeaderCommitIndex, req.PrevLogEntry+uint64(len(req.Entries)))
	if req.PrevLogEntry > snapshot {
		return
	}
	covered := min(snapshot-req.PrevLogEntry, uint64(len(req.Entries)))
	req.Entries = req.Entries[covered:]
	req.PrevLogEntry, req.PrevLogTerm = 0, 0
}
