package daemon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/pin"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/steward"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

// probeDialPatience is how long a member counts as up while it is being dialled.
// A dial through a relay takes far longer to fail, and goes on in the background.
const probeDialPatience = 4 * time.Second

// A reign is what a node runs while it leads.
type reign struct {
	term    *consensus.Term
	steward *steward.Steward
	service *pin.Service
	crew    *chore.Crew // the requests under way
}

func (n *instance) startPinning() (err error) {
	if n.machine, err = state.Open(n.disk); err != nil {
		return err
	}
	n.onClose(n.machine.Close)

	resources := relay.DefaultResources()
	resources.MaxReservations, resources.MaxReservationsPerIP, resources.MaxReservationsPerASN = swarm.MaxRelayed, swarm.MaxRelayed, swarm.MaxRelayed
	resources.MaxCircuits, resources.BufferSize = swarm.MaxRelayed, 16<<10
	relaying, err := relay.New(n.host, relay.WithResources(resources), relay.WithInfiniteLimits(), relay.WithACL(membersOnly{n}))
	if err != nil {
		return err
	}
	n.onClose(relaying.Close)

	if n.lanes, err = swarm.NewLanes(n.host, n.isPinning); err != nil {
		return err
	}
	n.urgent = rpc.NewPool(n.lanes.Urgent)
	n.onClose(closing(n.urgent.Close))

	n.group, err = consensus.Start(consensus.Config{
		Disk: n.disk, Machine: n.machine, Host: n.host, Lanes: n.lanes, Clock: n.clock, Log: n.log,
		Timeout: n.config.ElectionTimeout, Founder: n.self.Founder && n.self.Roster.Epoch == 0,
		Admit: n.isPinning, AskTerm: n.askTerm, Failed: n.stop,
	})
	if err != nil {
		return err
	}
	n.onClose(n.group.Close)
	n.crew.Go(n.followLeadership)
	return nil
}

func (n *instance) askTerm(ctx context.Context, id peer.ID) (uint64, error) {
	reply, err := n.askMember(ctx, id, &wire.Term{})
	if err != nil {
		return 0, err
	}
	return reply.(*wire.TermReply).Term, nil
}

// askMember sends a request to any member, this one too. Small requests that
// must not wait behind blocks take the urgent lane, where there is one.
func (n *instance) askMember(ctx context.Context, id peer.ID, req wire.Request) (wire.Reply, error) {
	if id == n.id {
		return n.askSelf(ctx, req)
	}
	pool := n.pool
	switch req.(type) {
	case *wire.Term, *wire.Probe, *wire.Hello:
		if n.lanes != nil && n.isPinning(id) && n.lanes.Ready(id) {
			pool = n.urgent
		}
	}
	dialling := ctx
	if _, probe := req.(*wire.Probe); probe {
		var cancel context.CancelFunc
		dialling, cancel = context.WithTimeout(ctx, probeDialPatience)
		defer cancel()
	}
	link, err := pool.Link(dialling, id)
	if err != nil && pool != n.pool {
		link, err = n.pool.Link(dialling, id)
	}
	if err != nil {
		return nil, err
	}
	return link.Start(req)(ctx)
}

// askSelf can be given up like a request to another member, since this node's disk may hang too.
func (n *instance) askSelf(ctx context.Context, req wire.Request) (wire.Reply, error) {
	var reply wire.Reply
	done := make(chan error, 1)
	started := n.crew.Go(func(context.Context) {
		var err error
		reply, err = n.serveMember(ctx, req)
		done <- err
	})
	if !started {
		return nil, rpc.ErrNotLeader
	}
	select {
	case err := <-done:
		return reply, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// membersOnly lets the relay carry connections to members alone.
type membersOnly struct{ node *instance }

func (m membersOnly) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	return m.node.isMember(id)
}

func (m membersOnly) AllowConnect(_ peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	return m.AllowReserve(to, nil)
}

func (n *instance) followLeadership(ctx context.Context) {
	defer n.abdicate()
	for {
		select {
		case <-ctx.Done():
			return
		case leading := <-n.group.Leadership():
			n.abdicate()
			if !leading {
				continue
			}
			if err := n.ascend(ctx); err != nil && !errors.Is(err, rpc.ErrNotLeader) {
				n.stop(err)
			}
		}
	}
}

func (n *instance) ascend(ctx context.Context) error {
	term, err := n.group.Lead(ctx)
	if err != nil {
		return err
	}
	r := &reign{term: term, crew: chore.NewCrew()}
	r.steward, err = steward.Start(steward.Config{
		Term: term, Holder: n.holder, Key: n.key, Log: n.log, Replicas: n.config.Replicas, RepairAfter: n.config.RepairAfter,
		Ask: n.askMember, Changed: n.adopt, Locate: n.locate,
	}, n.view.Load().Roster)
	if err != nil {
		term.End()
		return err
	}
	r.service = pin.Start(pin.Config{Machine: n.machine, Committer: r.steward, Keeper: r.steward, Clock: n.clock, Log: n.log, Authorities: n.config.Authorities})
	n.reign.Store(r)
	n.log.Info("this node leads")
	return nil
}

// abdicate waits for all of a reign's work, so that none of it meets the next one's.
func (n *instance) abdicate() {
	if r := n.reign.Swap(nil); r != nil {
		r.crew.Stop()
		r.service.Stop()
		r.steward.Stop()
		r.term.End()
		n.turnover.note()
		n.log.Info("this node no longer leads")
	}
}

// enterReign returns nil unless the node leads. The caller leaves the reign's crew.
func (n *instance) enterReign() *reign {
	if r := n.reign.Load(); r != nil && n.leading() && r.crew.Enter() {
		return r
	}
	return nil
}

// asLeader runs a request that is cancelled, and turned away, if the reign ends.
func (n *instance) asLeader(ctx context.Context, serve func(context.Context, *reign) (wire.Reply, error)) (wire.Reply, error) {
	r := n.enterReign()
	if r == nil {
		return nil, rpc.ErrNotLeader
	}
	defer r.crew.Leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.crew.Context(), cancel)()
	reply, err := serve(ctx, r)
	// What is wrong with this node's disk is no fact about the data, if another node can answer.
	if err != nil && (r.crew.Context().Err() != nil || !n.leading() || (n.disk.Damage() != nil && n.canRebuild())) {
		return nil, rpc.ErrNotLeader
	}
	return reply, err
}

// lead answers the steward's requests.
func (n *instance) lead(ctx context.Context, caller peer.ID, req wire.Request) (wire.Reply, error) {
	return n.asLeader(ctx, func(ctx context.Context, r *reign) (wire.Reply, error) {
		switch req := req.(type) {
		case *wire.Get:
			return r.steward.Get(ctx, req)
		case *wire.Join:
			return r.steward.Join(ctx, caller, req)
		case *wire.Demote:
			return &wire.Done{}, r.steward.Demote(ctx, caller)
		case *wire.Invite:
			return r.steward.Invite(req)
		case *wire.Remove:
			return &wire.Done{}, r.steward.Remove(ctx, req)
		case *wire.Users:
			reply, err := n.users()
			return reply, cmp.Or(r.term.Confirm(ctx), err)
		case *wire.SetUser:
			_, err := r.term.Commit(&state.SetUser{User: req.User, Quota: req.Quota, Disabled: req.Disabled})
			return &wire.Done{}, err
		case *wire.Status:
			survey, err := r.steward.Survey(ctx)
			return &wire.StatusReply{ID: n.id, Roster: *r.steward.Roster(), Survey: survey}, err
		}
		return nil, wire.Refuse(req)
	})
}

func (n *instance) users() (*wire.UsersReply, error) {
	reply := &wire.UsersReply{}
	return reply, n.machine.Read(func(r *state.Reader) error {
		r.Users(func(user string, a *state.Account) {
			reply.Accounts = append(reply.Accounts, wire.Account{User: user, Databases: len(a.Logs), Used: r.Used(a), Quota: a.Quota, Disabled: a.Disabled})
		})
		return nil
	})
}
