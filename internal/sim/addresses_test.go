package sim_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

var relayed = flag.Int("relayed", 80, "how many clients TestARelayCarriesManyClients connects")

func TestOnePeerBringsMovedMembersTogether(t *testing.T) {
	for name, guide := range map[string]int{"a pinning node": 1, "a storage peer": 3} {
		t.Run(name, func(t *testing.T) {
			simulate(t, sim.Config{Pinning: 3, Storage: 1}, func(w *world) {
				restart := func(change func(*sim.Node)) {
					for _, n := range w.Nodes() {
						n.Crash()
						change(n)
					}
					for _, n := range w.Nodes() {
						w.ok(n.Restart(w.Context()))
					}
				}
				restart((*sim.Node).Move)
				time.Sleep(10 * time.Second)
				w.expectProblem(w.Nodes()[0], "--peer")
				restart(func(n *sim.Node) { n.SetPeers(w.Nodes()[guide].Addr()) })
				w.allWell(20 * time.Second)
				time.Sleep(2 * time.Second)
				restart(func(n *sim.Node) { n.SetPeers() })
				w.allWell(5 * time.Second)
			})
		})
	}
}

func (w *world) greet(roster *wire.Roster, key swarm.Key, id peer.ID) error {
	host, err := swarm.NewClient(key, w.NewClient(sim.Link{}))
	w.ok(err)
	host.Learn(roster)
	pool := rpc.NewPool(host)
	w.Cleanup(func() {
		w.ok(host.Close())
		pool.Close()
	})
	_, err = rpc.Ask(w.Context(), pool, id, &wire.Hello{})
	return err
}

func TestARelayCarriesManyClients(t *testing.T) {
	simulate(t, sim.Config{Storage: 1}, func(w *world) {
		hidden := w.Nodes()[1]
		hidden.SetNAT(true)
		time.Sleep(2 * time.Second)
		roster, key := w.status().Roster, w.token(wire.RoleUser).Swarm.Key
		for i := range *relayed {
			if err := w.greet(&roster, key, hidden.ID()); err != nil {
				t.Fatalf("client %d: %v", i+1, err)
			}
		}
	})
}

func TestAPeerShowsAsDownWhileItIsDialledThroughARelay(t *testing.T) {
	simulate(t, sim.Config{Pinning: 3, Storage: 1}, func(w *world) {
		gone := w.Nodes()[3]
		time.Sleep(2500 * time.Millisecond)
		w.Partition(gone.Machine)
		w.leader().Disconnect()
		time.Sleep(2 * time.Second)
		if slices.ContainsFunc(w.status().Survey.Reached, func(r wire.Reached) bool { return r.ID == gone.ID() }) {
			t.Error("the status shows it as up")
		}
	})
}

func TestSilentAddressesHoldUpNoDial(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		n, key := w.Nodes()[0], w.token(wire.RoleUser).Swarm.Key
		for place := range swarm.MaxAddrs {
			var addrs []string
			for i := range swarm.MaxAddrs {
				addrs = append(addrs, fmt.Sprintf("/ip4/10.9.9.%d/tcp/4737", i+1))
			}
			addrs[place] = n.Addr()
			w.within(0, func() { w.ok(w.greet(&wire.Roster{Members: []wire.Member{{ID: n.ID(), Addrs: addrs}}}, key, n.ID())) })
		}
	})
}

func TestOnlyMembersAreInTheDHT(t *testing.T) {
	simulate(t, sim.Config{Storage: 1}, func(w *world) {
		founder, missing, bystander := w.Nodes()[0], w.Nodes()[1], w.NewClient(sim.Link{})
		identity, _, err := crypto.GenerateEd25519Key(nil)
		w.ok(err)
		user, err := swarm.NewNode(swarm.NodeConfig{
			Key: w.token(wire.RoleUser).Swarm.Key, Identity: identity, Network: w.NewClient(sim.Link{}), MayDial: func(peer.ID) bool { return true },
		})
		w.ok(err)
		defer func() { w.ok(user.Close()) }()
		table, err := dht.New(user, dht.Mode(dht.ModeServer), dht.ProtocolPrefix("/zdb"), dht.DisableValues(), dht.DisableProviders())
		w.ok(err)
		defer func() { w.ok(table.Close()) }()
		// It says that the member which the founder will look for is at the bystander's address.
		user.Learn(&wire.Roster{Members: []wire.Member{{ID: founder.ID(), Addrs: []string{founder.Addr()}}, {ID: missing.ID(), Addrs: []string{bystander.Addr()}}}})
		w.ok(user.Connect(w.Context(), peer.AddrInfo{ID: founder.ID()}))
		time.Sleep(time.Second)
		missing.Crash()
		time.Sleep(20 * time.Second)
		if user.Network().Connectedness(founder.ID()) != network.Connected {
			t.Fatal("the user was not connected throughout")
		}
		if bystander.Dials() > 0 || table.RoutingTable().Size() > 0 {
			t.Errorf("the bystander was dialled %d times, and the user has %d members in its table", bystander.Dials(), table.RoutingTable().Size())
		}
	})
}
