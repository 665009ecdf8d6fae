package steward

import (
	"cmp"
	"context"
	"crypto/rand"
	"reflect"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

// amend commits what change makes of a copy of the roster, if that differs.
func (s *Steward) amend(ctx context.Context, spend *state.Ticket, change func(*wire.Roster) error) error {
	if err := s.amending.Enter(ctx); err != nil {
		return err
	}
	defer s.amending.Leave()
	// A change whose outcome was unknown may have taken effect since.
	if err := s.reload(); err != nil {
		return err
	}
	old := s.Roster()
	next := *old
	next.Members, next.Removed = slices.Clone(old.Members), slices.Clone(old.Removed)
	if err := change(&next); err != nil || reflect.DeepEqual(&next, old) {
		return err
	}
	next.Epoch++
	if old.Epoch > 0 && !slices.Equal(next.Pinning(), old.Pinning()) {
		if err := next.Endorse(s.self, s.Term.Host.Peerstore().PrivKey(s.self)); err != nil {
			return err
		}
	}
	if _, err := s.Term.Commit(&state.SetRoster{Roster: next, Spend: spend}); err != nil {
		return err
	}
	s.publish(&next)
	return nil
}

// reload publishes the stored roster, if that is a new one.
func (s *Steward) reload() error {
	var stored wire.Roster
	err := s.machine.Read(func(r *state.Reader) error {
		stored = r.Roster()
		return nil
	})
	if view := s.view.Load(); err == nil && (view == nil || view.Epoch < stored.Epoch) {
		s.publish(&stored)
	}
	return err
}

func (s *Steward) publish(roster *wire.Roster) {
	s.view.Store(holder.NewView(roster))
	s.Changed(roster)
	s.probing.Ring()
	s.tending.Ring()
	s.stale.Ring()
}

func setMember(r *wire.Roster, id peer.ID, change func(*wire.Member)) {
	for i := range r.Members {
		if r.Members[i].ID == id {
			change(&r.Members[i])
		}
	}
}

// Invite makes a token.
func (s *Steward) Invite(req *wire.Invite) (*wire.InviteReply, error) {
	if !slices.Contains([]wire.Role{wire.RoleUser, wire.RoleStorage, wire.RolePinning}, req.Role) {
		return nil, fault.Invalid.Errorf("the role %.40q is not user, storage or pinning", req.Role)
	}
	if req.For <= 0 || req.For > maxInvitation {
		return nil, fault.Invalid.Errorf("an invitation must last for some time, and at most a year")
	}
	if req.Quota < 0 || req.Quota > 1<<60 || (req.Quota > 0 && req.Role != wire.RoleUser) {
		return nil, fault.Invalid.Errorf("a quota is a number of bytes, and only for a user")
	}
	token := swarm.Token{Swarm: swarm.Description{Key: s.Key, Leader: s.self}, Invitation: make([]byte, 16)}
	rand.Read(token.Invitation)
	// The pinning nodes are enough to start from, and epoch 0 has the rest fetched.
	for _, member := range s.Roster().Members {
		if member.Role == wire.RolePinning {
			token.Swarm.Roster.Members = append(token.Swarm.Roster.Members, member)
		}
	}
	now := s.Term.Clock.Read().Now
	_, err := s.Term.Commit(&state.Invite{
		Ticket:     state.TicketOf(token.Invitation),
		Invitation: state.Invitation{Role: req.Role, Quota: req.Quota, Made: now, Expires: now.Add(req.For)},
	})
	return &wire.InviteReply{Token: token.Encode()}, err
}

const maxInvitation = 366 * 24 * time.Hour

// Join makes the caller a member. A pinning node that a recovery dropped needs
// no invitation, and comes back as a storage peer.
func (s *Steward) Join(ctx context.Context, caller peer.ID, req *wire.Join) (*wire.JoinReply, error) {
	ticket := state.TicketOf(req.Invitation)
	spend := &ticket
	if slices.Contains(s.Roster().Dropped(), caller) {
		spend = nil
	}
	err := s.amend(ctx, spend, func(r *wire.Roster) error {
		if _, repeat := r.Member(caller); repeat {
			return nil
		}
		if slices.Contains(r.Removed, caller) {
			return fault.Denied.Errorf("this node was removed from the swarm: join with an empty folder")
		}
		if spend == nil {
			r.Members = append(r.Members, wire.Member{ID: caller, Role: wire.RoleStorage, Standing: wire.Active, Addrs: validAddrs(req.Addrs)})
			return nil
		}
		return s.machine.Read(func(rows *state.Reader) error {
			now := s.Term.Clock.Read().Now
			invitation, err := rows.Invitation(ticket, now.UnixNano())
			err = cmp.Or(err, rows.Misdated(ticket, now))
			if err == nil && invitation.Role == wire.RoleUser {
				err = fault.Denied.Errorf("the token is for a user: get one with `zdbnode invite --role storage` or `--role pinning`")
			}
			if err == nil && invitation.Role == wire.RolePinning {
				err = checkFormat(rows, req.Format)
			}
			r.Members = append(r.Members, wire.Member{ID: caller, Role: invitation.Role, Standing: wire.Active, Addrs: validAddrs(req.Addrs)})
			return err
		})
	})
	if err != nil {
		return nil, cmp.Or(s.Term.Confirm(ctx), err)
	}
	s.Log.Info("a member joined", "peer", caller)
	return &wire.JoinReply{Roster: *s.Roster()}, nil
}

func validAddrs(texts []string) (valid []string) {
	for _, text := range texts[:min(len(texts), swarm.MaxAddrs)] {
		if addr, err := swarm.ParseAddr(text); err == nil && len(text) <= 300 {
			valid = append(valid, addr.String())
		}
	}
	return valid
}

// NoteRival puts into the roster that a node which the last recovery dropped has a leader of its own.
func (s *Steward) NoteRival(ctx context.Context, id peer.ID) error {
	return s.amend(ctx, nil, func(r *wire.Roster) error {
		if r.Rival() == "" && slices.Contains(r.Dropped(), id) {
			r.Recovery = new(*r.Recovery)
			r.Recovery.Rival = id
		}
		return nil
	})
}

// Remove marks a member as leaving, or drops it by force.
func (s *Steward) Remove(ctx context.Context, req *wire.Remove) error {
	return s.amend(ctx, nil, func(r *wire.Roster) error {
		member, found := r.Member(req.Peer)
		voters, _ := s.Term.Servers()
		staying := r.Select(func(m wire.Member) bool {
			return m.Standing != wire.Leaving && m.ID != req.Peer && slices.Contains(voters, m.ID)
		})
		switch {
		case slices.Contains(r.Removed, req.Peer):
		case slices.Contains(r.Dropped(), req.Peer):
			r.Removed = append(r.Removed, req.Peer)
		case !found:
			return fault.NotFound.Errorf("%s is not a member: `zdbnode status` lists them", req.Peer)
		case member.Role == wire.RolePinning && !s.canSpare(req.Peer, staying):
			return fault.Invalid.Errorf("without %s too few pinning nodes would be running and have room: first add one, make room, or remove those that are down", req.Peer)
		case req.Force && req.Peer != s.self:
			expel(r, req.Peer)
		default:
			setMember(r, req.Peer, func(m *wire.Member) { m.Standing = wire.Leaving })
		}
		return nil
	})
}

func expel(r *wire.Roster, id peer.ID) {
	if _, found := r.Member(id); found {
		r.Members = slices.DeleteFunc(r.Members, func(m wire.Member) bool { return m.ID == id })
		r.Removed = append(r.Removed, id)
	}
}
