package node

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/wire"
)

// A Role is what an invitation lets its holder become.
type Role string

// The roles.
const (
	RoleUser    Role = "user"    // has an account and databases
	RoleStorage Role = "storage" // a node that keeps blocks
	RolePinning Role = "pinning" // a node that also keeps logs and accounts
)

// DefaultExpiry is how long a token can be used to enrol.
const DefaultExpiry = 7 * 24 * time.Hour

// An InviteOption sets a term of an invitation.
type InviteOption func(*terms)

type terms struct {
	quota  int64
	expiry time.Duration
}

// Quota limits the bytes that the invited user may store.
func Quota(bytes int64) InviteOption { return func(t *terms) { t.quota = bytes } }

// Expires replaces [DefaultExpiry].
func Expires(after time.Duration) InviteOption { return func(t *terms) { t.expiry = after } }

// An Operator gives commands to a running node. [At] and [Start] make one.
type Operator struct{ ask rpc.Handler }

// At returns the operator of the node that runs in a folder, also in another process.
func At(dir string) Operator { return Operator{daemon.Control(dir)} }

// Invite returns a token: the swarm's addresses and key, and the right to enrol
// once. It works on any pinning node.
func (o Operator) Invite(ctx context.Context, role Role, options ...InviteOption) (string, error) {
	t := terms{expiry: DefaultExpiry}
	for _, option := range options {
		option(&t)
	}
	reply, err := o.ask(ctx, &wire.Invite{Role: wire.Role(role), Quota: t.quota, For: t.expiry})
	if err != nil {
		return "", err
	}
	return reply.(*wire.InviteReply).Token, nil
}

// Remove starts to drain a member, which leaves [Status.Peers] once others hold
// its blocks. With force it leaves at once, even with a block's only copy.
func (o Operator) Remove(ctx context.Context, peerID string, force bool) error {
	id, err := peer.Decode(peerID)
	if err != nil {
		info, addrErr := peer.AddrInfoFromString(peerID)
		if addrErr != nil {
			return fault.Invalid.Errorf("%.80q is not a peer id: `zdbnode status` lists them", peerID)
		}
		id = info.ID
	}
	_, err = o.ask(ctx, &wire.Remove{Peer: id, Force: force})
	return err
}

// Status is a node's account of itself and of its swarm.
type Status struct {
	ID     string `json:"id"`
	Role   Role   `json:"role"`
	Leader bool   `json:"leader"`
	// Problems are why this node cannot do all of its job, and Warnings what else
	// to see to. Each names the next step.
	Problems []string `json:"problems,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	Holdings
	Replicas int `json:"replicas"`
	// UnderReplicated counts the blocks that lack a sound copy on a peer where
	// they belong. It is nil on a storage peer, and while no leader answers.
	UnderReplicated *int64 `json:"under_replicated,omitempty"`
	Peers           []Peer `json:"peers"` // every member, this one too
}

// Holdings is what one node keeps.
type Holdings struct {
	Blocks    int64 `json:"blocks"`
	Bytes     int64 `json:"bytes"`
	FreeBytes int64 `json:"free_bytes"` // on its disk, or -1
	Rotten    int64 `json:"rotten"`     // blocks found missing or damaged, and not yet mended
	Repaired  int64 `json:"repaired"`   // blocks fetched for repair since it started
}

// A Peer is a member of the swarm.
type Peer struct {
	ID    string   `json:"id"`
	Role  Role     `json:"role"`
	Addrs []string `json:"addrs"`
	// State is "up", "impaired" (it answers, but has problems), "down", "away" (down
	// for so long that its blocks are copied elsewhere), "leaving", or "unknown"
	// without word from the leader.
	State  string `json:"state"`
	Leader bool   `json:"leader"`
	Voter  bool   `json:"voter"`
	// Problems and Warnings are as in [Status].
	Problems  []string `json:"problems,omitempty"`
	Warnings  []string `json:"warnings,omitempty"`
	*Holdings          // nil unless the leader reaches it
}

// Status asks the node, which asks the leader for a fresh look at the swarm.
func (o Operator) Status(ctx context.Context) (*Status, error) {
	answer, err := o.ask(ctx, &wire.Status{})
	if err != nil {
		return nil, err
	}
	reply := answer.(*wire.StatusReply)
	self, _ := reply.Roster.Member(reply.ID)
	survey := cmp.Or(reply.Survey, &wire.Survey{})
	status := &Status{
		ID: reply.ID.String(), Role: Role(self.Role), Leader: survey.Leader == reply.ID,
		Problems: reply.Self.Problems, Warnings: reply.Self.Warnings,
		Holdings: holdings(reply.Self), Replicas: reply.Roster.Replicas,
	}
	if reply.Survey != nil {
		status.UnderReplicated = &survey.UnderReplicated
	}
	for _, member := range reply.Roster.Members {
		p := Peer{
			ID: member.ID.String(), Role: Role(member.Role), Addrs: member.Addrs, State: "down",
			Leader: survey.Leader == member.ID, Voter: slices.Contains(survey.Voters, member.ID),
		}
		if i := slices.IndexFunc(survey.Reached, func(r wire.Reached) bool { return r.ID == member.ID }); i >= 0 {
			report := survey.Reached[i].ProbeReply
			p.State = "up"
			p.Holdings = new(holdings(report))
			p.Problems, p.Warnings = report.Problems, report.Warnings
		}
		if member.ID == reply.ID && len(p.Problems) == 0 {
			p.Problems, p.Warnings = status.Problems, status.Warnings
		}
		switch {
		case member.Standing != wire.Active:
			p.State = string(member.Standing)
		case len(p.Problems) > 0:
			p.State = "impaired"
		case reply.Survey == nil:
			p.State = "unknown"
		}
		status.Peers = append(status.Peers, p)
	}
	return status, nil
}

func holdings(r wire.ProbeReply) Holdings {
	return Holdings{Blocks: r.Blocks, Bytes: r.Bytes, FreeBytes: r.Free, Rotten: r.Rotten, Repaired: r.Repaired}
}
