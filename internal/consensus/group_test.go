package consensus

import (
	"errors"
	"log/slog"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newFolder(t *testing.T) (*disk.Disk, *state.Machine) {
	folder, err := disk.Open(t.Context(), vfs.NewMem(), "node", slog.New(slog.DiscardHandler))
	must(t, err)
	machine, err := state.Open(folder)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(machine.Close(), folder.Close())) })
	return folder, machine
}

// lone runs a test on a group of one that leads.
func lone(t *testing.T, test func(*Term)) {
	synctest.Test(t, func(t *testing.T) {
		identity, _, err := crypto.GenerateEd25519Key(nil)
		must(t, err)
		host, err := swarm.NewNode(swarm.NodeConfig{Key: swarm.NewKey(), Identity: identity})
		must(t, err)
		folder, machine := newFolder(t)
		group, err := Start(Config{Disk: folder, Machine: machine, Host: host, Log: slog.New(slog.DiscardHandler), Timeout: DefaultTimeout, Founder: true})
		must(t, err)
		defer func() { must(t, errors.Join(group.Close(), host.Close())) }()
		<-group.Leadership()
		term, err := group.Lead(t.Context())
		must(t, err)
		defer term.End()
		test(term)
	})
}

func TestThereIsNoPipeline(t *testing.T) {
	lone(t, func(term *Term) {
		if _, err := term.transport.AppendEntriesPipeline("", ""); !errors.Is(err, raft.ErrPipelineReplicationNotSupported) {
			t.Errorf("pipelines can deadlock, but asking for one gave %v", err)
		}
	})
}

func TestRaftReadsNothingOnceItsGroupIsClosed(t *testing.T) {
	var stored failStop
	lone(t, func(term *Term) { stored = failStop{term.store, term.Group} })
	if _, err := stored.FirstIndex(); !errors.Is(err, raft.ErrRaftShutdown) {
		t.Errorf("asking for the first index gave %v", err)
	}
	if err := stored.GetLog(1, new(raft.Log)); !errors.Is(err, raft.ErrRaftShutdown) {
		t.Errorf("reading an entry gave %v", err)
	}
}

func TestTheStubOfACutLogIsNeverSent(t *testing.T) {
	lone(t, func(term *Term) {
		_, err := term.Commit(&state.Invite{})
		must(t, err)
		must(t, term.raft.Snapshot().Error())
		must(t, term.store.cut())
		// Raft has read the entry before this one already, when it was still there.
		var stub raft.Log
		must(t, term.store.GetLog(term.raft.LastIndex(), &stub))
		req := &raft.AppendEntriesRequest{Term: term.number, PrevLogEntry: stub.Index - 1, Entries: []*raft.Log{&stub}}
		name, address := server(term.Host.ID())
		if err := term.transport.AppendEntries(name, address, req, new(raft.AppendEntriesResponse)); !errors.Is(err, errOutdated) {
			t.Errorf("sending the stub gave %v", err)
		}
	})
}

// pipes is a stream layer in memory.
type pipes struct {
	net.Listener
	arrivals chan net.Conn
}

func (p pipes) Addr() net.Addr { return &net.UnixAddr{Name: "follower"} }
func (p pipes) Close() error   { return nil }

func (p pipes) Accept() (net.Conn, error) {
	if conn, open := <-p.arrivals; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p pipes) Dial(raft.ServerAddress, time.Duration) (net.Conn, error) {
	near, far := net.Pipe()
	p.arrivals <- far
	return near, nil
}

// heldLog keeps Raft's main loop inside a write.
type heldLog struct {
	raft.LogStore
	hold chan chan struct{}
}

func (l heldLog) StoreLogs(entries []*raft.Log) error {
	select {
	case resume := <-l.hold:
		<-resume
	default:
	}
	return l.LogStore.StoreLogs(entries)
}

// A leader's term must not change while its main loop works, or it goes on to
// write and replicate entries under its successor's term.
func TestAHeartbeatWaitsForTheMainLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		folder, machine := newFolder(t)
		g := &Group{Config: Config{Disk: folder, Machine: machine, Timeout: DefaultTimeout}, crew: chore.NewCrew(), readers: chore.NewCrew()}
		var err error
		g.store, err = openStore(folder, machine)
		must(t, err)
		conf := settings("self", DefaultTimeout, slog.New(slog.DiscardHandler))
		network, nobody := pipes{arrivals: make(chan net.Conn)}, pipes{arrivals: make(chan net.Conn)}
		defer close(network.arrivals)
		g.transport = newTransport(g, network, conf)
		log := heldLog{g.store, make(chan chan struct{}, 1)}
		must(t, raft.BootstrapCluster(conf, log, g.store, g.store, g.transport, alone("self")))
		g.raft, err = raft.NewRaft(conf, &fsm{g.store, &g.breaker}, log, g.store, g.store, g.transport)
		must(t, err)
		g.crew.Go(g.transport.receive)
		defer func() { must(t, g.Close()) }()
		<-g.Leadership()
		must(t, g.raft.Barrier(0).Error())
		term := g.Term()

		resume := make(chan struct{})
		log.hold <- resume
		g.raft.Barrier(0)
		synctest.Wait()
		successor := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{Stream: dialling{nobody, network}, Logger: conf.Logger})
		defer close(nobody.arrivals)
		defer func() { must(t, successor.Close()) }()
		answered := make(chan error, 1)
		go func() {
			heartbeat := &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: 3, Addr: []byte("successor")}, Term: term + 1}
			answered <- successor.AppendEntries("self", "self", heartbeat, new(raft.AppendEntriesResponse))
		}()
		time.Sleep(DefaultTimeout)
		if g.Term() != term {
			t.Error("the term changed under the main loop")
		}
		close(resume)
		must(t, <-answered)
		if g.Term() != term+1 {
			t.Error("the heartbeat was not heard")
		}
	})
}

type dialling struct {
	pipes
	to pipes
}

func (d dialling) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	return d.to.Dial(address, timeout)
}

func TestRequestsAreFittedToTheSnapshot(t *testing.T) {
	const snapshot = 15
	for _, c := range []struct{ previous, entries, commit, wantPrevious, wantEntries, wantCommit uint64 }{
		{previous: 20, entries: 2, commit: 21, wantPrevious: 20, wantEntries: 2, wantCommit: 21},
		{previous: 20, entries: 0, commit: 30, wantPrevious: 20, wantEntries: 0, wantCommit: 20},
		{previous: 15, entries: 2, commit: 30, wantPrevious: 0, wantEntries: 2, wantCommit: 17},
		{previous: 12, entries: 5, commit: 16, wantPrevious: 0, wantEntries: 2, wantCommit: 16},
		{previous: 10, entries: 2, commit: 30, wantPrevious: 0, wantEntries: 0, wantCommit: 12},
	} {
		req := &raft.AppendEntriesRequest{PrevLogEntry: c.previous, PrevLogTerm: 3, LeaderCommitIndex: c.commit}
		for i := range c.entries {
			req.Entries = append(req.Entries, &raft.Log{Index: c.previous + 1 + i})
		}
		fitToSnapshot(req, snapshot)
		if req.PrevLogEntry != c.wantPrevious || uint64(len(req.Entries)) != c.wantEntries || req.LeaderCommitIndex != c.wantCommit ||
			(len(req.Entries) > 0 && req.Entries[0].Index <= snapshot) {
			t.Errorf("%+v became %+v", c, req)
		}
	}
}

func TestAnOlderSnapshotIsAcceptedAndIgnored(t *testing.T) {
	lone(t, func(term *Term) {
		must(t, term.raft.Snapshot().Error())
		own := term.store.latest().Index
		answers := make(chan raft.RPCResponse, 1)
		rows := strings.NewReader("rows")
		call := raft.RPC{Command: &raft.InstallSnapshotRequest{Term: term.number, LastLogIndex: own - 1}, Reader: rows, RespChan: answers}
		if !term.transport.answerOldSnapshot(call) || !(<-answers).Response.(*raft.InstallSnapshotResponse).Success || rows.Len() > 0 {
			t.Error("the leader would send it for ever")
		}
	})
}

func TestHalfAVoteIsNotStored(t *testing.T) {
	folder, machine := newFolder(t)
	stored, err := openStore(folder, machine)
	must(t, err)
	must(t, errors.Join(stored.SetUint64([]byte(lastVoteTerm), 4), stored.Set([]byte(lastVoteCandidate), []byte("first"))))
	must(t, stored.SetUint64([]byte(lastVoteTerm), 5))
	stored, err = openStore(folder, machine) // as after a crash
	must(t, err)
	if term, err := stored.GetUint64([]byte(lastVoteTerm)); term != 4 || err != nil {
		t.Errorf("the first candidate has the vote of term %d: %v", term, err)
	}
}

func TestADamagedEntryStopsTheNodeWithoutAPanic(t *testing.T) {
	lone(t, func(term *Term) {
		must(t, term.Disk.Set(entryKey(1), []byte("rubbish")))
		stored := failStop{term.store, term.Group}
		must(t, stored.GetLog(1, new(raft.Log)))
		if _, err := term.Commit(&state.Invite{}); err == nil || !errors.Is(term.unfit(), fault.Corrupt) || stored.DeleteRange(1, 2) == nil {
			t.Errorf("the node goes on: %v", err)
		}
	})
}
