package daemon

import (
	"cmp"
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/pin"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/steward"
	"github.com/zdb/zdb/internal/wire"
)

const maxRelayed = 1024

// A reign is what a node runs while it leads.
type reign struct {
	term    *consensus.Term
	steward *steward.Steward
	service *pin.Service
	crew    *chore.Crew // the requests under way
}

func (d *Daemon) startPinning() (err error) {
	if d.machine, err = state.Open(d.disk); err != nil {
		return err
	}
	d.onClose(d.machine.Close)

	resources := relay.DefaultResources()
	resources.MaxReservations, resources.MaxReservationsPerIP, resources.MaxReservationsPerASN = maxRelayed, maxRelayed, maxRelayed
	resources.MaxCircuits, resources.BufferSize = maxRelayed, 16<<10
	relaying, err := relay.New(d.host, relay.WithResources(resources), relay.WithInfiniteLimits(), relay.WithACL(membersOnly{d}))
	if err != nil {
		return err
	}
	d.onClose(relaying.Close)

	d.group, err = consensus.Start(consensus.Config{
		Disk: d.disk, Machine: d.machine, Host: d.host, Pool: d.pool, Log: d.log, Founder: d.self.Founder,
		Admit:  func(id peer.ID) bool { return d.view.Load().IsPinning(id) },
		Failed: d.stop,
	})
	if err != nil {
		return err
	}
	d.onClose(d.group.Close)
	d.crew.Go(d.followLeadership)
	return nil
}

// membersOnly lets the relay carry connections to members alone.
type membersOnly struct{ daemon *Daemon }

func (m membersOnly) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	_, member := m.daemon.view.Load().Member(id)
	return member
}

func (m membersOnly) AllowConnect(_ peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	return m.AllowReserve(to, nil)
}

func (d *Daemon) followLeadership(ctx context.Context) {
	defer d.abdicate()
	for {
		select {
		case <-ctx.Done():
			return
		case leading := <-d.group.Leadership():
			if d.abdicate(); !leading {
				continue
			}
			if err := d.ascend(); err != nil && !errors.Is(err, rpc.ErrNotLeader) {
				d.stop(err)
			}
		}
	}
}

func (d *Daemon) ascend() error {
	term, err := d.group.Lead()
	if err != nil {
		return err
	}
	r := &reign{term: term, crew: chore.NewCrew()}
	r.steward, err = steward.Start(steward.Config{
		Term: term, Holder: d.holder, Key: d.key, Log: d.log, Replicas: d.config.Replicas, RepairAfter: d.config.RepairAfter,
		Local: d.serveMember, Changed: d.adopt, Locate: d.locate,
	}, d.view.Load().Roster)
	if err != nil {
		term.End()
		return err
	}
	r.service = pin.Start(pin.Config{Machine: d.machine, Committer: term, Keeper: r.steward, Log: d.log, Authorities: d.config.Authorities})
	d.reign.Store(r)
	d.log.Info("this node leads")
	return nil
}

// abdicate waits for all of a reign's work, so that none of it meets the next one's.
func (d *Daemon) abdicate() {
	if r := d.reign.Swap(nil); r != nil {
		r.crew.Stop()
		r.service.Stop()
		r.steward.Stop()
		r.term.End()
		d.log.Info("this node no longer leads")
	}
}

// enterReign returns nil unless the node leads. The caller leaves the reign's crew.
func (d *Daemon) enterReign() *reign {
	if r := d.reign.Load(); r != nil && r.crew.Enter() {
		return r
	}
	return nil
}

// asLeader runs a request that is cancelled, and turned away, if the reign ends.
func (d *Daemon) asLeader(ctx context.Context, serve func(context.Context, *reign) (wire.Reply, error)) (wire.Reply, error) {
	r := d.enterReign()
	if r == nil {
		return nil, rpc.ErrNotLeader
	}
	defer r.crew.Leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.crew.Context(), cancel)()
	reply, err := serve(ctx, r)
	if err != nil && r.crew.Context().Err() != nil {
		return nil, rpc.ErrNotLeader
	}
	return reply, err
}

// lead answers the steward's requests.
func (d *Daemon) lead(ctx context.Context, caller peer.ID, req wire.Request) (wire.Reply, error) {
	return d.asLeader(ctx, func(ctx context.Context, r *reign) (wire.Reply, error) {
		switch req := req.(type) {
		case *wire.Get:
			return r.steward.Get(ctx, req)
		case *wire.Join:
			return r.steward.Join(ctx, caller, req)
		case *wire.Invite:
			return r.steward.Invite(req)
		case *wire.Remove:
			return &wire.Done{}, r.steward.Remove(ctx, req)
		case *wire.Users:
			reply, err := d.users()
			return reply, cmp.Or(r.term.Confirm(ctx), err)
		case *wire.SetUser:
			_, err := r.term.Commit(&state.SetUser{User: req.User, Quota: req.Quota, Disabled: req.Disabled})
			return &wire.Done{}, err
		case *wire.Status:
			survey, err := r.steward.Survey(ctx)
			return &wire.StatusReply{ID: d.ID(), Roster: *r.steward.Roster(), Survey: survey}, err
		}
		return nil, wire.Refuse(req)
	})
}

func (d *Daemon) users() (*wire.UsersReply, error) {
	reply := &wire.UsersReply{}
	return reply, d.machine.Read(func(r *state.Reader) error {
		r.Users(func(user string, a *state.Account) {
			reply.Accounts = append(reply.Accounts, wire.Account{User: user, Databases: len(a.Logs), Used: r.Used(a), Quota: a.Quota, Disabled: a.Disabled})
		})
		return nil
	})
}
