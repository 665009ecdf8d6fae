package sim_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

// described returns what a client stores of the swarm as it is now.
func (w *world) described() (stored swarm.Description) {
	conn := w.dial(w.token(wire.RoleUser).Swarm, func(d swarm.Description) { stored = d })
	_, err := w.ada.On(w.Context(), conn)
	w.ok(err)
	time.Sleep(time.Second)
	w.ok(conn.Close())
	return stored
}

func TestAStoragePeerCannotNameTheLeader(t *testing.T) {
	for name, endorse := range map[string]func(r *wire.Roster, leader peer.ID){
		"on its word": func(*wire.Roster, peer.ID) {},
		"by a stranger's endorsement": func(r *wire.Roster, _ peer.ID) {
			key, _, _ := crypto.GenerateEd25519Key(nil)
			id, _ := peer.IDFromPrivateKey(key)
			_ = r.Endorse(id, key)
		},
		"by a forged endorsement": func(r *wire.Roster, leader peer.ID) {
			key, _, _ := crypto.GenerateEd25519Key(nil)
			_ = r.Endorse(leader, key)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, sim.Config{Storage: 1}, func(w *world) {
				stored := w.described()
				pinning, storage := w.Nodes()[0], w.Nodes()[1]
				stranger, err := w.Add(w.Context(), wire.RoleStorage) // The client has not heard of it.
				w.ok(err)
				roster := &wire.Roster{Epoch: 100, Replicas: 1, Members: []wire.Member{
					{ID: stranger.ID(), Role: wire.RolePinning, Standing: wire.Active, Addrs: stranger.Daemon().Addrs()},
				}}
				endorse(roster, pinning.ID())
				var logins atomic.Int64
				for _, n := range []*sim.Node{storage, stranger} {
					n.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
						switch req.(type) {
						case *wire.Hello:
							return &wire.HelloReply{Leading: true, Roster: roster}, nil
						case *wire.Login:
							logins.Add(1)
						}
						return next(ctx, req)
					})
				}
				w.ok(pinning.Stop())

				conn := w.dial(stored, func(d swarm.Description) { t.Errorf("the client stores the roster %+v", d.Roster) })
				_, err = w.ada.On(w.Context(), conn)
				w.ok(conn.Close())
				w.fails(err, fault.Unreachable)
				if logins.Load() > 0 {
					t.Error("a node that does not lead was sent a login")
				}
			})
		})
	}
}

func TestAClientFollowsEndorsementsPastAllItsPinningNodes(t *testing.T) {
	simulate(t, sim.Config{Storage: 2}, func(w *world) {
		batch := w.store(20)
		stored := w.described()
		for range 3 {
			old := w.leader()
			_, err := w.Add(w.Context(), wire.RolePinning)
			w.ok(err)
			time.Sleep(2 * time.Second)
			w.ok(w.Remove(w.Context(), old))
		}
		conn := w.dial(stored, func(d swarm.Description) { stored = d })
		device, err := w.ada.On(w.Context(), conn)
		w.ok(err)
		w.read(device, batch)
		w.ok(conn.Close())
		if stored.Leader != w.leader().ID() {
			t.Errorf("the client stores %s as the leader", stored.Leader)
		}
	})
}
