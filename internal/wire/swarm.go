package wire

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
)

// MaxGet is the most blocks that one Get names. A larger read is many Gets in one flight.
const MaxGet = 16

// A Standing says whether blocks are placed on a member.
type Standing string

// The standings. Only an active member is given blocks.
const (
	Active  Standing = "active"
	Away    Standing = "away"    // silent for so long that its blocks are copied elsewhere
	Leaving Standing = "leaving" // being drained, to be removed
)

// A Member is a node of the swarm.
type Member struct {
	ID       peer.ID
	Role     Role
	Standing Standing
	Addrs    []string // multiaddrs
}

// A Roster is the swarm's list of members. Once shared, it is not changed.
type Roster struct {
	Epoch    uint64 // grows with each change
	Replicas int
	Members  []Member
	Removed  []peer.ID `cbor:",omitempty"`
	Recovery *Recovery `cbor:",omitempty"` // the last one

	Endorsements []Endorsement `cbor:",omitempty"`
}

// GenerationEpochs is what a recovery adds to the epoch. That puts its roster
// ahead of any that the lost nodes made.
const GenerationEpochs = 1 << 32

// Generation returns the number of recoveries that led to a roster's epoch.
// Nodes of different generations do not share one history.
func Generation(epoch uint64) uint64 { return epoch / GenerationEpochs }

// A Recovery is where one pinning node went on without the others.
type Recovery struct {
	// Term and Index name the last entry that the node had of Raft's log.
	Term, Index uint64
	// Dropped are the other pinning nodes. Each may join again as a storage peer, with no invitation.
	Dropped []peer.ID
	// Rival is one of those that has been seen with a leader of its own since.
	Rival peer.ID `cbor:",omitempty"`
}

// Rival returns a dropped node that has had a leader since the last recovery, unless
// an operator has removed it. While there is one, the recovery counts as a mistake.
func (r *Roster) Rival() peer.ID {
	if r.Recovery == nil || !slices.Contains(r.Dropped(), r.Recovery.Rival) {
		return ""
	}
	return r.Recovery.Rival
}

// Dropped returns the pinning nodes that the last recovery dropped, and that
// have neither joined again nor been removed.
func (r *Roster) Dropped() []peer.ID {
	if r.Recovery == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(r.Recovery.Dropped), func(id peer.ID) bool {
		_, member := r.Member(id)
		return member || slices.Contains(r.Removed, id)
	})
}

// Member looks a member up.
func (r *Roster) Member(id peer.ID) (Member, bool) {
	if i := slices.IndexFunc(r.Members, func(m Member) bool { return m.ID == id }); i >= 0 {
		return r.Members[i], true
	}
	return Member{}, false
}

// IsPinning reports whether a peer is a pinning node.
func (r *Roster) IsPinning(id peer.ID) bool {
	member, _ := r.Member(id)
	return member.Role == RolePinning
}

// AllNamed reports whether every peer has a valid id. A roster with one that is
// absent or sent as text decodes, but not once it has been encoded again.
func (r *Roster) AllNamed() bool {
	invalid := func(id peer.ID) bool {
		_, err := peer.IDFromBytes([]byte(id))
		return err != nil
	}
	if r.Recovery != nil && slices.ContainsFunc(r.Recovery.Dropped, invalid) {
		return false
	}
	for _, e := range r.Endorsements {
		if invalid(e.Leader) || slices.ContainsFunc(e.Pinning, invalid) {
			return false
		}
	}
	return !slices.ContainsFunc(r.Removed, invalid) && !slices.ContainsFunc(r.Members, func(m Member) bool { return invalid(m.ID) })
}

// Select returns the ids of the members that match.
func (r *Roster) Select(match func(Member) bool) (ids []peer.ID) {
	for _, m := range r.Members {
		if match(m) {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

// Pinning returns the pinning nodes.
func (r *Roster) Pinning() []peer.ID {
	return r.Select(func(m Member) bool { return m.Role == RolePinning })
}

// Placement returns where blocks belong.
func (r *Roster) Placement() *placement.Map {
	return placement.NewMap(r.Select(func(m Member) bool { return m.Standing == Active }), r.Replicas)
}

// Hello asks any member about the swarm.
type Hello struct {
	asks[*HelloReply]
	Epoch uint64 // of the roster that the caller has, or 0
}

// HelloReply has the member's roster, unless that is of the caller's epoch. Its
// addresses are the freshest that the member knows.
type HelloReply struct {
	answers
	Leading bool
	Roster  *Roster `cbor:",omitempty"`
	// Clock is the member's own clock, and Time the swarm's time as the member
	// reckons it from all clocks. An older node sends neither.
	Clock time.Time `cbor:",omitzero"`
	Time  time.Time `cbor:",omitzero"`
	// NoVote is set on a pinning node whose state is damaged, or that has yet to catch up.
	NoVote bool `cbor:",omitempty"`
	// LastCommit is the index in Raft's log up to which a pinning node that
	// does not lead may have acknowledged data. Only another pinning node is told.
	LastCommit uint64 `cbor:",omitempty"`
	// Led is set on a member that has just heard from its leader.
	Led bool `cbor:",omitempty"`
}

// Get reads up to MaxGet blocks.
type Get struct {
	asks[*GetReply]
	IDs []blocks.ID
	// Anywhere asks the leader to fetch those that it does not hold itself.
	Anywhere bool `cbor:",omitempty"`
}

// GetReply has the blocks in order. One that is not to be had is empty.
type GetReply struct {
	answers
	Blocks []blocks.Block
}

// Join spends an invitation on making the caller a member.
type Join struct {
	asks[*JoinReply]
	Invitation []byte
	Addrs      []string
	Format     record.Format `cbor:",omitempty"` // as in a [ProbeReply]
}

// JoinReply has a roster that lists the caller.
type JoinReply struct {
	answers
	Roster Roster
}

// Invite makes an invitation.
type Invite struct {
	asks[*InviteReply]
	Role  Role
	For   time.Duration
	Quota int64 // a user's, in bytes, or 0
}

// InviteReply has the token to hand out.
type InviteReply struct {
	answers
	Token string
}

// Remove starts to drain a member, which is dropped once others hold its blocks.
type Remove struct {
	asks[*Done]
	Peer  peer.ID
	Force bool // drop it now
}

// Users lists the accounts.
type Users struct{ asks[*UsersReply] }

// UsersReply has the accounts in the order of their names.
type UsersReply struct {
	answers
	Accounts []Account
}

// An Account is what an operator sees of a user.
type Account struct {
	User        string
	Databases   int
	Used, Quota int64
	Disabled    bool
}

// SetUser changes those of an account's settings that are not nil.
type SetUser struct {
	asks[*Done]
	User     string
	Quota    *int64
	Disabled *bool
}

// Status asks a node about itself and, as far as it can tell, about the swarm.
type Status struct{ asks[*StatusReply] }

// StatusReply has a Survey if the node is a pinning node and reached a leader.
type StatusReply struct {
	answers
	ID     peer.ID
	Self   ProbeReply
	Roster Roster
	Survey *Survey
}

// A Survey is the leader's view of the swarm.
type Survey struct {
	Leader          peer.ID
	Voters          []peer.ID
	Reached         []Reached
	Blocks          int64 // in the ledger
	UnderReplicated int64 // of those, the blocks that lack a copy
}

// Reached is a member that answers, with its last answer.
type Reached struct {
	ID peer.ID
	ProbeReply
}
